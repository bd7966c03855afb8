"""The motion model that needs no sensor: the body's twist, in its own frame, is a random walk."""

import numpy as np

from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.geometry.lie import per_axis, se3_exp, se3_log

# How fast the velocity wanders, per second and root second: in scene depths, and in radians. Hand-held cameras set
# both. They are large beside the measurements' noise, so the model counts only where those are poor.
WANDER = per_axis(0.5, 1.5)
UNKNOWN_VARIANCE = 1e4  # So large that the first step is taken as it is measured.
_MAX_EXTRAPOLATION = 3.0  # A gap of more frame periods than this says little about the motion.


class ConstantVelocity:
    """A motion model: `predict` gives the prior of a step, and `update` takes its posterior."""

    def __init__(self) -> None:
        self.twist = np.zeros(6)
        self._covariance = np.eye(6) * UNKNOWN_VARIANCE
        self.period = 0.0
        """Seconds that the last step took."""
        self._before = (self.twist, self._covariance, self.period)

    def predict(self, elapsed: float, scene_depth: float) -> UncertainPose:
        """last_from_next after so many seconds."""
        skipped = self._skipped(elapsed)
        covariance = (self._covariance + _wander(scene_depth) * elapsed) * elapsed**2
        covariance += np.outer(self.twist, self.twist) * skipped**2
        return UncertainPose(se3_exp(self.twist * (elapsed - skipped)), covariance)

    def staleness(self, elapsed: float, scene_depth: float) -> np.ndarray:
        """(6, 6) by which the twist may have wandered from its mean over a step that spans a gap."""
        return _wander(scene_depth) * self._skipped(elapsed)

    def update(self, step: UncertainPose, elapsed: float) -> None:
        """Take in the estimate of a step."""
        self._before = (self.twist, self._covariance, self.period)
        self.twist = se3_log(step.mean) / elapsed
        self._covariance = step.covariance / elapsed**2
        self.period = elapsed

    def undo(self) -> None:
        """Forget the last step."""
        self.twist, self._covariance, self.period = self._before

    def rescale(self, factor: float) -> None:
        """The map has become `factor` times as large."""
        stretch = per_axis(factor, 1.0)
        self.twist = self.twist * stretch
        self._covariance = self._covariance * np.outer(stretch, stretch)

    def _skipped(self, elapsed: float) -> float:
        return max(0.0, elapsed - _MAX_EXTRAPOLATION * self.period) if self.period else 0.0


def _wander(scene_depth: float) -> np.ndarray:
    return np.diag((WANDER * per_axis(scene_depth, 1.0)) ** 2)
