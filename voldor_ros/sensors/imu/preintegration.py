"""An IMU's readings between two times, as one relative motion (Forster, Carlone, Dellaert and Scaramuzza).

Readings and biases are angular rates, then accelerations. Errors are of the position, the rotation and the velocity.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.geometry.lie import skew


class Preintegrated(NamedTuple):
    """The motion without gravity and without the starting velocity, along the axes at its start."""

    duration: float
    position: np.ndarray
    rotation: np.ndarray
    velocity: np.ndarray
    covariance: np.ndarray
    """(9, 9); the rotation's error is on the right."""
    bias: np.ndarray
    """(6,) that was taken off the readings."""
    by_bias: np.ndarray
    """(9, 6) derivative."""


def preintegrate(durations: np.ndarray, readings: np.ndarray, densities: np.ndarray, bias: np.ndarray) -> Preintegrated:
    """By the midpoint rule, over pieces (N,) with readings (N, 6) whose white noise has the densities (N, 6)."""
    impulses = (readings - bias) * durations[:, None]
    rotation = np.eye(3)
    at_middles = np.empty((len(durations), 3, 3))
    for index, half_rotation in enumerate(Rotation.from_rotvec(0.5 * impulses[:, :3]).as_matrix()):
        at_middles[index] = rotation @ half_rotation
        rotation = at_middles[index] @ half_rotation
    remaining = _from_middle_on(durations)
    velocities = (at_middles @ impulses[:, 3:, None])[..., 0]
    positions = velocities * remaining[:, None]

    # What a small error of rotation or velocity in each piece does to the end. A rotation swings all that follows it.
    effects = np.zeros((len(durations), 9, 6))
    effects[:, :3, :3] = -skew(_from_middle_on(positions)) @ at_middles
    effects[:, 3:6, :3] = rotation.T @ at_middles
    effects[:, 6:, :3] = -skew(_from_middle_on(velocities)) @ at_middles
    effects[:, :3, 3:] = remaining[:, None, None] * at_middles
    effects[:, 6:, 3:] = at_middles
    spread = np.hstack(effects * (densities * np.sqrt(durations)[:, None])[:, None])
    covariance = spread @ spread.T
    covariance[:3, :3] += np.eye(3) * (densities[:, 3:].mean(axis=1) ** 2 @ durations**3) / 12  # Within each piece.
    return Preintegrated(
        duration=float(durations.sum()),
        position=positions.sum(axis=0),
        rotation=rotation,
        velocity=velocities.sum(axis=0),
        covariance=covariance,
        bias=bias,
        by_bias=-np.tensordot(durations, effects, 1),
    )


def _from_middle_on(pieces: np.ndarray) -> np.ndarray:
    """For each piece, half of itself and all of the later ones."""
    return np.cumsum(pieces[::-1], axis=0)[::-1] - 0.5 * pieces
