"""Basalt's calibration.json."""

from typing import Any

import numpy as np

from voldor_ros.calibration import other_lenses
from voldor_ros.calibration.formats.named_numbers import named_camera
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig, is_unit_quaternion
from voldor_ros.geometry.lie import from_quaternion, invert

_NOISE_KEYS = {
    "gyroscope_noise_density": "gyro_noise_std",
    "gyroscope_random_walk": "gyro_bias_std",
    "accelerometer_noise_density": "accel_noise_std",
    "accelerometer_random_walk": "accel_bias_std",
}


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format."""
    content = _body(document.content)
    lenses = _entries(content, "intrinsics")
    if not lenses:
        return None
    sizes = content.numbers("resolution", 2 * len(lenses)).astype(int).reshape(-1, 2).tolist()
    cameras = [_camera(document, lens, *size) for lens, size in zip(lenses[:2], sizes, strict=False)]
    imu_from_cameras = _entries(content, "T_imu_cam")
    if len(cameras) < 2 or len(imu_from_cameras) < 2:
        return Rig(cameras[0])
    return Rig(cameras[0], cameras[1], invert(_pose(imu_from_cameras[1])) @ _pose(imu_from_cameras[0]))


def imu_values(content: Content) -> dict[str, Any]:
    """The fields of `Imu` that such a file gives."""
    content = _body(content)
    imu_from_cameras = _entries(content, "T_imu_cam")
    if not imu_from_cameras:
        return {}
    noise = {name: float(content.numbers(key, 3).max()) for name, key in _NOISE_KEYS.items() if key in content}
    offset = content.number("cam_time_offset_ns", 0.0) / 1e9
    return noise | {"camera_from_imu": invert(_pose(imu_from_cameras[0])), "time_offset": offset}


def _body(content: Content) -> Content:
    return content.section("value0") or content


def _entries(content: Content, key: str) -> list[Content]:
    """The sections under a key, one for each camera."""
    value = content.get(key)
    return value if isinstance(value, list) and all(isinstance(each, Content) for each in value) else []


def _pose(content: Content) -> np.ndarray:
    quaternion = np.array(content.each_number("qx qy qz qw"))
    if not is_unit_quaternion(quaternion):
        raise CalibrationError("a quaternion in T_imu_cam does not have a length of 1")
    return from_quaternion(np.array(content.each_number("px py pz")), quaternion)


def _camera(document: Document, lens: Content, width: int, height: int) -> Camera:
    model = lens.word("camera_type")
    terms = lens.section("intrinsics")
    if model == "ds":
        project = other_lenses.double_sphere(*terms.each_number("xi alpha"))
    elif model in ("eucm", "ucm"):
        project = other_lenses.extended_unified(terms.number("alpha"), terms.number("beta") if model == "eucm" else 1.0)
    elif model == "fov":
        project = other_lenses.field_of_view(terms.number("w"))
    else:
        return named_camera(document, terms, (width, height), model)
    return other_lenses.nearest_camera((width, height), terms.each_number("fx fy cx cy"), project, model)
