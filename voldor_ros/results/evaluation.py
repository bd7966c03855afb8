"""Errors against ground truth. Nothing in the estimator imports this."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from voldor_ros.geometry.lie import invert, rigid, scaled_about

_MAX_GAP = 0.25  # Seconds between true poses that may be interpolated.
_SAME_STAMP = 2e-3
_SEGMENTS = range(100, 900, 100)  # KITTI's lengths in metres, ...
_SEGMENT_STEP = 10  # ... starting at every tenth pose.


class Trajectory(NamedTuple):
    """Stamps (N,) in seconds, and world_from_camera (N, 4, 4)."""

    stamps: np.ndarray
    poses: np.ndarray

    def at(self, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the stamps the trajectory covers, and its interpolated poses at those."""
        own, first = np.unique(self.stamps, return_index=True)
        if len(own) < 2:
            return np.zeros(len(stamps), bool), np.zeros((0, 4, 4))
        after = np.clip(np.searchsorted(own, stamps), 1, len(own) - 1)
        since, until = stamps - own[after - 1], own[after] - stamps
        between = (since >= 0) & (until >= 0) & (since + until <= _MAX_GAP)
        covered = between | (np.minimum(np.abs(since), np.abs(until)) < _SAME_STAMP)
        times, source = np.clip(stamps[covered], own[0], own[-1]), self.poses[first]
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        if len(times):
            poses[:, :3, :3] = Slerp(own, Rotation.from_matrix(source[:, :3, :3]))(times).as_matrix()
            poses[:, :3, 3] = np.transpose([np.interp(times, own, source[:, axis, 3]) for axis in range(3)])
        return covered, poses


def align(poses: np.ndarray, truth: np.ndarray, fit_scale: bool) -> tuple[np.ndarray, float]:
    """The poses moved onto the truth by Umeyama's method, and the scale that it applied."""
    source, target = poses[:, :3, 3], truth[:, :3, 3]
    centred = source - source.mean(axis=0)
    left, singular, right = np.linalg.svd((target - target.mean(axis=0)).T @ centred)
    signs = np.array([1.0, 1.0, np.sign(np.linalg.det(left @ right))])
    rotation, spread = left * signs @ right, float((centred**2).sum())
    scale = float(singular @ signs) / spread if fit_scale and spread > 0 else 1.0
    truth_from_world = rigid(rotation, target.mean(axis=0) - scale * rotation @ source.mean(axis=0))
    return truth_from_world @ scaled_about(poses, scale, np.zeros(3)), scale


def trajectory_errors(poses: np.ndarray, truth: np.ndarray, fit_scale: bool) -> dict[str, float]:
    """ATE after alignment, and KITTI's drift where the path is at least 100 m long. Both are (N, 4, 4)."""
    poses, scale = align(poses, truth, fit_scale)
    distances = np.linalg.norm(poses[:, :3, 3] - truth[:, :3, 3], axis=1)
    errors = {"ate_m": float(np.sqrt(np.mean(distances**2))), "scale": scale}
    travelled = np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1))])
    drifts = []
    for first in range(0, len(poses), _SEGMENT_STEP):
        for length in _SEGMENTS:
            last = np.searchsorted(travelled, travelled[first] + length, side="right")
            if last < len(poses):
                error = invert(invert(poses[first]) @ poses[last]) @ invert(truth[first]) @ truth[last]
                angle = np.degrees(Rotation.from_matrix(error[:3, :3]).magnitude())
                drifts.append(np.array([np.linalg.norm(error[:3, 3]), angle]) * 100.0 / length)
    if drifts:
        errors["drift_percent"], errors["drift_deg_per_100m"] = np.mean(drifts, axis=0).tolist()
    return errors
