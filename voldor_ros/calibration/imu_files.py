"""An IMU's extrinsics, noise and time offset, from files: Kalibr, EuRoC, Kimera, ORB-SLAM3, VINS, Basalt and OAK."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from voldor_ros.calibration.formats import basalt, oak, orb_slam, vins
from voldor_ros.calibration.formats.euroc_sensor import body_from_sensor
from voldor_ros.calibration.text.document import Content
from voldor_ros.calibration.text.yaml_file import read_content
from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.geometry.lie import invert
from voldor_ros.sensors.imu.parameters import NOISE_NAMES, Imu

logger = logging.getLogger(__name__)


def configured_imu(config: Config, imu: Imu | None = None) -> Imu:
    """The IMU, updated from the files in the settings `calibration` and then `imu.calibration`."""
    imu = imu or Imu()
    if config.calibration and config.imu.enabled:
        try:
            imu = _updated(imu, Path(config.calibration).expanduser()) or imu
        except InputError:  # It may be of a format that knows no IMU. If it is of none, the camera's reader says so.
            pass
        except CalibrationError as error:
            logger.warning("what the calibration says of the IMU is left out, because of %s", error)
    for name in filter(None, map(str.strip, config.imu.calibration.split(","))):
        path = Path(name).expanduser()
        updated = _updated(imu, path)
        if updated is None:
            raise CalibrationError(f"{path} holds neither T_cam_imu, nor an IMU's noise densities")
        imu = updated
    return imu


def read_imu(paths: Iterable[Path]) -> Imu:
    """The IMU as a recording's own files describe it, as far as they exist."""
    imu = Imu()
    for path in filter(Path.is_file, paths):
        imu = _updated(imu, path) or imu
    return imu


def _updated(imu: Imu, path: Path) -> Imu | None:
    """The IMU with the file's values, or None if the file says nothing of an IMU."""
    content = read_content(path)
    try:
        values = _of_camera(content.section("cam0") or content) | _noise(content.section("imu0") or content)
        values |= _of_euroc(path, content)
        for other_format in (orb_slam, vins, basalt, oak):
            values |= other_format.imu_values(content)
        return replace(imu, **values) if values else None
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def _of_euroc(path: Path, content: Content) -> dict[str, Any]:
    """The camera's file and the IMU's each give a sensor's pose on the vehicle, and either leads to the other."""
    of_euroc = [path.parent.parent / folder / path.name for folder in ("cam0", "imu0")]
    of_kimera = [path.with_name(name) for name in ("LeftCameraParams.yaml", "ImuParams.yaml")]
    files = of_kimera if path in of_kimera else of_euroc
    if "T_BS" not in content or path not in files or not all(file.is_file() for file in files):
        return {}
    camera, imu = map(read_content, files)
    if "T_BS" not in camera or "T_BS" not in imu:
        return {}
    values = _noise(imu) | {"camera_from_imu": invert(body_from_sensor(camera)) @ body_from_sensor(imu)}
    return values | ({"time_offset": imu.number("imu_time_shift")} if "imu_time_shift" in imu else {})


def _of_camera(camera: Content) -> dict[str, Any]:
    values = _noise(camera)
    if "T_cam_imu" in camera:
        values["camera_from_imu"] = camera.transform("T_cam_imu")
    elif "T_imu_cam" in camera:
        values["camera_from_imu"] = invert(camera.transform("T_imu_cam"))
    if "timeshift_cam_imu" in camera:
        values["time_offset"] = camera.number("timeshift_cam_imu")
    return values


def _noise(content: Content) -> dict[str, Any]:
    return {name: content.number(name) for name in NOISE_NAMES if name in content}
