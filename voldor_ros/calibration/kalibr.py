"""Kalibr's camera chain: `cam0`, and perhaps `cam1`."""

import numpy as np

from voldor_ros.calibration.checks import camera_from_matrix
from voldor_ros.calibration.document import Content, Document, numbers, rigid_transform
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import invert


def read(document: Document) -> Rig | None:
    """None if it is of another format."""
    left = document.content.get("cam0")
    right = document.content.get("cam1")
    if not isinstance(left, dict):
        return None
    if not isinstance(right, dict):
        return Rig(listed_camera(left))
    right_from_left = _right_from_left(left, right)
    return Rig(listed_camera(left), listed_camera(right), right_from_left)


def listed_camera(content: Content) -> Camera:
    """A camera given as `intrinsics`, `resolution` and a distortion, as EuRoC does too."""
    if str(content.get("camera_model", "pinhole")).strip().lower() != "pinhole":
        raise CalibrationError(
            f"the camera model {content['camera_model']} is not supported: use pinhole-equi or -radtan"
        )
    fx, fy, cx, cy = numbers(content, "intrinsics", 4)
    width, height = numbers(content, "resolution", 2)
    distortion = numbers(content, "distortion_coeffs" if "distortion_coeffs" in content else "distortion_coefficients")
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    return camera_from_matrix((width, height), matrix, tuple(distortion), str(content.get("distortion_model") or ""))


def _right_from_left(left: Content, right: Content) -> np.ndarray:
    """The chain's own link, or else the way through the IMU."""
    if "T_cn_cnm1" not in right:
        if "T_imu_cam" in right:
            return invert(rigid_transform(right, "T_imu_cam")) @ rigid_transform(left, "T_imu_cam")
        if "T_cam_imu" in right:
            return rigid_transform(right, "T_cam_imu") @ invert(rigid_transform(left, "T_cam_imu"))
    return rigid_transform(right, "T_cn_cnm1")
