"""frames.csv: what the odometry and the other sensors said at each frame. Rates are the base's, over the last step."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.roles import Role
from voldor_ros.messages.tf.base_odometry import BaseOdometry
from voldor_ros.results.spreadsheet import as_text, write_csv
from voldor_ros.results.trajectory_file import exact_seconds
from voldor_ros.sensors.buffer import holds_numbers
from voldor_ros.sensors.imu.parameters import Imu
from voldor_ros.sensors.samples import Samples
from voldor_ros.tracking.pose_measurement import PoseSource

SKIPPED = "skipped"
_MAX_SPACING = 0.5  # Seconds between two readings. Over a longer gap, the sensor has said nothing.


class FrameRow(NamedTuple):
    """The columns, as docs/recordings.md describes them. What is not known is NaN or None."""

    frame: int
    stamp: int
    """In nanoseconds."""
    time: float
    state: str
    placed_by: str = ""
    scale_source: str = ""
    doubt: str = ""
    fault: str = ""
    inliers: int | None = None
    speed: float = math.nan
    forward_speed: float = math.nan
    turn_rate: float = math.nan
    speed_sigma: float = math.nan
    turn_rate_sigma: float = math.nan
    position_sigma: float = math.nan
    rotation_sigma: float = math.nan
    wheel_speed: float = math.nan
    wheel_side_speed: float = math.nan
    wheel_turn_rate: float = math.nan
    gyro_turn_rate: float = math.nan
    rpe_position: float = math.nan
    rpe_rotation: float = math.nan

    @property
    def is_without_vision(self) -> bool:
        """Whether other sensors alone have given the pose."""
        return PoseSource(self.placed_by).is_carried and not self.inliers

    def with_estimate(self, estimate: Estimate, base_odometry: BaseOdometry) -> "FrameRow":
        """The row with the odometry's columns. While tracking is lost, it has no speed."""
        row = self._replace(
            placed_by=estimate.placed_by,
            scale_source=estimate.scale_source,
            doubt=estimate.doubt,
            fault=estimate.fault,
            inliers=estimate.inliers,
        )
        if estimate.state == TrackingState.LOST:
            return row
        twist, twist_covariance = base_odometry.base_twist(estimate)
        return row._replace(
            speed=float(np.linalg.norm(twist[:3])),
            forward_speed=float(twist[0]),
            turn_rate=float(twist[5]),
            speed_sigma=math.sqrt(max(0.0, twist_covariance[0, 0])),
            turn_rate_sigma=math.sqrt(max(0.0, twist_covariance[5, 5])),
            position_sigma=math.sqrt(np.trace(estimate.covariance[:3, :3])),
            rotation_sigma=math.sqrt(np.trace(estimate.covariance[3:, 3:])),
        )


class RawReadings:
    """The wheels and the gyroscope as they came, whether the odometry has trusted them or not."""

    def __init__(self) -> None:
        self._samples = {role: Samples() for role in (Role.IMU, Role.WHEELS)}

    def add(self, reading: Reading) -> None:
        """Take in a reading."""
        if holds_numbers(reading.values):
            self._samples[reading.role].add(reading.stamp / 1e9, reading.values)

    def added_to(
        self, row: FrameRow, last_stamp: int, imu: Imu | None, base_odometry: BaseOdometry, time_offset: float | None
    ) -> FrameRow:
        """The row with their means since the frame before. The gyroscope's axes need the IMU's extrinsics."""
        start, end = last_stamp / 1e9, row.stamp / 1e9
        forward, sideways, *_, turn_rate = self._mean(Role.WHEELS, start, end).tolist()
        row = row._replace(wheel_speed=forward, wheel_side_speed=sideways, wheel_turn_rate=turn_rate)
        if imu is None or imu.camera_from_imu is None:
            return row
        offset = imu.time_offset if time_offset is None else time_offset
        base_from_imu = base_odometry.base_from_camera @ imu.camera_from_imu
        rates = self._mean(Role.IMU, start + offset, end + offset)[:3]
        return row._replace(gyro_turn_rate=float(base_from_imu[2, :3] @ rates))

    def _mean(self, role: Role, start: float, end: float) -> np.ndarray:
        samples = self._samples[role]
        if end > start and len(samples.stamps):
            durations, values, spacings = samples.between(start, end)
            if spacings.max() < _MAX_SPACING:
                return durations @ values / (end - start)
        return np.full(6, np.nan)


def column(rows: Iterable[FrameRow], name: str) -> np.ndarray:
    """One column of the table."""
    return np.array([getattr(row, name) for row in rows])


def write_frames(path: Path, rows: Iterable[FrameRow]) -> None:
    """Write frames.csv."""
    write_csv(path, FrameRow._fields, map(_cells, rows))


def _cells(row: FrameRow) -> list[object]:
    return [row.frame, exact_seconds(row.stamp), f"{row.time:.6f}", *map(_cell, row[3:])]


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else None
    return as_text(value) if isinstance(value, str) else value
