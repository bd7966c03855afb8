"""ROS's camera_info YAML, and OpenCV's files for one camera, which differ from it only in their keys.

The right camera is in the file beside it that has `right` for `left` in its name.
"""

from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.camera_info import CameraInfo, stereo_rig
from voldor_ros.calibration.checks import Size, implied_size
from voldor_ros.calibration.document import Content, Document, key_in_use, numbers
from voldor_ros.calibration.yaml_file import read_yaml
from voldor_ros.geometry.camera import LensModel, Rig


class Keys(NamedTuple):
    """The spellings of one camera's keys."""

    matrix: tuple[str, ...]
    distortion: tuple[str, ...]

    def are_in(self, content: Content) -> bool:
        """Whether the content has this camera."""
        return any(key in content for key in self.matrix)


FIRST_CAMERA = Keys(
    matrix=("camera_matrix", "cameraMatrix", "M1", "K1", "K"),
    distortion=("distortion_coefficients", "distCoeffs", "dist_coeffs", "dist_coeff", "D1", "D"),
)


def read(document: Document) -> Rig | None:
    """None if it is of another format."""
    if not FIRST_CAMERA.are_in(document.content):
        return None
    left = camera_info_in(document.content, FIRST_CAMERA, document.image_size)
    right_path = document.path.with_name(document.path.name.replace("left", "right"))
    if right_path != document.path and right_path.is_file() and "projection_matrix" in document.content:
        right = camera_info_in(read_yaml(right_path), FIRST_CAMERA, document.image_size)
        if right.offset.any():
            return stereo_rig(left, right, document.is_rectified)
    return Rig(left.camera(document.is_rectified))


def camera_info_in(content: Content, keys: Keys, image_size: Size | None) -> CameraInfo:
    """The camera under these keys."""
    k = numbers(content, key_in_use(content, keys.matrix), 9)
    d = numbers(content, key_in_use(content, keys.distortion))
    r = numbers(content, "rectification_matrix", 9) if "rectification_matrix" in content else np.zeros(9)
    p = numbers(content, "projection_matrix", 12) if "projection_matrix" in content else np.zeros(12)
    if "image_width" in content or "image_height" in content:
        (width,) = numbers(content, "image_width", 1)
        (height,) = numbers(content, "image_height", 1)
        size = int(width), int(height)
    else:
        size = implied_size(k.reshape(3, 3), image_size)
    model = LensModel.EQUIDISTANT if content.get("fisheye_model") else str(content.get("distortion_model") or "")
    return CameraInfo(size, model, d=tuple(d), k=tuple(k), r=tuple(r), p=tuple(p))
