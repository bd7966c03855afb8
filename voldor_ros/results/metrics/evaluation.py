"""Errors against ground truth. Nothing in the estimator imports this."""

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.geometry.lie import invert, rigid, scaled_about

_SEGMENTS = range(100, 900, 100)  # Metres: the lengths of KITTI's metric.
_SEGMENT_STEP = 10  # Poses between the starts of its segments.


def align(poses: np.ndarray, truth: np.ndarray, fit_scale: bool) -> tuple[np.ndarray, float]:
    """The poses moved onto the truth by Umeyama's method, and the scale that it applied."""
    source = poses[:, :3, 3]
    target = truth[:, :3, 3]
    centred = source - source.mean(axis=0)
    left, singular, right = np.linalg.svd((target - target.mean(axis=0)).T @ centred)
    signs = np.array([1.0, 1.0, np.sign(np.linalg.det(left @ right))])
    rotation = left * signs @ right
    spread = float((centred**2).sum())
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
        percent, degrees = np.mean(drifts, axis=0).tolist()
        errors |= {"drift_percent": percent, "drift_deg_per_100m": degrees}
    return errors
