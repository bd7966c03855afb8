"""A pose without a guess: the mode in se(3) of many P3P hypotheses."""

import math

import numpy as np

from voldor_ros.geometry.lie import se3_exp, se3_log
from voldor_ros.geometry.p3p import solve_p3p
from voldor_ros.runtime.jit import kernel

HYPOTHESES = 2048  # With half of the points wrong, over a hundred are still made of right ones alone.
_STARTS = 48  # Hypotheses whose density is compared to pick where mean shift starts.
_SHIFTS = 20  # Steps of mean shift. It starts near the mode.
_FAILED = 1e3  # A twist that no kernel reaches.
_MIN_SUPPORT = 0.01  # Fraction of the hypotheses' weight under the kernel at the mode.


def find_pose(
    points: np.ndarray, rays: np.ndarray, rigidness: np.ndarray, bandwidth: float, random: np.random.Generator
) -> np.ndarray | None:
    """camera_from_points for points (N, 3) seen along rays (N, 3), or None if the mode has almost no support.

    Translations are divided by the points' median depth, which makes them angles like the rotations. The kernel's
    `bandwidth`, in radians, then suits a scene of any size.
    """
    depth = float(np.median(points[:, 2]))
    chosen = random.integers(len(points), size=(HYPOTHESES, 4))
    twists = np.full((HYPOTHESES, 6), _FAILED)
    _hypotheses(points / depth, rays, chosen, twists)
    weights = rigidness[chosen[:, :3]].prod(axis=1).astype(float)
    mode, support = mean_shift(twists, weights, bandwidth)
    if not support > _MIN_SUPPORT * weights.sum() or np.abs(mode).max() > _FAILED / 2:
        return None
    mode[:3] *= depth
    return se3_exp(mode)


@kernel
def _hypotheses(points: np.ndarray, rays: np.ndarray, chosen: np.ndarray, twists: np.ndarray) -> None:
    motion = np.empty((4, 4))
    for i in range(len(chosen)):
        if solve_p3p(points, rays, chosen[i], motion):
            found = se3_log(motion)
            for j in range(6):
                twists[i, j] = found[j] if abs(found[j]) < _FAILED else _FAILED


@kernel
def _shift(samples: np.ndarray, weights: np.ndarray, centre: np.ndarray, bandwidth: float, mean: np.ndarray) -> float:
    """Fill `mean` with that of the samples under a Gaussian kernel at `centre`; return their summed weight."""
    total = 1e-300
    mean[:] = 0.0
    for i in range(len(samples)):
        squared = 0.0
        for j in range(6):
            squared += (samples[i, j] - centre[j]) ** 2
        if squared < (4.0 * bandwidth) ** 2 and samples[i, 0] != _FAILED:
            weight = weights[i] * math.exp(-0.5 * squared / bandwidth**2)
            total += weight
            for j in range(6):
                mean[j] += weight * samples[i, j]
    for j in range(6):
        mean[j] /= total
    return total


@kernel
def mean_shift(samples: np.ndarray, weights: np.ndarray, bandwidth: float) -> tuple[np.ndarray, float]:
    """The densest mode of weighted samples (N, 6) in random order, and the weight under the kernel there."""
    mode = np.zeros(6)
    mean = np.zeros(6)
    support = 0.0
    for i in range(min(_STARTS, len(samples))):
        density = _shift(samples, weights, samples[i], bandwidth, mean)
        if density > support:
            support = density
            mode = mean.copy()
    for _ in range(_SHIFTS):
        support = _shift(samples, weights, mode, bandwidth, mean)
        mode, mean = mean, mode
    return mode, support
