"""Whether a run's claims hold: its steps and its seconds against the truth, and its twist against its own poses."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from voldor_ros.geometry.lie import invert, se3_exp, so3_log

_DEVIATIONS = 10.0  # Reported standard deviations. No honest error is this large.
_LARGE_ROTATION = np.radians(3.0)  # A smaller error does a robot little harm, however sure it was.
_LARGE_SHIFT = 0.05  # Metres: the same for the position.
_LARGE_FRACTION = 0.5  # Of the true step, which the error must pass too.
_NEIGHBOURS = 21  # Steps to which a monocular camera's scale is fitted, so that its slow drift does not count.
_SPAN = 1.0  # Seconds over which the twist is integrated, and over which a slow robot's error shows.
_SECOND_DEVIATIONS = 3.0  # Times the sum of its steps' standard deviations, which holds however they are correlated.
_SECOND_ROTATION = np.radians(2.0)  # A second's error is large from this angle,
_SECOND_SHIFT = 0.1  # or from these metres
_SECOND_FRACTION = 0.05  # and this fraction of its true length.
_LOST_SIGMA = 90.0  # A step with a larger standard deviation says that it is lost.
_TWIST_FRACTION = 0.05  # Of the distance, by which the integral may miss the pose.
_TWIST_FLOOR = 0.01  # Metres by which it may always miss.


class Seconds(NamedTuple):
    """What the seconds of a run in metres show."""

    false_at: list[float]
    """The times at which those begin that are far off, and outside their covariances."""
    sharpness: float
    """The median error over its standard deviation: near 1 if the covariance is right, near 0 if it is inflated."""


def _largest_sigmas(covariances: np.ndarray) -> np.ndarray:
    """The largest standard deviations (N, 2) of the translation and of the rotation."""
    return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).reshape(-1, 2, 3).max(axis=2))


def false_seconds(times: np.ndarray, poses: np.ndarray, covariances: np.ndarray, truth: np.ndarray) -> Seconds:
    """Score each second of poses (N, 4, 4) by its steps' covariances (N, 6, 6), unless a frame is lost."""
    sigmas = _largest_sigmas(covariances)
    false_at = []
    ratios = []
    for first, last in itertools.pairwise(np.unique(np.searchsorted(times, np.arange(times[0], times[-1], _SPAN)))):
        own = sigmas[first + 1 : last + 1]
        if own[:, 0].max() > _LOST_SIGMA:
            continue
        true_motion = invert(truth[first]) @ truth[last]
        error = invert(true_motion) @ invert(poses[first]) @ poses[last]
        errors = np.linalg.norm([error[:3, 3], so3_log(error[:3, :3])], axis=1)
        large = (max(_SECOND_SHIFT, _SECOND_FRACTION * float(np.linalg.norm(true_motion[:3, 3]))), _SECOND_ROTATION)
        if (errors > np.maximum(_SECOND_DEVIATIONS * own.sum(axis=0), large)).any():
            false_at.append(float(times[first]))
        ratios.append(errors[0] / np.linalg.norm(own[:, 0]))
    return Seconds(false_at, float(np.median(ratios)) if ratios else np.nan)


def nees(poses: np.ndarray, covariances: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(N - 1,) each step's normalized estimation error squared. Its mean is 6 if the covariances are right."""
    steps = invert(poses[:-1]) @ poses[1:]
    errors = invert(invert(truth[:-1]) @ truth[1:]) @ steps
    local = np.stack([errors[:, :3, 3], Rotation.from_matrix(errors[:, :3, :3]).as_rotvec()], axis=1)
    along_world = (local @ poses[1:, :3, :3].transpose(0, 2, 1)).reshape(-1, 6, 1)
    return (along_world * np.linalg.solve(covariances[1:], along_world)).sum(axis=(1, 2))


def false_steps(poses: np.ndarray, covariances: np.ndarray, truth: np.ndarray, fit_scale: bool) -> np.ndarray:
    """(N - 1,) which steps between poses (N, 4, 4) are grossly wrong, and far outside their covariances (N, 6, 6)."""
    steps = invert(poses[:-1]) @ poses[1:]
    true_steps = invert(truth[:-1]) @ truth[1:]
    true_lengths = np.linalg.norm(true_steps[:, :3, 3], axis=1)
    scales = np.ones(len(steps))
    if fit_scale:
        lengths = np.maximum(np.linalg.norm(steps[:, :3, 3], axis=1), 1e-9)
        scales = median_filter(true_lengths / lengths, _NEIGHBOURS, mode="mirror")
    shifts = np.linalg.norm(scales[:, None] * steps[:, :3, 3] - true_steps[:, :3, 3], axis=1)
    angles = Rotation.from_matrix(steps[:, :3, :3].transpose(0, 2, 1) @ true_steps[:, :3, :3]).magnitude()
    shift_sigmas, rotation_sigmas = _largest_sigmas(covariances[1:]).T
    is_large_shift = shifts > np.maximum(_LARGE_SHIFT, _LARGE_FRACTION * true_lengths)
    is_false_shift = is_large_shift & (shifts > _DEVIATIONS * scales * shift_sigmas)
    is_false_rotation = (angles > _LARGE_ROTATION) & (angles > _DEVIATIONS * rotation_sigmas)
    return is_false_shift | is_false_rotation


def twist_mismatch(times: np.ndarray, poses: np.ndarray, twists: np.ndarray, metres_per_unit: float = 1.0) -> float:
    """The worst miss of the poses by the twists (N, 6), integrated over a second, as a fraction of what is allowed."""
    periods = np.diff(times)
    steps = [se3_exp(twist * period) for twist, period in zip(twists[1:], periods, strict=True)]
    lengths = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)
    seconds = ((times[:-1] - times[0]) // _SPAN).astype(int)
    worst = 0.0
    for second in np.unique(seconds):
        inside = np.flatnonzero(seconds == second)
        reached = poses[inside[0]]
        for index in inside:
            reached = reached @ steps[index]
        miss = float(np.linalg.norm(reached[:3, 3] - poses[inside[-1] + 1, :3, 3]))
        allowed = max(_TWIST_FRACTION * lengths[inside].sum(), _TWIST_FLOOR / metres_per_unit)
        worst = max(worst, miss / allowed)
    return worst
