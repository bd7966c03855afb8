"""A Kalman filter on the camera's twist, in its own frame, under constant velocity."""

import numpy as np

from voldor_ros.geometry.lie import per_axis, se3_exp, se3_log

# How fast the velocity wanders, per second and root second: in scene depths, and in radians. Hand-held cameras set
# both. They are large beside the measurements' noise, so the filter lags only where vision is poor.
_WANDER = per_axis(0.5, 1.5)
_UNKNOWN_VARIANCE = 1e4  # So large that the first step is taken as it is measured.
_MAX_EXTRAPOLATION = 3.0  # A gap of more frame periods than this says little about the motion.


class TwistFilter:
    """Smooths the measured steps into a twist, and predicts the next step."""

    def __init__(self) -> None:
        self.twist = np.zeros(6)
        self.covariance = np.eye(6) * _UNKNOWN_VARIANCE
        self._period = 0.0

    def predict(self, elapsed: float) -> np.ndarray:
        """last_from_next after so many seconds."""
        return se3_exp(self.twist * min(elapsed, _MAX_EXTRAPOLATION * self._period))

    def update(self, last_from_next: np.ndarray, covariance: np.ndarray, elapsed: float, scene_depth: float) -> None:
        """Take in a measured step and its (6, 6) covariance."""
        wander = _WANDER * per_axis(scene_depth, 1.0)
        prior = self.covariance + np.diag(wander**2 * elapsed)
        noise = covariance / elapsed**2
        gain = np.linalg.solve(prior + noise, prior).T
        self.twist = self.twist + gain @ (se3_log(last_from_next) / elapsed - self.twist)
        posterior = gain @ noise  # Equals (I - K) P, without its cancellation.
        self.covariance = 0.5 * (posterior + posterior.T)
        self._period = elapsed

    def rescale(self, factor: float) -> None:
        """The world has become `factor` times as large."""
        stretch = per_axis(factor, 1.0)
        self.twist = self.twist * stretch
        self.covariance = self.covariance * np.outer(stretch, stretch)
