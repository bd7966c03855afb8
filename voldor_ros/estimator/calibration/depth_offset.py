"""An offset in a sensor's inverse depth, as when a stereo rig's cameras have rotated a little against each other."""

from collections.abc import Callable

import numpy as np

from voldor_ros.estimator.factors.reprojection import Measurements
from voldor_ros.geometry import bundle

_LIMIT = 0.03  # Of the scene's typical inverse depth.
_PROBE = 0.1  # Of that limit: the step of the finite differences, and the most that the offset moves at once.
_FIRST_GAIN = 1.5  # Of one window's own step, which its fixed keyframes make too short.
_LAST_GAIN = 0.3  # The same in the end, when noise matters more than speed.
_MEMORY = 10  # Windows after which the gain has halved.
_PRIOR = 100.0  # A window whose loss a probe changes by less than this says little, as on a straight drive.


class DepthOffset:
    """The estimate of one sensor's offset. It is no variable of the sliding window, but follows its solutions."""

    def __init__(self) -> None:
        self.value = 0.0
        self._updates = 0

    def refine(self, solution: bundle.Equations, free: np.ndarray, measured: Callable[[float], Measurements]) -> None:
        """A damped Newton step, from an adjusted window's least loss at three offsets.

        `free` (C,) says which of its poses may move, and `measured` gives its measurements for an offset.
        """
        limit = _LIMIT * float(np.median(solution.inverse_depth))
        probe = _PROBE * limit
        below, loss, above = (
            bundle.least_loss(solution.poses, free, solution.inverse_depth, trial.landmarks, trial.observations)
            for trial in (measured(self.value + step) for step in (-probe, 0.0, probe))
        )
        gain = max(_LAST_GAIN, _FIRST_GAIN / (1.0 + self._updates / _MEMORY))
        step = gain * 0.5 * (below - above) / (max(0.0, below + above - 2.0 * loss) + _PRIOR)
        limit = max(limit, abs(self.value))
        self.value = float(np.clip(self.value + probe * np.clip(np.nan_to_num(step), -1.0, 1.0), -limit, limit))
        self._updates += 1
