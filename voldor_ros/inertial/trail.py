"""The poses that vision has found, as the IMU and the wheels are compared with them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import per_axis

Moved = Callable[[np.ndarray], np.ndarray]
"""Takes a pose into a world that has changed."""


class Drift(NamedTuple):
    """How far the map may have drifted since the last frame, as standard deviations."""

    position: float = 0.0
    turn: float = 0.0
    unit: float = 0.0
    """As a share."""


class Fix(NamedTuple):
    """One frame, as vision has placed it."""

    number: int
    stamp: float
    world_from_view: np.ndarray
    covariance: np.ndarray
    """(6, 6) of the step to it, in its own frame."""
    scene_depth: float
    drift: Drift = Drift()
    has_position: bool = True
    """False while one camera can tell only how it turns."""
    is_keyframe: bool = False
    starts_map: bool = False

    def moved(self, moved: Moved, growth: float) -> "Fix":
        """In a world that has changed."""
        stretch = per_axis(growth, 1.0)
        return self._replace(
            world_from_view=moved(self.world_from_view),
            covariance=self.covariance * np.outer(stretch, stretch),
            scene_depth=self.scene_depth * growth,
            drift=self.drift._replace(position=self.drift.position * growth),
        )


def spaced(fixes: Sequence[Fix], spacing: float) -> list[Fix]:
    """The newest, and earlier ones that lie at least so many seconds apart; oldest first."""
    kept = list(fixes[-1:])
    for fix in reversed(fixes):
        if kept[-1].stamp - fix.stamp >= spacing:
            kept.append(fix)
    return kept[::-1]
