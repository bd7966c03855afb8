"""The EuRoC layout: mav0, which holds cam0 and perhaps cam1 and imu0."""

import bisect
import logging
from functools import partial
from pathlib import Path

import numpy as np

from voldor_ros.calibration.euroc_sensor import body_from_sensor
from voldor_ros.calibration.imu_files import configured_imu, read_euroc_imu
from voldor_ros.calibration.text_files import Row, read_table
from voldor_ros.calibration.yaml_file import read_yaml
from voldor_ros.config import Mode
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.messages.capture import Capture, Shot
from voldor_ros.messages.readings import LOOKAHEAD, Reading
from voldor_ros.messages.roles import Role
from voldor_ros.messages.synchroniser import Stamped, pair_up
from voldor_ros.recordings import files, ground_truth
from voldor_ros.recordings.interface import Options, Recording

logger = logging.getLogger(__name__)


def read(folder: Path, options: Options) -> Recording | None:
    """From mav0 or the folder above it. None if the folder has another layout."""
    if not (folder / "mav0" / "cam0").exists() and not (folder / "cam0" / "data.csv").exists():
        return None
    if (folder / "mav0").exists():
        folder = folder / "mav0"
    left, right = folder / "cam0", folder / "cam1"
    sensor_file = left / "sensor.yaml"
    images = _images_of(left)
    rig = files.find_rig(options, files.image_size([image.item for image in images], left), [sensor_file])
    lacking = files.lacking_for_stereo(rig) if (right / "data.csv").is_file() else "it has no cam1"
    mode = options.choose_mode(folder, {Mode.STEREO: lacking})
    rights = _images_of(right) if mode is Mode.STEREO else []
    pairs = pair_up(images, rights, mode, options.config.max_offset)
    captures = files.captures(rig, mode, pairs, files.read_right)
    if options.config.imu.enabled and (folder / "imu0" / "data.csv").is_file():
        captures = _with_imu(captures, folder / "imu0", options)
    states = folder / "state_groundtruth_estimate0" / "data.csv"
    truth = None
    if states.is_file() and sensor_file.is_file():
        truth = ground_truth.read_euroc(states, body_from_sensor(read_yaml(sensor_file)))
    return Recording("EuRoC", mode, len(images), captures, truth)


def _with_imu(captures: list[Capture], folder: Path, options: Options) -> list[Capture]:
    """An IMU whose own files cannot be used is left out, for the images can still be run."""
    try:
        imu = read_euroc_imu(folder / "sensor.yaml")
        readings = sorted(map(_reading, read_table(folder / "data.csv")), key=lambda reading: reading.stamp)
    except (InputError, CalibrationError) as error:
        logger.warning("the IMU is not used, because %s", error)
        return captures
    imu = configured_imu(options.config, imu)
    stamps = [reading.stamp - round(imu.time_offset * 1e9) - LOOKAHEAD for reading in readings]
    ends = [bisect.bisect_right(stamps, capture.stamp) for capture in captures]
    if not ends[-1]:
        lead = (readings[0].stamp - captures[0].stamp) / 1e9
        logger.warning("the IMU is not used, because its stamps lie %+.4g s from the camera's, on another clock", lead)
        return captures

    def load(capture: Capture) -> Shot:
        return capture.load()._replace(imu=imu)

    return [
        capture._replace(load=partial(load, capture), readings=tuple(readings[start:end]))
        for capture, start, end in zip(captures, [0, *ends], ends, strict=False)
    ]


def _reading(row: Row) -> Reading:
    """Nanoseconds, angular velocity and acceleration. The odometry itself leaves out and reports what is NaN."""
    if any(field.lower().lstrip("+-") in ("nan", "inf") for field in row.fields[1:]):
        return Reading(Role.IMU, row.stamp(unit=1), np.full(6, np.nan))
    return Reading(Role.IMU, row.stamp(unit=1), row.numbers(6, first=1))


def _images_of(camera: Path) -> list[Stamped]:
    return files.listed(camera / "data.csv", camera / "data", unit=1)
