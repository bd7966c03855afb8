"""Similarities: 4x4 matrices whose rotation is multiplied by their scale."""

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.geometry.lie import rigid


def similarity(pose: np.ndarray, scale: float) -> np.ndarray:
    """The rigid pose, of something whose own unit is `scale` long."""
    return pose @ np.diag([scale, scale, scale, 1.0])


def scale_of(matrix: np.ndarray) -> float:
    """The similarity's scale."""
    return float(np.linalg.norm(matrix[:3, 0]))


def rigid_part(matrix: np.ndarray) -> np.ndarray:
    """The similarity without its scale."""
    return rigid(matrix[:3, :3] / scale_of(matrix), matrix[:3, 3])


def distance_between(first: np.ndarray, second: np.ndarray) -> float:
    """Of two poses, rigid or not."""
    return float(np.linalg.norm(first[:3, 3] - second[:3, 3]))


def angle_between(first: np.ndarray, second: np.ndarray) -> float:
    """Of two poses, rigid or not, in radians."""
    return float(Rotation.from_matrix(rigid_part(first)[:3, :3].T @ rigid_part(second)[:3, :3]).magnitude())
