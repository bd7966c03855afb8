"""True poses, at any time that they cover. Nothing in the estimator imports this."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

_MAX_GAP = 0.25  # Seconds between true poses that may be interpolated. Over more, the motion is unknown.
_SAME_STAMP = 2e-3  # Seconds. A pose this near counts even beside a gap: files round their stamps.


@dataclass(frozen=True, eq=False)
class Trajectory:
    """world_from_camera, kept as compactly as a file has it, for there may be millions."""

    stamps: np.ndarray
    """(N,) seconds."""
    positions: np.ndarray
    """(N, 3)."""
    quaternions: np.ndarray
    """(N, 4) x, y, z and w."""

    @classmethod
    def of(cls, stamps: np.ndarray, poses: np.ndarray) -> "Trajectory":
        """A trajectory from matrices (N, 4, 4)."""
        return cls(stamps, poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat())

    def at(self, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the stamps the trajectory covers, and its interpolated poses at those."""
        own, rows = self._in_order
        if len(own) < 2:
            return np.zeros(len(stamps), bool), np.zeros((0, 4, 4))
        after = np.clip(np.searchsorted(own, stamps), 1, len(own) - 1)
        since = stamps - own[after - 1]
        until = own[after] - stamps
        between = (since >= 0) & (until >= 0) & (since + until <= _MAX_GAP)
        covered = between | (np.minimum(np.abs(since), np.abs(until)) < _SAME_STAMP)
        if not covered.any():
            return covered, np.zeros((0, 4, 4))
        first, second = rows[after[covered] - 1], rows[after[covered]]
        fraction = np.clip(since / (since + until), 0.0, 1.0)[covered, None]
        start = Rotation.from_quat(self.quaternions[first])
        rotation_vector = (start.inv() * Rotation.from_quat(self.quaternions[second])).as_rotvec()
        positions = (1 - fraction) * self.positions[first] + fraction * self.positions[second]
        return covered, pose_matrices(positions, (start * Rotation.from_rotvec(fraction * rotation_vector)).as_matrix())

    @cached_property
    def _in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The stamps without repeats, and the row of each."""
        return np.unique(self.stamps, return_index=True)


def pose_matrices(positions: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Poses (N, 4, 4) from positions (N, 3) and rotations (N, 3, 3)."""
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3] = rotations
    poses[:, :3, 3] = positions
    return poses
