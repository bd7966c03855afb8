"""A Kalman filter on the camera's twist, in its own frame, under constant velocity."""

import numpy as np

from voldor_ros.geometry.lie import per_axis, se3_exp, se3_log

# How fast the velocity wanders, per second and root second: in scene depths, and in radians. Hand-held cameras set
# both. They are large beside the measurements' noise, so the filter lags only where vision is poor.
WANDER = per_axis(0.5, 1.5)
UNKNOWN_VARIANCE = 1e4  # So large that the first step is taken as it is measured.
_MAX_EXTRAPOLATION = 3.0  # A gap of more frame periods than this says little about the motion.


class TwistFilter:
    """Smooths the measured steps, to predict the next."""

    def __init__(self) -> None:
        self.twist = np.zeros(6)
        self.covariance = np.eye(6) * UNKNOWN_VARIANCE
        self.staleness = np.zeros((6, 6))
        """How far the velocity may have wandered from its mean over the last step, if that spanned a gap."""
        self._period = 0.0
        self._before = (self.twist, self.covariance, self._period)

    def predict(self, elapsed: float) -> np.ndarray:
        """last_from_next after so many seconds."""
        return se3_exp(self.twist * min(elapsed, _MAX_EXTRAPOLATION * self._period))

    def update(self, last_from_next: np.ndarray, covariance: np.ndarray, elapsed: float, scene_depth: float) -> None:
        """Take in a measured step and its (6, 6) covariance."""
        wander = WANDER * per_axis(scene_depth, 1.0)
        self._before = (self.twist, self.covariance, self._period)
        gap = max(0.0, elapsed - _MAX_EXTRAPOLATION * self._period) if self._period else 0.0
        self.staleness = np.diag(wander**2 * gap)
        prior = self.covariance + np.diag(wander**2 * elapsed)
        noise = covariance / elapsed**2
        gain = np.linalg.solve(prior + noise, prior).T
        self.twist = self.twist + gain @ (se3_log(last_from_next) / elapsed - self.twist)
        posterior = gain @ noise  # Equals (I - K) P, without its cancellation.
        self.covariance = 0.5 * (posterior + posterior.T)
        self._period = elapsed

    def undo(self) -> None:
        """Forget the last step."""
        self.twist, self.covariance, self._period = self._before

    def rescale(self, factor: float) -> None:
        """The world has become `factor` times as large."""
        stretch = per_axis(factor, 1.0)
        self.twist = self.twist * stretch
        self.covariance = self.covariance * np.outer(stretch, stretch)
