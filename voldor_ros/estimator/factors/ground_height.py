"""The ground lies `camera_height` below the camera.

Two images give the ground's distance as a multiple of their baseline, so
r = log(that multiple * baseline / camera_height) + log scale + the ground's gain.
"""

import math

import numpy as np

from voldor_ros.estimator.factors.factor import Residual, ResidualFactor
from voldor_ros.estimator.state import GROUND_GAIN, LOG_SCALE, Values, pose_key


class GroundHeight(ResidualFactor):
    """A measurement of the scale by the ground.

    `metres` is the baseline's length that the ground implies, and `sigma` the fraction by which that may be off.
    """

    def __init__(self, first: int, second: int, metres: float, sigma: float) -> None:
        self.keys = (pose_key(first), pose_key(second), LOG_SCALE, GROUND_GAIN)
        self._metres = metres
        self.sigma = sigma

    def linearize(self, values: Values) -> Residual:
        first, second, log_scale, gain = (values[key] for key in self.keys)
        offset = second[:3, 3] - first[:3, 3]
        squared = offset @ offset + 1e-30
        error = 0.5 * math.log(squared / self._metres**2) + log_scale + gain
        jacobian = np.zeros((1, 14))
        jacobian[0, :3] = -offset @ first[:3, :3] / squared
        jacobian[0, 6:9] = offset @ second[:3, :3] / squared
        jacobian[0, 12:] = 1.0
        return Residual(error / self.sigma, jacobian / self.sigma, width=1.0)

    def log_error(self, values: Values) -> float:
        """In the scale's logarithm; positive if the ground seems too far."""
        return self.sigma * float(self.linearize(values).error[0])
