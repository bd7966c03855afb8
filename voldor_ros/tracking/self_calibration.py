"""Two small errors that calibrations leave, and that bundle adjustment can see.

- A radial term k: true ray = ray (1 - k r²). A few pixels of it at the edge make mono's scale drift by 20 % in 400 m.
- An offset in a sensor's inverse depth, as when a stereo rig's cameras have turned a little against each other.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from voldor_ros.geometry import bundle
from voldor_ros.geometry.camera import Camera, straightened

_RADIAL_LIMIT = 0.025  # Of k r² in the image's corner. More than this calls for a new calibration.
_OFFSET_LIMIT = 0.03  # Of the scene's typical inverse depth.
_PROBE = 0.1  # Of a limit: the step of the finite differences, and the most that a value moves at once.
_GAINS = (1.5, 0.3)  # Of one window's own step, at first and in the end. Its fixed keyframes make that step too short.
_SENSED_SHARE = 0.2  # Of the points.
_MEMORY = 10  # Windows after which the gain has halved.
_PRIOR = 1.0  # A window whose loss a probe changes by less than this says little.


@dataclass
class _Term:
    value: float = 0.0
    updates: int = 0

    def follow(self, loss: float, loss_at: Callable[[float], float], limit: float) -> None:
        """A damped Newton step, from one window's least loss at the present value and at any other."""
        probe, limit = _PROBE * limit, max(limit, abs(self.value))
        below, above = loss_at(self.value - probe), loss_at(self.value + probe)
        gain = max(_GAINS[1], _GAINS[0] / (1.0 + self.updates / _MEMORY))
        step = gain * 0.5 * (below - above) / (max(0.0, below + above - 2.0 * loss) + _PRIOR)
        self.value = float(np.clip(self.value + probe * np.clip(np.nan_to_num(step), -1.0, 1.0), -limit, limit))
        self.updates += 1


Problem = tuple[bundle.Points, bundle.Observations]


class SelfCalibration:
    """Both start at zero."""

    def __init__(self, camera: Camera) -> None:
        self.radial, self.offset = _Term(), _Term()
        self._radial_limit = _RADIAL_LIMIT / (((camera.width / camera.fx) ** 2 + (camera.height / camera.fy) ** 2) / 4)

    def corrected(self, problem: Problem, sensed: np.ndarray) -> Problem:
        """The problem without the two errors. `sensed` (M,) says which points' priors are a sensor's."""
        return _corrected(problem, sensed, self.radial.value, self.offset.value)

    def refine(self, solution: bundle.Solution, free: np.ndarray, problem: Problem, sensed: np.ndarray) -> None:
        """Learn from an adjusted window. A sensor holds the scale, and its depth would bias the radial term."""

        def loss_at(k: float, offset: float) -> float:
            return bundle.least_loss(
                solution.poses, free, solution.inverse_depth, *_corrected(problem, sensed, k, offset)
            )

        k, offset = self.radial.value, self.offset.value
        if sensed.mean() > _SENSED_SHARE:
            limit = _OFFSET_LIMIT * float(np.median(solution.inverse_depth))
            self.offset.follow(loss_at(k, offset), lambda value: loss_at(k, value), limit)
        else:
            self.radial.follow(loss_at(k, offset), lambda value: loss_at(value, offset), self._radial_limit)


def _corrected(problem: Problem, sensed: np.ndarray, k: float, offset: float) -> Problem:
    """The weights still measure errors in the image: else shrinking the rays would pay."""
    points, seen = problem
    x, y, weight = seen.measured[:, 0], seen.measured[:, 1], seen.weight.copy()
    even = 1.0 + k * (x * x + y * y)
    for row in range(2):
        a, b = seen.weight[:, row, 0], seen.weight[:, row, 1]
        outward = 2.0 * k * (a * x + b * y)
        weight[:, row, 0], weight[:, row, 1] = even * a + outward * x, even * b + outward * y
    measured = straightened(seen.measured, k)
    measured[:, 2] += offset
    points = points._replace(ray=straightened(points.ray, k), prior=points.prior + offset * sensed)
    return points, seen._replace(measured=measured, weight=weight)
