"""Whether the acceleration changes by enough to tell a scale.

At rest, at a steady speed or on a steady curve, an IMU shakes and the camera's path does not. A filter that went on
learning the scale would conclude that a metre is ever shorter in the map, and be sure of it.
"""

import math

import numpy as np

from voldor_ros.sensors.imu.preintegration import Preintegrated

_QUICK = 0.25  # Seconds over which the acceleration is smoothed.
_SLOW = 4.0  # And over which its steady part is taken, which a bias could explain.
_LEAST_CHANGE = 0.1  # m/s², between the two.
_NOISE_SIGMAS = 4.0  # So many times the noise that is left after smoothing come on top.
_MEMORY = 1.5  # Seconds over which that change is averaged. Its single peaks would pick out the noise.


class Excitation:
    """Follows the changes of the acceleration, along the view's own axes."""

    def __init__(self) -> None:
        self._quick = np.zeros(3)
        self._slow = np.zeros(3)
        self._squared_change = 0.0
        self._noise = 0.0
        self._weight = 0.0
        """That the two averages have gathered: it rises to 1."""

    @property
    def tells_scale(self) -> bool:
        """At present."""
        least = _LEAST_CHANGE * self._weight + _NOISE_SIGMAS * self._noise
        return self._squared_change * self._weight >= least**2

    def add(self, motion: Preintegrated, gravity: np.ndarray) -> None:
        """Take in the next motion, and gravity (3,) at its start."""
        elapsed = motion.duration
        acceleration = motion.velocity / elapsed + gravity
        self._quick -= math.expm1(-elapsed / _QUICK) * (acceleration - self._quick)
        self._slow -= math.expm1(-elapsed / _SLOW) * (acceleration - self._slow)
        noise = math.sqrt(np.trace(motion.covariance[6:, 6:]) / (3 * elapsed * 2 * _QUICK))
        gain = -math.expm1(-elapsed / _MEMORY)
        self._squared_change += gain * (float(np.sum((self._quick - self._slow) ** 2)) - self._squared_change)
        self._noise += gain * (noise - self._noise)
        self._weight += gain * (1.0 - self._weight)
