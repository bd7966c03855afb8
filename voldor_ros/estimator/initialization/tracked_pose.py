"""The poses from which the IMU is initialized."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import per_axis, scaled


class TrackedPose(NamedTuple):
    """One frame's pose, as the other sensors have found it."""

    stamp: float
    world_from_view: np.ndarray
    covariance: np.ndarray
    """(6, 6) of the step to it, in its own frame."""
    has_position: bool
    """False while a monocular camera can tell only its rotation."""

    def corrected(self, old_from_world: np.ndarray, world_from_new: np.ndarray, factor: float) -> "TrackedPose":
        """After a keyframe has moved from an old pose to a new one, and the map was rescaled around it by a factor."""
        stretch = per_axis(factor, 1.0)
        return self._replace(
            world_from_view=world_from_new @ scaled(old_from_world @ self.world_from_view, factor),
            covariance=self.covariance * np.outer(stretch, stretch),
        )


def spaced(poses: Sequence[TrackedPose], spacing: float) -> list[TrackedPose]:
    """The newest, and earlier ones that lie at least so many seconds apart; oldest first."""
    kept = list(poses[-1:])
    for pose in reversed(poses):
        if kept[-1].stamp - pose.stamp >= spacing:
            kept.append(pose)
    return kept[::-1]
