"""Whether a run's claims hold: its steps against the truth, and its twist against its own poses."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from voldor_ros.geometry.lie import invert, se3_exp

_DEVIATIONS = 10.0  # Reported standard deviations. No honest error is this large.
_LARGE_TURN = np.radians(3.0)  # A smaller error does a robot little harm, however sure it was.
_LARGE_SHIFT = 0.05  # Metres: the same for the position.
_LARGE_SHARE = 0.5  # Of the true step, which the error must pass too.
_NEIGHBOURS = 21  # Steps to which one camera's scale is fitted, so that its slow drift does not count.
_SPAN = 1.0  # Seconds over which the twist is integrated.
_TWIST_SHARE = 0.05  # Of the distance, by which the integral may miss the pose.
_TWIST_FLOOR = 0.01  # Metres by which it may always miss.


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
    turns = Rotation.from_matrix(steps[:, :3, :3].transpose(0, 2, 1) @ true_steps[:, :3, :3]).magnitude()
    variances = np.diagonal(covariances[1:], axis1=1, axis2=2)
    shift_sigmas = scales * np.sqrt(variances[:, :3].max(axis=1))
    turn_sigmas = np.sqrt(variances[:, 3:].max(axis=1))
    is_large_shift = shifts > np.maximum(_LARGE_SHIFT, _LARGE_SHARE * true_lengths)
    is_false_shift = is_large_shift & (shifts > _DEVIATIONS * shift_sigmas)
    is_false_turn = (turns > _LARGE_TURN) & (turns > _DEVIATIONS * turn_sigmas)
    return is_false_shift | is_false_turn


def twist_mismatch(times: np.ndarray, poses: np.ndarray, twists: np.ndarray, metres_per_unit: float = 1.0) -> float:
    """How far the twists (N, 6), integrated over a second, miss the poses at worst; as a share of what is allowed."""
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
        allowed = max(_TWIST_SHARE * lengths[inside].sum(), _TWIST_FLOOR / metres_per_unit)
        worst = max(worst, miss / allowed)
    return worst
