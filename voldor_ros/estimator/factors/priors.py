"""Factors that are no sensor's: what is known of a variable beforehand, and what fixes the gauge."""

import numpy as np

from voldor_ros.estimator.factors.factor import Residual, ResidualFactor, whitening_of
from voldor_ros.estimator.state import Key, Values, differences, pose_key


class Prior(ResidualFactor):
    """One variable lies near a value. A pose's Jacobian is that at the value itself."""

    def __init__(self, key: Key, value: np.ndarray, whitening: np.ndarray, width: float | None = None) -> None:
        self.keys = (key,)
        self.value = value
        self._whitening = whitening
        self._width = width

    @classmethod
    def with_sigmas(cls, key: Key, value: np.ndarray, sigmas: np.ndarray | float) -> "Prior":
        """For a vector whose errors are independent."""
        return cls(key, value, np.eye(len(value)) / sigmas)

    @classmethod
    def with_covariance(cls, key: Key, value: np.ndarray, covariance: np.ndarray) -> "Prior":
        """For any variable."""
        return cls(key, value, whitening_of(covariance))

    def linearize(self, values: Values) -> Residual:
        error = differences(self.keys, {self.keys[0]: self.value}, values)
        return Residual(self._whitening @ error, self._whitening, self._width)


class Baseline(ResidualFactor):
    """Two poses stay as far apart as they are in `values`. This fixes the scale of a monocular camera's map."""

    def __init__(self, first: int, second: int, values: Values, sigma: float) -> None:
        self.keys = (pose_key(first), pose_key(second))
        self._length = float(np.linalg.norm(values[self.keys[1]][:3, 3] - values[self.keys[0]][:3, 3]))
        self._sigma = sigma

    def linearize(self, values: Values) -> Residual:
        first, second = (values[key] for key in self.keys)
        offset = second[:3, 3] - first[:3, 3]
        length = np.linalg.norm(offset)
        direction = offset / (length + 1e-15)
        jacobian = np.zeros((1, 12))
        jacobian[0, :3] = -direction @ first[:3, :3]
        jacobian[0, 6:9] = direction @ second[:3, :3]
        return Residual(np.array([length - self._length]) / self._sigma, jacobian / self._sigma)
