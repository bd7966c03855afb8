"""One set of sensors on one recorded drive: the odometry's errors, beside those of the robot without a camera."""

import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.robot.kinematics import dead_reckoning
from benchmarks.robot.miscalibration import Miscalibration
from benchmarks.robot.scenario import named
from benchmarks.systems import configured
from voldor_ros import Odometry
from voldor_ros.config import Mode
from voldor_ros.estimate import TrackingState
from voldor_ros.estimator.calibration.result import Calibration
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.roles import Role
from voldor_ros.recordings.ground_truth import read_tum
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.consistency import false_seconds, nees
from voldor_ros.results.metrics.evaluation import trajectory_errors
from voldor_ros.results.warning_list import collected_warnings

_AT_REST = 2.0  # Seconds for which each drive first stands. The robot without a camera takes its gyroscope's bias then.
_CALIBRATED = 30.0  # Seconds after which the calibration is looked at.
_STILL = 1e-4  # The most by which an entry of a standing robot's pose changes between frames.
_SLIP_AFTERMATH = 1.5  # Seconds after a slip's end, in which a warning may still be of it.


class Setup(NamedTuple):
    """The sensors in use."""

    mode: Mode
    has_wheels: bool = False
    has_imu: bool = False
    settings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "+".join([self.mode, *["wheels"] * self.has_wheels, *["imu"] * self.has_imu, *self.settings])


class Trial(NamedTuple):
    """A drive's folder is named as `named` takes it."""

    drive: Path
    setup: Setup
    paths: Path | None = None
    """A folder that gets each frame's pose, covariance and truth."""
    miscalibration: Miscalibration | None = None
    change: Callable[[SensorFrame, float], SensorFrame] | None = None
    """Of each frame, given its seconds since the first."""


class Outcome(NamedTuple):
    """No scale is fitted, and the errors count from the first frame in metres on."""

    ate: float
    wheels_ate: float
    wheels_and_gyroscope_ate: float
    lost: int
    false_seconds: list[float]
    sharpness: float
    nees: float
    """The median over the steps."""
    blame: list[str]
    """The warnings that name a sensor which was sound at the time."""
    cpu_ms: float
    standing_over_driving: float
    """Of the mean CPU time for a frame, from the first motion on; NaN if it never stands."""
    calibration: Calibration
    """After the first 30 s."""
    warnings: list[str]
    way: float
    """The metres that were driven."""


def run(trial: Trial) -> Outcome:
    """With RAFT, on one thread."""
    setup = trial.setup
    config = configured(setup.mode, settings=("threads=1", *setup.settings))
    recording = open_recording(trial.drive / "bag", Options(config))
    config.update({"wheels.enabled": setup.has_wheels, "imu.enabled": setup.has_imu})
    logging.getLogger("voldor_ros").propagate = False
    odometry = calibration = None
    readings: list[Reading] = []
    rows: list[tuple[float, np.ndarray, np.ndarray, bool, str, str]] = []
    warned_at: list[float] = []
    cpu_seconds = []
    with collected_warnings() as warnings:
        for capture in recording.captures:
            sensor_frame = capture.load()
            if trial.change:
                sensor_frame = trial.change(sensor_frame, capture.stamp / 1e9 - rows[0][0] if rows else 0.0)
            odometry = odometry or Odometry(sensor_frame.rig, config)
            readings += capture.readings
            sent = capture.readings
            if trial.miscalibration:
                sensor_frame, sent = (
                    trial.miscalibration.sensor_frame(sensor_frame),
                    tuple(map(trial.miscalibration.reading, sent)),
                )
            before = time.process_time()
            for reading in sent:
                reading.feed(odometry)
            each = sensor_frame.feed(odometry, capture.stamp)
            cpu_seconds.append(time.process_time() - before)
            rows.append((each.stamp, each.pose, each.covariance, each.metric, each.state, each.placed_by))
            warned_at += [each.stamp - rows[0][0]] * (len(warnings.texts) - len(warned_at))
            if calibration is None and each.stamp - rows[0][0] >= _CALIBRATED:
                calibration = odometry.calibration()
    assert odometry is not None
    stamps, poses, covariances, is_metric, states, placed_by = map(np.array, zip(*rows, strict=True))
    covered, truth = read_tum(trial.drive / "groundtruth.txt").at(stamps)
    times = stamps - stamps[0]
    if trial.paths:
        columns = {"times": times, "poses": poses, "covariances": covariances, "placed_by": placed_by}
        np.savez(trial.paths / f"{trial.drive.name}-{setup}", truth=truth, **columns)
    first = int(is_metric.argmax())
    times, poses, covariances = (column[covered][first:] for column in (times, poses, covariances))
    seconds = false_seconds(times, poses, covariances, truth[first:])
    return Outcome(
        trajectory_errors(poses, truth[first:], fit_scale=False)["ate_m"],
        *_errors_without_camera(trial.drive, readings),
        lost=int(np.count_nonzero(states == TrackingState.LOST.value)),
        false_seconds=seconds.false_at,
        sharpness=seconds.sharpness,
        nees=float(np.median(nees(poses, covariances, truth[first:]))),
        blame=[
            f"{at:.0f} s: {text}"
            for text, at in zip(warnings.texts, warned_at, strict=True)
            if _blames_a_sound_sensor(text, at, trial.drive.name)
        ],
        cpu_ms=1e3 * float(np.mean(cpu_seconds)),
        standing_over_driving=_standing_over_driving(np.array(cpu_seconds)[covered], truth),
        calibration=calibration or odometry.calibration(),
        warnings=warnings.texts,
        way=float(np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1).sum()),
    )


def _standing_over_driving(cpu_seconds: np.ndarray, truth: np.ndarray) -> float:
    """Before the first motion, a frame also pays for loading the kernels and for beginning the map."""
    has_moved = np.abs(np.diff(truth, axis=0)).max(axis=(1, 2)) > _STILL
    first = int(has_moved.argmax())
    cpu_seconds, has_moved = cpu_seconds[1:][first:], has_moved[first:]
    if has_moved.all():
        return math.nan
    return float(cpu_seconds[~has_moved].mean() / cpu_seconds[has_moved].mean())


def _blames_a_sound_sensor(text: str, time: float, drive: str) -> bool:
    """Only the wheels ever fail, and only while they slip. A doubt about a bare view blames no sensor."""
    if text.startswith("the wheels slip"):
        slips = named(drive).slips
        return not any(0 <= time - slip.start <= slip.seconds + _SLIP_AFTERMATH for slip in slips)
    names = (
        "extrinsics",
        "IMU",
        "wheel",
        "second sensor",
        "depth camera",
        "right camera",
        "the depth says",
        "pair",
        "the ground is",
    )
    return not text.startswith("there are no metres yet") and any(name in text for name in names)


def _errors_without_camera(drive: Path, readings: list[Reading]) -> list[float]:
    """The ATE of the wheels alone, and with the gyroscope's heading."""
    wheels, imu = (
        np.array([(each.stamp / 1e9, *each.values) for each in readings if each.role is role])
        for role in (Role.WHEELS, Role.IMU)
    )
    stamps = imu[:, 0]
    speeds, wheel_rates = (np.interp(stamps, wheels[:, 0], wheels[:, column]) for column in (1, 6))
    gyroscope_rates = imu[:, 3] - imu[stamps < stamps[0] + _AT_REST, 3].mean()
    covered, truth = read_tum(drive / "base_truth.txt").at(stamps)
    paths = (dead_reckoning(speeds, rates, np.gradient(stamps)) for rates in (wheel_rates, gyroscope_rates))
    return [trajectory_errors(poses[covered], truth, fit_scale=False)["ate_m"] for poses in paths]
