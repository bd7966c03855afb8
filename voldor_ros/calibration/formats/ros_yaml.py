"""ROS's camera_info as YAML: a driver's file, or an echo of the topic. OpenCV's files differ only in their keys.

The right camera is in the file beside it that has `right` for `left` in its name.
"""

from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.camera_info import CameraInfo, stereo_rig
from voldor_ros.calibration.checks import implied_size
from voldor_ros.calibration.missing_values import lens_model, stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.calibration.text.yaml_file import read_content
from voldor_ros.geometry.camera import LensModel, Rig


class Keys(NamedTuple):
    """The spellings of one camera's keys."""

    matrix: tuple[str, ...]
    distortion: tuple[str, ...]

    def are_in(self, content: Content) -> bool:
        """Whether the content has this camera. A single number under `k1` is a coefficient, and no matrix."""
        return isinstance(content.get(content.key_in_use(self.matrix)), Content | list | np.ndarray)


DISTORTION_KEYS = (
    *("distortion_coefficients", "distortion_coeffs", "dist_coeffs", "dist_coeff", "dist_coefs"),
    *("distortion", "dist", "D"),
)
FIRST_CAMERA = Keys(
    matrix=("camera_matrix", "intrinsic_matrix", "mtx", "K", "M1", "K1", "camera_matrix1"),
    distortion=(*DISTORTION_KEYS, "D1", "dist_coeffs1"),
)


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format."""
    if not FIRST_CAMERA.are_in(document.content):
        return None
    left = camera_info_in(document, FIRST_CAMERA)
    right_path = document.right_file()
    if right_path is None or not any(left.p):
        return rig_of(left, None, document.is_rectified)
    right = camera_info_in(document._replace(path=right_path, content=read_content(right_path)), FIRST_CAMERA)
    return rig_of(left, right, document.is_rectified)


def rig_of(left: CameraInfo, right: CameraInfo | None, is_rectified: bool) -> Rig:
    """A stereo rig if the right camera's P says where it is, and else the left camera alone."""
    if right is not None and right.offset.any():
        return stereo_rig(left, right, is_rectified)
    return Rig(left.camera(is_rectified))


def camera_info_in(document: Document, keys: Keys) -> CameraInfo:
    """The camera under these keys."""
    content = document.content
    k = content.numbers(content.key_in_use(keys.matrix), 9)
    d = tuple(content.numbers(content.key_in_use(keys.distortion)))
    projection_key = content.key_in_use(("projection_matrix", "projection", "P"))
    rotation_key = content.key_in_use(("rectification_matrix", "rectification", "R"))
    has_projection = projection_key in content  # Without it, `R` is a stereo pair's rotation.
    p = content.numbers(projection_key, 12) if has_projection else np.zeros(12)
    r = content.numbers(rotation_key, 9) if has_projection and rotation_key in content else np.zeros(9)
    size = stated_size(content) or implied_size(k.reshape(3, 3), document.image_size)
    is_fisheye = content.word("fisheye_model", "fisheye") in ("1", "1.0", "true")
    named = LensModel.EQUIDISTANT if is_fisheye else content.word("distortion_model")
    region = content.section("roi")
    x, y, width, height = (int(region.number(name, 0)) for name in ("x_offset", "y_offset", "width", "height"))
    bin_width, bin_height = (max(1, int(content.number(name, 1))) for name in ("binning_x", "binning_y"))
    return CameraInfo(
        size,
        lens_model(document, named, d),
        d=d,
        k=tuple(k),
        r=tuple(r),
        p=tuple(p),
        binning=(bin_width, bin_height),
        region=(x, y, width, height),
    )
