"""True poses, at any time that they cover. Nothing in the estimator imports this."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

_MAX_GAP = 0.25  # Seconds between true poses that may be interpolated. Over more, the motion is unknown.
_SAME_STAMP = 2e-3  # Seconds. A pose this near counts even beside a gap: files round their stamps.


class Trajectory(NamedTuple):
    """Stamps (N,) in seconds, and world_from_camera (N, 4, 4)."""

    stamps: np.ndarray
    poses: np.ndarray

    def at(self, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the stamps the trajectory covers, and its interpolated poses at those."""
        own, rows = np.unique(self.stamps, return_index=True)
        if len(own) < 2:
            return np.zeros(len(stamps), bool), np.zeros((0, 4, 4))
        after = np.clip(np.searchsorted(own, stamps), 1, len(own) - 1)
        since = stamps - own[after - 1]
        until = own[after] - stamps
        between = (since >= 0) & (until >= 0) & (since + until <= _MAX_GAP)
        covered = between | (np.minimum(np.abs(since), np.abs(until)) < _SAME_STAMP)
        times = np.clip(stamps[covered], own[0], own[-1])
        source = self.poses[rows]
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        if len(times):
            poses[:, :3, :3] = Slerp(own, Rotation.from_matrix(source[:, :3, :3]))(times).as_matrix()
            poses[:, :3, 3] = np.transpose([np.interp(times, own, source[:, axis, 3]) for axis in range(3)])
        return covered, poses
