"""The EuRoC layout: mav0, which holds cam0 and perhaps cam1 and imu0."""

import array
import logging
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from voldor_ros.calibration.euroc_sensor import body_from_sensor
from voldor_ros.calibration.imu_files import configured_imu, read_euroc_imu
from voldor_ros.calibration.tables import Row, read_table
from voldor_ros.calibration.yaml_file import read_content
from voldor_ros.config import Mode
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.messages.capture import Capture, Shot
from voldor_ros.messages.readings import LOOKAHEAD, Reading
from voldor_ros.messages.roles import Role
from voldor_ros.messages.synchroniser import Stamped, pair_up
from voldor_ros.recordings import files, ground_truth
from voldor_ros.recordings.interface import Lack, Options, Recording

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
    lacking = files.lacking_for_stereo(rig) if (right / "data.csv").is_file() else Lack("it has no cam1")
    mode = options.choose_mode(folder, {Mode.STEREO: lacking})
    rights = _images_of(right) if mode is Mode.STEREO else []
    pairs = pair_up(images, rights, mode, options.config.max_offset)
    frames = files.captures(rig, mode, pairs, files.read_right)
    captures: Iterable[Capture] = frames
    if options.config.imu.enabled and (folder / "imu0" / "data.csv").is_file():
        captures = _with_imu(frames, folder / "imu0", options)
    states = folder / "state_groundtruth_estimate0" / "data.csv"
    truth = None
    if states.is_file() and sensor_file.is_file():
        truth = ground_truth.read_euroc(states, body_from_sensor(read_content(sensor_file)))
    return Recording("EuRoC", mode, len(images), captures, truth)


def _with_imu(captures: list[Capture], folder: Path, options: Options) -> Iterable[Capture]:
    """An IMU whose own files cannot be used is left out, for the images can still be run."""
    try:
        imu = read_euroc_imu(folder / "sensor.yaml")
        stamps, values = _read_readings(folder / "data.csv")
    except (InputError, CalibrationError) as error:
        logger.warning("the IMU is not used, because %s", error)
        return captures
    imu = configured_imu(options.config, imu)
    order = np.argsort(stamps, kind="stable")
    reach = round(imu.time_offset * 1e9) + LOOKAHEAD
    ends = np.searchsorted(stamps, [capture.stamp + reach for capture in captures], "right", sorter=order)
    if not ends[-1]:
        lead = (stamps.min() - captures[0].stamp) / 1e9
        logger.warning("the IMU is not used, because its stamps lie %+.4g s from the camera's, on another clock", lead)
        return captures

    def load(capture: Capture) -> Shot:
        return capture.load()._replace(imu=imu)

    def with_readings(capture: Capture, rows: np.ndarray) -> Capture:
        readings = tuple(Reading(Role.IMU, int(stamps[row]), values[row]) for row in rows)
        return capture._replace(load=partial(load, capture), readings=readings)

    return map(with_readings, captures, np.split(order, ends))


def _read_readings(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Nanoseconds (N,), and angular velocity and acceleration (N, 6)."""
    stamps = array.array("q")
    values = array.array("d")
    for row in read_table(path):
        stamps.append(row.stamp(unit=1))
        values.fromlist(_values(row))
    return np.frombuffer(stamps, np.int64), np.frombuffer(values).reshape(-1, 6)


def _values(row: Row) -> list[float]:
    """The odometry itself leaves out and reports what is NaN."""
    if any(field.lower().lstrip("+-") in ("nan", "inf") for field in row.fields[1:]):
        return [np.nan] * 6
    return row.numbers(6, first=1)


def _images_of(camera: Path) -> list[Stamped]:
    return files.listed(camera / "data.csv", camera / "data", unit=1)
