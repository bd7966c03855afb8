"""`~/odom_fast`: the last frame's odometry, propagated to each of the IMU's readings."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Estimate
from voldor_ros.messages.outgoing import Message
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.tf.base_odometry import BaseOdometry
from voldor_ros.messages.tf.transforms import CLOCK_JUMP
from voldor_ros.pipeline.output.imu_propagation import ImuPropagator, InertialState


class _LastFrame(NamedTuple):
    estimate: Estimate
    inertial_state: InertialState | None
    plane: np.ndarray | None
    base_odometry: BaseOdometry


class FastOdometry:
    """Publishes at the IMU's rate. The tracker's thread calls `follow` and `forget`, and the executor's `add`."""

    def __init__(self, is_wanted: Callable[[], bool], send: Callable[[Message], None]) -> None:
        self._is_wanted = is_wanted
        self._send = send
        self._propagator = ImuPropagator()
        self._last_frame: _LastFrame | None = None
        self._last_stamp = 0

    def follow(
        self,
        estimate: Estimate,
        inertial_state: InertialState | None,
        plane: np.ndarray | None,
        base_odometry: BaseOdometry,
    ) -> None:
        """Propagate from this frame on. See `ImuPropagator.newest`."""
        self._last_frame = _LastFrame(estimate, inertial_state, plane, copy.copy(base_odometry))

    def forget(self) -> None:
        """Send nothing until the next frame."""
        self._last_frame = None

    def add(self, reading: Reading) -> None:
        """Answer a reading of the IMU."""
        self._propagator.add(reading.stamp / 1e9, reading.values)
        last_frame = self._last_frame
        if last_frame is None or not self._is_wanted():
            return
        estimate = self._propagator.newest(last_frame.estimate, last_frame.inertial_state, last_frame.plane)
        if estimate is None:
            return
        stamp = round(estimate.stamp * 1e9)
        if not 0 <= self._last_stamp - stamp < CLOCK_JUMP:
            self._last_stamp = stamp
            self._send(last_frame.base_odometry.extrapolated_to(estimate.stamp).odometry(estimate, stamp))
