"""An IMU's readings against common sense: their units, their range, and whether gravity is in them."""

import math

import numpy as np

from voldor_ros.sensors.buffer import SensorBuffer
from voldor_ros.sensors.imu.parameters import GRAVITY

_LEAST_LIMITS = (0.2, 0.2, 0.2, 2.0, 2.0, 2.0)  # rad/s and m/s². No part's range ends sooner.
_REPEATS = 3  # Of one channel's largest value, while the others change, that show the end of its range.
_CHECKED_SPAN = 0.5  # Seconds of readings, whose median acceleration is about gravity on any robot.
_MIN_READINGS = 5  # Before which no unit is corrected.
_GRAVITY_BAND = (0.7, 1.4)  # Of gravity, within which that median lies.
_WEIGHTLESS = 0.3  # Of gravity. No robot falls for so long that
_LONGEST_FALL = 2.0  # the median of so many seconds lies under it.
_LEAST_RATE = 20.0  # Hz. A slower IMU misses much of the motion.
_LARGEST_JUMPS = np.repeat([2.0, 20.0], 3)  # rad/s and m/s² from one reading to the next, that need no confirmation.


class ImuCheck:
    """Corrects the units, and keeps what is saturated out of the buffer."""

    def __init__(self) -> None:
        self.buffer = SensorBuffer("the IMU", _LARGEST_JUMPS)
        self.gains = np.ones(6)
        """That take the readings to rad/s and m/s²."""
        self.feels_gravity = False
        self.is_checked = False
        """Whether enough has come to tell. If it feels no gravity then, its gyroscope is used alone."""
        self.fault = ""
        self._last = np.zeros(6)
        self._repeats = np.zeros(6, int)
        self._highest = np.full(6, -math.inf)
        self._lowest = np.full(6, math.inf)
        self._limits = np.full(6, math.inf)

    @property
    def signs(self) -> np.ndarray:
        """(6,) by which the readings are multiplied."""
        return np.sign(self.gains)

    def add(self, stamp: float, values: np.ndarray) -> None:
        """Take in a reading (6,). An acceleration of exactly zero stands for none."""
        if not self.buffer.accepts(stamp, values):
            return
        if self.feels_gravity and not values.any():  # Even a falling IMU has noise.
            self.buffer.tell_once("zeros", "the IMU sends readings that are all zeros: such readings are left out")
        elif self.feels_gravity and not values[3:].any():
            if stamp - self.buffer.samples.newest > _CHECKED_SPAN / 2:
                self.feels_gravity = False
                self.buffer.samples.values[:, 3:] = 0.0
        elif not self._is_saturated(values):
            self.buffer.add(stamp, values * self.gains)

    def watch(self, stamp: float) -> None:
        """Call it for each frame."""
        self.buffer.watch(stamp)
        samples = self.buffer.samples
        if not len(samples.stamps):
            return
        if not self.feels_gravity:
            self._check_acceleration()
        elif abs(self.gains[3]) > 1.0 and np.median(self._forces(_LONGEST_FALL)) < _WEIGHTLESS * GRAVITY:
            self._correct(slice(3, 6), 1.0 / GRAVITY)  # It was the robot's own acceleration that looked like 1 g.
            self.feels_gravity = False
        if self.buffer.rate < _LEAST_RATE and samples.newest - samples.oldest > _LONGEST_FALL:
            text = f"the IMU sends at only {self.buffer.rate:.3g} Hz, so it counts little: raise its rate to 100 Hz"
            self.buffer.tell_once("rate", text)

    def set_signs(self, signs: np.ndarray) -> None:
        """Vision has shown that the readings must be multiplied by these (6,)."""
        self._correct(slice(6), signs * self.signs)

    def correct_degrees(self) -> None:
        """Vision has shown the rates to be in degrees."""
        self._correct(slice(0, 3), math.radians(1.0))
        self.buffer.tell_once("degrees", "the IMU's rates are in degrees per second: they are converted to rad/s")

    def _forces(self, seconds: float) -> np.ndarray:
        """The lengths of the latest accelerations."""
        samples = self.buffer.samples
        return np.linalg.norm(samples.values[np.searchsorted(samples.stamps, samples.newest - seconds) :, 3:], axis=1)

    def _check_acceleration(self) -> None:
        """Without gravity, speeding up at 1 m/s² looks like a reading in g. So that counts only at first."""
        samples = self.buffer.samples
        recent = self._forces(_CHECKED_SPAN)
        magnitude = float(np.median(recent))
        low, high = _GRAVITY_BAND
        if low < magnitude < high and len(recent) >= _MIN_READINGS and not self.fault:
            self._correct(slice(3, 6), GRAVITY)
            self.buffer.tell_once(
                "g", f"the IMU's acceleration is {magnitude:.2f}, so it is in g: it is converted to m/s²"
            )
        elif not low < magnitude / GRAVITY < high:
            self.is_checked |= samples.newest - samples.oldest > _CHECKED_SPAN
            if self.is_checked and not magnitude:
                self.buffer.tell_once("alone", "the IMU sends no acceleration: its gyroscope is used alone")
            elif self.is_checked:
                self.fault = self.fault or (
                    f"the IMU's acceleration is {magnitude:.3g}, where gravity alone is 9.81: its gyroscope is used "
                    "alone. Give it in m/s², with gravity left in"
                )
                self.buffer.tell_once("gravity", self.fault)
            return
        self.feels_gravity = self.is_checked = True
        self.fault = ""

    def _correct(self, channels: slice, gain: np.ndarray | float) -> None:
        self.gains[channels] *= gain
        self.buffer.samples.values[:, channels] *= gain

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
            is_large = np.minimum(np.abs(values), 2 * (self._highest - self._lowest)) * abs(self.gains) >= _LEAST_LIMITS
            for channel in np.flatnonzero((self._repeats >= _REPEATS) & is_alone & is_largest & is_large):
                self._limits[channel] = abs(values[channel])
                part = "gyroscope" if channel < 3 else "accelerometer"
                text = f"the IMU's {part} saturates at {abs(values[channel]):.3g}: such readings are left out"
                self.buffer.tell_once(part, f"{text}. Raise its range")
        return bool((np.abs(values) == self._limits).any())
