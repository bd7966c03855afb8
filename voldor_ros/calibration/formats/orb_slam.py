"""The settings files of ORB-SLAM2 and 3, and of stella_vslam, which grew out of them."""

from typing import Any

import numpy as np

from voldor_ros.calibration.formats.named_numbers import named_camera
from voldor_ros.calibration.formats.ros_yaml import FIRST_CAMERA, camera_info_in, rig_of
from voldor_ros.calibration.missing_values import stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import invert, rigid

_NOISE_KEYS = {
    "gyroscope_noise_density": "NoiseGyro",
    "gyroscope_random_walk": "GyroWalk",
    "accelerometer_noise_density": "NoiseAcc",
    "accelerometer_random_walk": "AccWalk",
}


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format."""
    content = document.content
    common = content.section("Camera")
    first = content.section("Camera1") if "fx" in content.section("Camera1") else common
    if "fx" not in first:
        return None
    if "K" in content.section("LEFT") and not document.is_rectified:
        return _raw_pair(document)
    size = stated_size(common) or stated_size(first)
    model = common.word("type", "model") or first.word("type", "model")
    left = named_camera(document, first, size, model)
    second = content.section("Camera2")
    if "fx" in second and (key := content.key_in_use(("Stereo.T_c1_c2", "Tlr"))) in content:
        return Rig(left, named_camera(document, second, left.size, model), invert(content.transform(key)))
    focal_times_baseline = common.number(common.key_in_use(("bf", "focal_x_baseline")), 0.0)
    baseline = content.number("Stereo.b", focal_times_baseline / left.fx)
    is_depth_camera = any("depthmapfactor" in key.lower() for key in content)  # Its baseline is the projector's.
    if is_depth_camera or not baseline or any(left.distortion):
        return Rig(left)
    return Rig(left, left, rigid(np.eye(3), (-baseline, 0.0, 0.0)))


def imu_values(content: Content) -> dict[str, Any]:
    """The fields of `Imu` that such a file gives."""
    noise = content.section("IMU")
    values: dict[str, Any] = {name: noise.number(key) for name, key in _NOISE_KEYS.items() if key in noise}
    if values and (key := content.key_in_use(("IMU.T_b_c1", "Tbc"))) in content:
        values["camera_from_imu"] = invert(content.transform(key))
    return values


def _raw_pair(document: Document) -> Rig:
    """Where there are LEFT and RIGHT, `Camera` describes the images only after they are rectified."""
    left, right = (
        camera_info_in(document._replace(content=_with_model(document.content.section(side))), FIRST_CAMERA)
        for side in ("LEFT", "RIGHT")
    )
    return rig_of(left, right, is_rectified=False)


def _with_model(side: Content) -> Content:
    return Content({**side, "distortion_model": "plumb_bob"})
