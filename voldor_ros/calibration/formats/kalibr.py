"""Kalibr's camera chain: `cam0`, and perhaps `cam1`."""

import numpy as np

from voldor_ros.calibration import other_lenses
from voldor_ros.calibration.formats.ros_yaml import DISTORTION_KEYS
from voldor_ros.calibration.missing_values import completed_camera, stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig, matrix_of
from voldor_ros.geometry.lie import invert

_LEADING_TERMS = {"pinhole": 0, "omni": 1, "ds": 2, "eucm": 2}  # That each model has before fx, fy, cx and cy.


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format."""
    left = document.content.section("cam0")
    right = document.content.section("cam1")
    if not left:
        return None
    if not right:
        return Rig(listed_camera(document, left))
    right_from_left = next_from_previous(left, right)
    return Rig(listed_camera(document, left), listed_camera(document, right), right_from_left)


def listed_camera(document: Document, content: Content) -> Camera:
    """A camera given as `intrinsics`, `resolution` and a distortion, as EuRoC does too."""
    model = content.word("camera_model") or "pinhole"
    if model not in _LEADING_TERMS:
        raise CalibrationError(f"the camera model {model} is not supported: use one of {', '.join(_LEADING_TERMS)}")
    *terms, fx, fy, cx, cy = content.numbers("intrinsics", _LEADING_TERMS[model] + 4)
    size = stated_size(content)
    distortion_model = content.word("distortion_model")
    has_distortion = model in ("pinhole", "omni") and distortion_model != "none"
    distortion = tuple(content.numbers(content.key_in_use(DISTORTION_KEYS))) if has_distortion else ()
    if model == "pinhole" and distortion_model != "fov":
        return completed_camera(document, size, matrix_of(fx, fy, cx, cy), distortion, distortion_model)
    if model == "pinhole":
        model = "fov"
        project = other_lenses.field_of_view(content.number(content.key_in_use(DISTORTION_KEYS)))
    elif model == "omni":
        project = other_lenses.mirror(terms[0], distortion)
    else:
        project = (other_lenses.double_sphere if model == "ds" else other_lenses.extended_unified)(*terms)
    if size is None:
        raise CalibrationError("resolution is missing")
    return other_lenses.nearest_camera(size, (fx, fy, cx, cy), project, model)


def next_from_previous(left: Content, right: Content) -> np.ndarray:
    """The extrinsics of two cameras in a row: the chain's own, or else composed from each camera's to the IMU."""
    if "T_cn_cnm1" not in right:
        if "T_imu_cam" in right:
            return invert(right.transform("T_imu_cam")) @ left.transform("T_imu_cam")
        if "T_cam_imu" in right:
            return right.transform("T_cam_imu") @ invert(left.transform("T_cam_imu"))
    return right.transform("T_cn_cnm1")
