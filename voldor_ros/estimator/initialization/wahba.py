"""The rotation between two sets of vectors (Wahba's problem), and how well they fix it."""

import numpy as np


def best_rotation(correlation: np.ndarray) -> np.ndarray:
    """R (..., 3, 3) with the least Σ w |y - R x|², from Σ w y xᵀ."""
    left, _, right = np.linalg.svd(correlation)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def rotation_information(correlation: np.ndarray) -> np.ndarray:
    """(3, 3) of a small rotation on R's left, from Σ w y (R x)ᵀ. Noise on one side alone adds nothing to it."""
    return np.trace(correlation) * np.eye(3) - 0.5 * (correlation + correlation.T)
