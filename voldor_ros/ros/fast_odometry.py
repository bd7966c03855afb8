"""`~/odom_fast`: the last frame's odometry, carried on to each of the IMU's readings."""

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


class _Basis(NamedTuple):
    estimate: Estimate
    inertial_state: InertialState | None
    plane: np.ndarray | None
    base_odometry: BaseOdometry


class FastOdometry:
    """The tracker's thread calls `follow` and `forget`, and the executor's calls `add`."""

    def __init__(self, is_wanted: Callable[[], bool], send: Callable[[Message], None]) -> None:
        self._is_wanted = is_wanted
        self._send = send
        self._propagator = ImuPropagator()
        self._basis: _Basis | None = None
        self._last_stamp = 0

    def follow(
        self,
        estimate: Estimate,
        inertial_state: InertialState | None,
        plane: np.ndarray | None,
        base_odometry: BaseOdometry,
    ) -> None:
        """Go on from this frame. See `ImuPropagator.newest`."""
        self._basis = _Basis(estimate, inertial_state, plane, copy.copy(base_odometry))

    def forget(self) -> None:
        """Send nothing until the next frame."""
        self._basis = None

    def add(self, reading: Reading) -> None:
        """Answer a reading of the IMU."""
        self._propagator.add(reading.stamp / 1e9, reading.values)
        basis = self._basis
        if basis is None or not self._is_wanted():
            return
        estimate = self._propagator.newest(basis.estimate, basis.inertial_state, basis.plane)
        if estimate is None:
            return
        stamp = round(estimate.stamp * 1e9)
        if not 0 <= self._last_stamp - stamp < CLOCK_JUMP:
            self._last_stamp = stamp
            self._send(basis.base_odometry.carried_on(estimate.stamp).odometry(estimate, stamp))
