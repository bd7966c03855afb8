"""The layouts with a folder for each camera, cam0 and perhaps cam1: EuRoC's, TUM-VI's and Kalibr's."""

import logging
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from voldor_ros.calibration.formats.euroc_sensor import body_from_sensor
from voldor_ros.calibration.imu_files import configured_imu, read_imu
from voldor_ros.calibration.text.yaml_file import read_content
from voldor_ros.config import Mode
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.geometry.lie import invert
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.messages.readings.reading import LOOKAHEAD, Reading
from voldor_ros.messages.roles import Role
from voldor_ros.messages.synchroniser import Stamped, pair_up
from voldor_ros.recordings import files, ground_truth
from voldor_ros.recordings.imu_table import read_imu_table
from voldor_ros.recordings.interface import MissingSensor, Options, Recording
from voldor_ros.recordings.trajectory import Trajectory

logger = logging.getLogger(__name__)


def read(folder: Path, options: Options) -> Recording | None:
    """Read mav0, the folder above it, or Kalibr's folder. None if the folder has another layout."""
    if (folder / "mav0" / "cam0").exists():
        folder = folder / "mav0"
    elif not _has_images(folder / "cam0"):
        return None
    left, right = folder / "cam0", folder / "cam1"
    images = _images_of(left, options)
    calibrations = [left / "sensor.yaml", *_chains(folder)]
    rig = files.find_rig(options, files.image_size([image.item for image in images], left), calibrations)
    missing = files.missing_for_stereo(rig) if _has_images(right) else MissingSensor("it has no cam1")
    mode = options.choose_mode(folder, {Mode.STEREO: missing})
    rights = _images_of(right, options) if mode is Mode.STEREO else []
    pairs = pair_up(images, rights, mode, options.config.max_offset)
    frames = files.captures(rig, mode, pairs, files.read_right)
    captures: Iterable[Capture] = frames
    table = files.first_existing([folder / "imu0" / "data.csv", folder / "imu0.csv"])
    if options.config.imu.enabled and table:
        captures = _with_imu(frames, folder, table, options)
    return Recording("EuRoC", mode, len(images), captures, _truth(folder))


def _chains(folder: Path) -> list[Path]:
    """Kalibr's camera chains: one with the IMU comes first. TUM-VI keeps its own beside mav0."""
    own = sorted(folder.glob("*camchain*.yaml"), key=lambda path: ("imucam" not in path.name, path.name))
    return [*own, folder.resolve().parent / "dso" / "camchain.yaml"]


def _truth(folder: Path) -> Trajectory | None:
    """The camera's true poses, if there are any. TUM-VI gives those of the IMU."""
    states, sensor_file = folder / "state_groundtruth_estimate0" / "data.csv", folder / "cam0" / "sensor.yaml"
    if states.is_file() and sensor_file.is_file():
        return ground_truth.read_euroc(states, body_from_sensor(read_content(sensor_file)))
    poses = folder / "mocap0" / "data.csv"
    if poses.is_file() and (camera_from_imu := read_imu(_chains(folder)[:1]).camera_from_imu) is not None:
        return ground_truth.read_euroc(poses, invert(camera_from_imu))
    return None


def _with_imu(captures: list[Capture], folder: Path, table: Path, options: Options) -> Iterable[Capture]:
    """The captures with their readings. An IMU whose files cannot be used is left out, and the images still run."""
    chain = _chains(folder)[0]
    noise_files = [chain.with_name("imu_config.yaml"), *sorted(folder.glob("*imu.yaml")), *folder.glob("imu-*.yaml")]
    try:
        imu = read_imu([chain, *noise_files, folder / "imu0" / "sensor.yaml"])
        stamps, values = read_imu_table(table)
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

    def load(capture: Capture) -> SensorFrame:
        return capture.load()._replace(imu=imu)

    def with_readings(capture: Capture, rows: np.ndarray) -> Capture:
        readings = tuple(Reading(Role.IMU, int(stamps[row]), values[row]) for row in rows)
        return capture._replace(load=partial(load, capture), readings=readings)

    return map(with_readings, captures, np.split(order, ends))


def _has_images(camera: Path) -> bool:
    return (camera / "data.csv").exists() or bool(files.list_files(camera / "data") or files.list_files(camera))


def _images_of(camera: Path, options: Options) -> list[Stamped]:
    images = files.list_files(camera / "data") or files.list_files(camera)
    if (camera / "data.csv").exists() or not images:
        return files.listed(camera / "data.csv", camera / "data", unit=1)
    return files.stamped_by_name(images, options)
