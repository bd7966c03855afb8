"""What two views of the same points tell without any depth. Rays are (N, 3) with z = 1."""

import numpy as np

from voldor_ros.geometry.lie import rigid


def fit_rotation(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pure rotation second_from_first that best explains the rays, and each one's remaining angle."""
    first = first / np.linalg.norm(first, axis=1, keepdims=True)
    second = second / np.linalg.norm(second, axis=1, keepdims=True)
    weight = np.ones(len(first))
    for _ in range(6):
        left, _, right = np.linalg.svd((second * weight[:, None]).T @ first)
        rotation = left @ np.diag([1.0, 1.0, np.linalg.det(left @ right)]) @ right
        angle = np.linalg.norm(first @ rotation.T - second, axis=1)
        weight = 1.0 / (1.0 + (angle / (np.median(angle) + 1e-9)) ** 2) ** 2
    return rigid(rotation), angle


def triangulate(second_from_first: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Inverse depth in the first view: the least-squares d in second ∥ R first + d t. Negative behind the camera."""
    rotated = first @ second_from_first[:3, :3].T
    t = second_from_first[:3, 3]
    x, y = second[..., 0], second[..., 1]
    along_x, along_y = t[0] - x * t[2], t[1] - y * t[2]
    gap_x = x * rotated[..., 2] - rotated[..., 0]
    gap_y = y * rotated[..., 2] - rotated[..., 1]
    return (along_x * gap_x + along_y * gap_y) / (along_x**2 + along_y**2 + 1e-18)


def parallax(second_from_first: np.ndarray, first: np.ndarray, inverse_depth: np.ndarray) -> float:
    """The angle by which the translation alone moves the points: its upper quartile, for far ones never move."""
    rotated = first @ second_from_first[:3, :3].T
    moved = rotated + inverse_depth[:, None] * second_from_first[:3, 3]
    squared_cosines = _dot(rotated, moved) ** 2 / (_dot(rotated, rotated) * _dot(moved, moved))
    quartile = len(first) // 4
    return float(np.sqrt(np.maximum(0.0, 1.0 - np.partition(squared_cosines, quartile)[quartile])))


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", one, other)
