"""`~/odom_fast`: the last frame's odometry, carried on to each of the IMU's readings."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Estimate
from voldor_ros.messages.outgoing import Message
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.tf.base_odometry import Mount
from voldor_ros.messages.tf.transforms import CLOCK_JUMP
from voldor_ros.pipeline.output.imu_propagation import Forecast, Inertia


class _Basis(NamedTuple):
    estimate: Estimate
    inertia: Inertia | None
    plane: np.ndarray | None
    mount: Mount


class FastOdometry:
    """The tracker's thread calls `follow` and `forget`, and the executor's calls `add`."""

    def __init__(self, is_wanted: Callable[[], bool], send: Callable[[Message], None]) -> None:
        self._is_wanted = is_wanted
        self._send = send
        self._forecast = Forecast()
        self._basis: _Basis | None = None
        self._last_stamp = 0

    def follow(self, estimate: Estimate, inertia: Inertia | None, plane: np.ndarray | None, mount: Mount) -> None:
        """Go on from this frame. See `Forecast.newest`."""
        self._basis = _Basis(estimate, inertia, plane, copy.copy(mount))

    def forget(self) -> None:
        """Send nothing until the next frame."""
        self._basis = None

    def add(self, reading: Reading) -> None:
        """Answer a reading of the IMU."""
        self._forecast.add(reading.stamp / 1e9, reading.values)
        basis = self._basis
        if basis is None or not self._is_wanted():
            return
        estimate = self._forecast.newest(basis.estimate, basis.inertia, basis.plane)
        if estimate is None:
            return
        stamp = round(estimate.stamp * 1e9)
        if not 0 <= self._last_stamp - stamp < CLOCK_JUMP:
            self._last_stamp = stamp
            self._send(basis.mount.carried_on(estimate.stamp).odometry(estimate, stamp))
