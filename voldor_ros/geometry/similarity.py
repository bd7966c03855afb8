"""Similarities: 4x4 matrices whose rotation is multiplied by their scale."""

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.geometry.lie import rigid


def similarity(pose: np.ndarray, scale: float) -> np.ndarray:
    """The rigid pose, of something whose own unit is `scale` long."""
    return pose @ np.diag([scale, scale, scale, 1.0])


def scaling_about(centre: np.ndarray, factor: float) -> np.ndarray:
    """The similarity that scales the world about a point."""
    return similarity(rigid(np.eye(3), (1 - factor) * centre), factor)


def rescaled_pose(pose: np.ndarray, scale_correction: np.ndarray) -> np.ndarray:
    """A pose, rigid or not, in a world that was rescaled by a similarity.

    Its own scale has changed with the world's.
    """
    return similarity(scale_correction @ pose, 1 / scale_of(scale_correction))


def scale_of(matrix: np.ndarray) -> float:
    """The similarity's scale."""
    return float(np.linalg.norm(matrix[:3, 0]))


def rigid_part(matrix: np.ndarray) -> np.ndarray:
    """One similarity (4, 4) or many (N, 4, 4), without the scale."""
    pose = matrix.copy()
    pose[..., :3, :3] /= np.linalg.norm(matrix[..., :3, :1], axis=-2, keepdims=True)
    return pose


def translation_between(first: np.ndarray, second: np.ndarray) -> float:
    """Of two poses, rigid or not."""
    return float(np.linalg.norm(first[:3, 3] - second[:3, 3]))


def angle_between(first: np.ndarray, second: np.ndarray) -> float:
    """Of two poses, rigid or not, in radians."""
    return float(Rotation.from_matrix(rigid_part(first)[:3, :3].T @ rigid_part(second)[:3, :3]).magnitude())
