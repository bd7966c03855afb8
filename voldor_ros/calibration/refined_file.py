"""The calibration that a run or `voldor calibrate` writes: a ROS driver's file, with further keys that drivers skip.

The right camera is under OpenCV's keys, and the IMU and the extra cameras under Kalibr's.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import yaml

from voldor_ros.calibration.camchain import EXTRA_CAMERAS_KEY
from voldor_ros.calibration.text.document import Content
from voldor_ros.estimator.calibration.result import Calibration, Parameter
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import invert
from voldor_ros.sensors.imu.parameters import NOISE_NAMES, Imu

_DECIMALS = 8  # The tangential terms of a good lens are some millionths.


def with_further_keys(rig: Rig, content: Content) -> Rig:
    """The rig with `T_base_cam` and `readout_time`, which a file of any format with keys may hold."""
    content = content.section("cam0") or content
    if "T_base_cam" in content:
        rig = replace(rig, camera_from_base=invert(content.transform("T_base_cam")))
    return replace(rig, readout=content.number("readout_time", 0.0))


def text_of(calibration: Calibration, remark: str) -> str:
    """The file's text, which begins with the remark."""
    rig = calibration.rig
    parts = {
        remark: _of_camera(rig.camera),
        "Seconds from a rolling shutter's top row to its last.": _of_shutter(rig),
        "The right camera; R and T take points from the left one to it.": _of_right(rig),
        "The further cameras, as a Kalibr camchain whose cam0 is the camera above.": _of_extras(rig),
        "The pose of the camera's optical frame on the base.": _of_base(rig),
        "The IMU's pose in that frame, and its stamp minus the camera's.": _of_imu(calibration.imu),
        "Each with its standard deviation. Those of base and imu are corrections to what was given.": (
            _of_parameters(calibration.parameters)
        ),
    }
    content = {key: value for part in parts.values() for key, value in part.items()}
    text = "\n" + yaml.safe_dump(content, default_flow_style=None, sort_keys=False, width=200)
    for comment, part in parts.items():
        if first := next(iter(part), None):
            text = text.replace(f"\n{first}:", f"\n# {comment}\n{first}:")
    return text.lstrip()


def _rows(values: np.ndarray) -> list[object]:
    return (values.round(_DECIMALS) + 0.0).tolist()


def _matrix(values: np.ndarray) -> dict[str, object]:
    return {"rows": values.shape[0], "cols": values.shape[1], "data": _rows(values.ravel())}


def _distortion(camera: Camera) -> dict[str, object]:
    return _matrix(np.array([camera.distortion or (0.0,) * 5]))


def _of_camera(camera: Camera) -> dict[str, object]:
    return {
        "image_width": camera.width,
        "image_height": camera.height,
        "camera_name": "camera",
        "camera_matrix": _matrix(camera.matrix),
        "distortion_model": camera.model,
        "distortion_coefficients": _distortion(camera),
        "rectification_matrix": _matrix(np.eye(3)),
        "projection_matrix": _matrix(camera.matrix @ np.eye(3, 4)),
    }


def _of_shutter(rig: Rig) -> dict[str, object]:
    return {"readout_time": round(rig.readout, 5)} if rig.readout else {}


def _of_right(rig: Rig) -> dict[str, object]:
    if rig.right is None or rig.right_from_left is None:
        return {}
    return {
        "K2": _matrix(rig.right.matrix),
        "D2": _distortion(rig.right),
        "R": _matrix(rig.right_from_left[:3, :3]),
        "T": _matrix(rig.right_from_left[:3, 3:]),
    }


def _of_extras(rig: Rig) -> dict[str, object]:
    chain = {}
    previous = np.eye(4)
    for index, extra in enumerate(rig.extra_cameras, 1):
        camera = extra.camera
        chain[f"cam{index}"] = {
            "rostopic": extra.name,
            "resolution": list(camera.size),
            "intrinsics": _rows(np.array([camera.fx, camera.fy, camera.cx, camera.cy])),
            "distortion_model": camera.model,
            "distortion_coeffs": _distortion(camera)["data"],
            "T_cn_cnm1": _rows(invert(extra.camera_from_extra) @ previous),
        }
        previous = extra.camera_from_extra
    return {EXTRA_CAMERAS_KEY: chain} if chain else {}


def _of_base(rig: Rig) -> dict[str, object]:
    return {} if rig.camera_from_base is None else {"T_base_cam": _rows(invert(rig.camera_from_base))}


def _of_imu(imu: Imu | None) -> dict[str, object]:
    """Only the noise that was given, so that the defaults are not frozen in the file."""
    if imu is None or imu.camera_from_imu is None:
        return {}
    noise = {name: float(getattr(imu, name)) for name in NOISE_NAMES if getattr(imu, name) != getattr(Imu(), name)}
    return {"T_cam_imu": _rows(imu.camera_from_imu), "timeshift_cam_imu": round(float(imu.time_offset), 5), **noise}


def _of_parameters(parameters: Mapping[str, Parameter]) -> dict[str, object]:
    def entry(each: Parameter) -> dict[str, object]:
        numbers = {"value": float(f"{each.value:.5g}") + 0.0, "sigma": float(f"{each.sigma:.2g}"), "unit": each.unit}
        return numbers if each.is_observed else numbers | {"shown_by": each.shown_by}

    groups: dict[str, object] = {
        title: {name: entry(each) for name, each in parameters.items() if each.is_observed == is_observed}
        for title, is_observed in (("observed", True), ("not_observed", False))
    }
    return {title: entries for title, entries in groups.items() if entries}
