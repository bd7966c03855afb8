"""An IMU's readings against common sense: their units and their range."""

import math

import numpy as np

from voldor_ros.sensors.imu import GRAVITY
from voldor_ros.sensors.inflow import Inflow

_LEAST_LIMITS = (0.2, 0.2, 0.2, 2.0, 2.0, 2.0)  # rad/s and m/s². No part's range ends sooner.
_REPEATS = 3  # Of one channel's largest value, while the others change, that show the end of its range.
_JUDGED = 0.5  # Seconds of readings, whose median acceleration is about gravity on any robot.
_MIN_READINGS = 5  # Before which no unit is corrected.
_GRAVITY_BAND = (0.7, 1.4)  # Of gravity, within which that median lies.
_LARGEST_JUMPS = np.repeat([2.0, 20.0], 3)  # rad/s and m/s² from one reading to the next, that need no confirmation.


class ImuCheck:
    """Corrects the units, and keeps what is saturated out of the inflow."""

    def __init__(self) -> None:
        self.inflow = Inflow("the IMU", _LARGEST_JUMPS)
        self.gains = np.ones(6)
        """That take the readings to rad/s and m/s²."""
        self.feels_gravity = False
        self.fault = ""
        self._last = np.zeros(6)
        self._repeats = np.zeros(6, int)
        self._highest = np.full(6, -math.inf)
        self._lowest = np.full(6, math.inf)
        self._limits = np.full(6, math.inf)

    def add(self, stamp: float, values: np.ndarray) -> None:
        """Take in a reading (6,)."""
        if not self.inflow.accepts(stamp, values):
            return
        if self.feels_gravity and not values.any():  # Even a falling IMU has noise.
            self.inflow.tell_once("zeros", "the IMU sends readings that are all zeros: such readings are left out")
        elif not self._is_saturated(values):
            self.inflow.add(stamp, values * self.gains)

    def watch(self, stamp: float) -> None:
        """Call it for each frame."""
        self.inflow.watch(stamp)
        samples = self.inflow.samples
        if self.feels_gravity or not len(samples.stamps):
            return
        recent = samples.values[np.searchsorted(samples.stamps, samples.newest - _JUDGED) :, 3:]
        felt = float(np.median(np.linalg.norm(recent, axis=1)))
        low, high = _GRAVITY_BAND
        if low < felt < high and len(recent) >= _MIN_READINGS:
            self._correct(slice(3, 6), GRAVITY)
            self.inflow.tell_once("g", f"the IMU's acceleration is {felt:.2f}, so it is in g: it is converted to m/s²")
        elif not low < felt / GRAVITY < high:
            if samples.newest - samples.oldest > _JUDGED:
                self.fault = (
                    f"the IMU's acceleration is {felt:.3g}, where gravity alone is 9.81: going on without it. "
                    "Give it in m/s², with gravity left in"
                )
                self.inflow.tell_once("gravity", self.fault)
            return
        self.feels_gravity = True
        self.fault = ""

    def correct_degrees(self) -> None:
        """Vision has shown the rates to be in degrees."""
        self._correct(slice(0, 3), math.radians(1.0))
        self.inflow.tell_once("degrees", "the IMU's rates are in degrees per second: they are converted to rad/s")

    def _correct(self, channels: slice, gain: float) -> None:
        self.gains[channels] *= gain
        self.inflow.samples.values[:, channels] *= gain

    def _is_saturated(self, values: np.ndarray) -> bool:
        """A simulator without noise repeats values too, but then the sensor's other axes do not change either."""
        is_same = values == self._last
        self._last = values
        np.maximum(self._highest, values, out=self._highest)
        np.minimum(self._lowest, values, out=self._lowest)
        self._repeats = (self._repeats + 1) * is_same
        if self._repeats.max() >= _REPEATS:
            is_alone = np.repeat(is_same.reshape(2, 3).sum(axis=1) == 1, 3)
            is_largest = np.abs(values) == np.maximum(self._highest, -self._lowest)
            is_large = np.minimum(np.abs(values), 2 * (self._highest - self._lowest)) * self.gains >= _LEAST_LIMITS
            for channel in np.flatnonzero((self._repeats >= _REPEATS) & is_alone & is_largest & is_large):
                self._limits[channel] = abs(values[channel])
                part = "gyroscope" if channel < 3 else "accelerometer"
                text = f"the IMU's {part} saturates at {abs(values[channel]):.3g}: such readings are left out"
                self.inflow.tell_once(part, f"{text}. Raise its range")
        return bool((np.abs(values) == self._limits).any())
