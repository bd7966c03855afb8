"""Wheel odometry's readings, which are the base's twist in its own frame, and their preintegration."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import se3_exp, twist_lengths
from voldor_ros.sensors.buffer import SensorBuffer

_MAX_SPEED = 100.0  # m/s. More is another unit.
_LARGEST_JUMPS = np.repeat([1.0, 2.0], 3)  # m/s and rad/s from one reading to the next, that need no confirmation.
_LONGEST_PIECE = 0.5  # Seconds over which one mean twist describes the motion.
_LONGEST_STEP = 2.0  # Seconds between two frames, over which the readings are still integrated.
_USUAL_SPACING = 0.1  # Seconds between readings. What happens in a longer gap is guessed.
_UNSEEN_CHANGE = np.repeat([1.0, 2.0], 3)  # m/s² and rad/s², at which the twist may have changed in a gap.
_ROUNDING = 1e-6  # m/s and rad/s.
_NEARBY = 0.25  # Seconds before and after a step, in which a change of speed may belong to it.
_SMOOTHING = 0.05  # Seconds to each side, over which an instant's twist is taken.
_LEAST_ACCELERATION = np.repeat([0.15, 0.4], 3)  # m/s² and rad/s². A smaller change of the twist may be noise.
_ARM = 0.2  # Metres at which a rate of turn counts as a speed.
_FULL_SHAKE = 1.0  # m/s from which the errors in the angles grow no further.
_AT_REST = np.repeat([5e-5, 1e-4], 3)  # The white noise of very good wheels, per √s.
_IN_MOTION = np.repeat([2e-3, 8e-3], 3)  # And for each m/s.
_UNMEASURED = np.array([0.0, 0.0, 0.3, 0.1, 0.1, 0.0])  # The same for height, roll and pitch, if they are always zero.


class PreintegratedWheels(NamedTuple):
    """The wheels' readings between two times, as one motion."""

    motion: np.ndarray
    """(4, 4) of the base."""
    noise: np.ndarray
    """(6,) the variances of very good wheels."""
    unseen: np.ndarray
    """(6,) the variances of what they miss."""
    change: np.ndarray
    """(6,) the twist's range, in and near the step."""
    by_time_offset: np.ndarray
    """(6,) the twist at the end less that at the start, where that stands out from the noise."""


class Wheels:
    """One robot's wheel odometry."""

    def __init__(self) -> None:
        self.buffer = SensorBuffer("the wheel odometry", _LARGEST_JUMPS)
        self.is_spatial = False
        """Whether the readings also climb, roll or pitch, as a legged robot's do."""

    def add(self, stamp: float, twist: np.ndarray) -> None:
        """Take in a reading (6,)."""
        if not self.buffer.accepts(stamp, twist):
            return
        speed = twist_lengths(twist)[0]
        if speed > _MAX_SPEED:
            self.buffer.tell_once("speed", f"the wheels report {speed:.0f} m/s, which is left out: give it in m/s")
        else:
            self.buffer.add(stamp, twist)
            self.is_spatial |= bool(np.abs(twist[2:5]).max() > _ROUNDING)

    def covers(self, start: float, end: float) -> bool:
        """Whether the step between two times can be integrated."""
        return 0 < end - start < _LONGEST_STEP and self.buffer.reaches(start) and self.buffer.reaches(end)

    def integrated(self, start: float, end: float) -> PreintegratedWheels:
        """The step between two times."""
        motion = np.eye(4)
        noise = np.zeros(6)
        unseen = np.zeros(6)
        for first, last in itertools.pairwise(np.linspace(start, end, math.ceil((end - start) / _LONGEST_PIECE) + 1)):
            durations, twists, spacings = self.buffer.samples.between(first, last)
            step = durations @ twists
            motion = motion @ se3_exp(step)
            length, angle = twist_lengths(step)
            speed = (length + _ARM * angle) / (last - first)
            densities = _AT_REST + _IN_MOTION * np.repeat([speed, min(speed, _FULL_SHAKE)], 3)
            noise += densities**2 * (last - first)
            unseen += _UNSEEN_CHANGE * (durations @ np.maximum(spacings - _USUAL_SPACING, 0.0)) / 2
        change = np.ptp(self.buffer.samples.between(start - _NEARBY, end + _NEARBY).values, axis=0)
        unseen = unseen**2 + _UNMEASURED**2 * (end - start) * (not self.is_spatial)
        gained = self._twist_at(end) - self._twist_at(start)
        return PreintegratedWheels(
            motion, noise, unseen, change, gained * (np.abs(gained) > _LEAST_ACCELERATION * (end - start))
        )

    def _twist_at(self, time: float) -> np.ndarray:
        durations, twists, _ = self.buffer.samples.between(time - _SMOOTHING, time + _SMOOTHING)
        return durations @ twists / durations.sum()
