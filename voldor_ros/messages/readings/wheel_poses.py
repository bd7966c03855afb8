"""A twist for wheel odometry that fills in only its pose."""

import logging

import numpy as np

from voldor_ros.geometry.lie import invert, se3_log, twist_lengths
from voldor_ros.messages.readings.reading import Reading

_SHORTEST = 30_000_000  # Nanoseconds between two poses. Over less, uneven stamps and rounding would swamp the speed.
_LONGEST = 1_000_000_000  # And at most.
_FASTEST = (10.0, 10.0)  # m/s and rad/s. A pose that moves faster has been reset.
_MOVED = 0.005  # Metres or radians without any twist, which show that the driver sends none.

logger = logging.getLogger(__name__)


class WheelPoses:
    """Differentiates the wheels' poses.

    A driver's own twist is preferred, for a pose may jump. Once a twist is not zero, the poses are of no more use.
    """

    def __init__(self) -> None:
        self.has_twist = False
        self._last: tuple[int, np.ndarray] | None = None
        self._moved = 0.0

    def reading_for(self, reading: Reading, pose: np.ndarray | None, topic: str) -> Reading | None:
        """For a message's own reading and pose (4, 4): the mean twist since an earlier pose, at the time between."""
        self.has_twist |= bool(reading.values.any())
        if self.has_twist or pose is None:
            return reading
        last_stamp, last_pose = self._last or (reading.stamp - _LONGEST, pose)
        elapsed = reading.stamp - last_stamp
        if 0 <= elapsed < _SHORTEST:
            return None
        self._last = (reading.stamp, pose)
        step = se3_log(invert(last_pose) @ pose)
        if not 0 < elapsed < _LONGEST or np.greater(twist_lengths(step), np.multiply(_FASTEST, elapsed / 1e9)).any():
            return None
        if self._moved < _MOVED <= self._moved + sum(twist_lengths(step)):
            logger.info("%s has no twist, so that is taken from its poses", topic)
        self._moved += sum(twist_lengths(step))
        return reading._replace(stamp=reading.stamp - elapsed // 2, values=step / (elapsed / 1e9))
