"""Two small errors that calibrations leave, and that bundle adjustment can see.

- A radial term k: true ray = ray (1 - k r²). A few pixels of it at the edge make mono's scale drift by 20 % in 400 m.
- An offset in a sensor's inverse depth, as when a stereo rig's cameras have turned a little against each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry import bundle
from voldor_ros.geometry.camera import Camera, straightened

_RADIAL_LIMIT = 0.025  # Of k r² in the image's corner. More than this calls for a new calibration.
_OFFSET_LIMIT = 0.03  # Of the scene's typical inverse depth.
_PROBE = 0.1  # Of a limit: the step of the finite differences, and the most that a value moves at once.
_FIRST_GAIN = 1.5  # Of one window's own step, which its fixed keyframes make too short.
_LAST_GAIN = 0.3  # The same in the end, when noise matters more than speed.
_SENSED_SHARE = 0.2  # Of the points. With more, a sensor holds the scale.
_MEMORY = 10  # Windows after which the gain has halved.
_PRIOR = 1.0  # A window whose loss a probe changes by less than this says little.


@dataclass
class _Term:
    value: float = 0.0
    updates: int = 0

    def follow(self, loss: float, loss_at: Callable[[float], float], limit: float) -> None:
        """A damped Newton step, from one window's least loss at the present value and at any other."""
        probe = _PROBE * limit
        limit = max(limit, abs(self.value))
        below = loss_at(self.value - probe)
        above = loss_at(self.value + probe)
        gain = max(_LAST_GAIN, _FIRST_GAIN / (1.0 + self.updates / _MEMORY))
        step = gain * 0.5 * (below - above) / (max(0.0, below + above - 2.0 * loss) + _PRIOR)
        self.value = float(np.clip(self.value + probe * np.clip(np.nan_to_num(step), -1.0, 1.0), -limit, limit))
        self.updates += 1


class Problem(NamedTuple):
    """One window's measurements."""

    points: bundle.Points
    seen: bundle.Observations
    is_sensed: np.ndarray
    """(M,) whether a point's prior is a sensor's."""


class SelfCalibration:
    """Both start at zero."""

    def __init__(self, camera: Camera) -> None:
        self.radial = _Term()
        self.offset = _Term()
        corner_radius_squared = ((camera.width / camera.fx) ** 2 + (camera.height / camera.fy) ** 2) / 4
        self._radial_limit = _RADIAL_LIMIT / corner_radius_squared

    def corrected(self, problem: Problem) -> Problem:
        """The problem without the two errors."""
        return _corrected(problem, self.radial.value, self.offset.value)

    def refine(self, solution: bundle.Equations, free: np.ndarray, problem: Problem) -> None:
        """Learn from an adjusted window. A sensor holds the scale, and its depth would bias the radial term."""

        def loss_at(k: float, offset: float) -> float:
            trial = _corrected(problem, k, offset)
            return bundle.least_loss(solution.poses, free, solution.inverse_depth, trial.points, trial.seen)

        k = self.radial.value
        offset = self.offset.value
        if problem.is_sensed.mean() > _SENSED_SHARE:
            limit = _OFFSET_LIMIT * float(np.median(solution.inverse_depth))
            self.offset.follow(loss_at(k, offset), lambda value: loss_at(k, value), limit)
        else:
            self.radial.follow(loss_at(k, offset), lambda value: loss_at(value, offset), self._radial_limit)


def _corrected(problem: Problem, k: float, offset: float) -> Problem:
    """The weights still measure errors in the image: else shrinking the rays would pay."""
    points, seen, is_sensed = problem
    x = seen.measured[:, 0]
    y = seen.measured[:, 1]
    weight = seen.weight.copy()
    even = 1.0 + k * (x * x + y * y)
    for row in range(2):
        a, b = seen.weight[:, row, 0], seen.weight[:, row, 1]
        outward = 2.0 * k * (a * x + b * y)
        weight[:, row, 0] = even * a + outward * x
        weight[:, row, 1] = even * b + outward * y
    measured = straightened(seen.measured, k)
    measured[:, 2] += offset
    points = points._replace(ray=straightened(points.ray, k), prior=points.prior + np.where(is_sensed, offset, 0.0))
    return Problem(points, seen._replace(measured=measured, weight=weight), is_sensed)
