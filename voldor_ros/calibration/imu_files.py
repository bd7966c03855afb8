"""An IMU's place, noise and time offset: from Kalibr's camchain and IMU files, and from EuRoC's sensor.yaml."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from voldor_ros.calibration.document import Content, numbers, rigid_transform
from voldor_ros.calibration.euroc_sensor import body_from_sensor
from voldor_ros.calibration.yaml_file import read_yaml
from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.geometry.lie import invert
from voldor_ros.inertial.imu import NOISE_NAMES, Imu


def configured_imu(config: Config, imu: Imu | None = None) -> Imu:
    """With what the settings `calibration` and then `imu.calibration` say of it."""
    imu = imu or Imu()
    if config.calibration and config.imu.enabled:
        path = Path(config.calibration).expanduser()
        try:
            content = read_yaml(path)
        except InputError:  # It may be of a format that knows no IMU. If it is of none, the camera's reader says so.
            content = {}
        imu = _updated(imu, path, content) or imu
    for name in filter(None, map(str.strip, config.imu.calibration.split(","))):
        path = Path(name).expanduser()
        updated = _updated(imu, path, read_yaml(path))
        if updated is None:
            raise CalibrationError(f"{path} holds neither T_cam_imu under cam0, nor an IMU's noise densities")
        imu = updated
    return imu


def read_euroc_imu(path: Path) -> Imu:
    """From imu0's sensor.yaml and cam0's, as far as they exist."""
    return (_updated(Imu(), path, read_yaml(path)) if path.is_file() else None) or Imu()


def _updated(imu: Imu, path: Path, content: Content) -> Imu | None:
    """None if the content says nothing of an IMU."""
    try:
        values = _of_camera(content.get("cam0")) | _noise(content.get("imu0", content)) | _of_euroc(path, content)
        return replace(imu, **values) if values else None
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def _of_euroc(path: Path, content: Content) -> dict[str, Any]:
    """Either of the two files leads to the other."""
    files = [path.parent.parent / folder / path.name for folder in ("cam0", "imu0")]
    if "T_BS" not in content or path not in files or not all(file.is_file() for file in files):
        return {}
    camera, imu = map(read_yaml, files)
    if "T_BS" not in camera or "T_BS" not in imu:
        return {}
    return _noise(imu) | {"camera_from_imu": invert(body_from_sensor(camera)) @ body_from_sensor(imu)}


def _of_camera(camera: Any) -> dict[str, Any]:
    values: dict[str, Any] = {}
    if not isinstance(camera, dict):
        return values
    if "T_cam_imu" in camera:
        values["camera_from_imu"] = rigid_transform(camera, "T_cam_imu")
    elif "T_imu_cam" in camera:
        values["camera_from_imu"] = invert(rigid_transform(camera, "T_imu_cam"))
    if "timeshift_cam_imu" in camera:
        values["time_offset"] = float(numbers(camera, "timeshift_cam_imu", 1)[0])
    return values


def _noise(content: Any) -> dict[str, Any]:
    if not isinstance(content, dict):
        return {}
    return {name: float(numbers(content, name, 1)[0]) for name in NOISE_NAMES if name in content}
