import numpy as np
import pytest

from test.support import drive, pose
from voldor_ros.geometry.lie import invert, se3_log
from voldor_ros.results.honesty import false_steps, twist_mismatch

TRUTH = drive(40)


def with_wrong_step(error):
    poses = TRUTH.copy()
    poses[20:] = TRUTH[20] @ error @ invert(TRUTH[20]) @ TRUTH[20:]
    return poses


@pytest.mark.parametrize(
    ("error", "sigma", "found"),
    [(pose(x=0.2), 1e-3, [19]), (pose(yaw=0.1), 1e-3, [19]), (pose(x=0.2), 0.05, []), (pose(x=0.04), 1e-3, [])],
)
@pytest.mark.parametrize("unit", [1.0, 7.0])
def test_a_step_is_false_if_it_is_both_far_off_and_sure(error, sigma, found, unit):
    poses = with_wrong_step(error)
    poses[:, :3, 3] /= unit
    covariances = np.tile(np.diag([(sigma / unit) ** 2] * 3 + [sigma**2] * 3), (40, 1, 1))
    assert np.flatnonzero(false_steps(poses, covariances, TRUTH, fit_scale=unit != 1)).tolist() == found


def test_a_jump_that_the_twist_does_not_know_of_is_found():
    times = np.arange(40) / 10
    twists = np.array([np.zeros(6), *(10 * se3_log(step) for step in invert(TRUTH[:-1]) @ TRUTH[1:])])
    assert twist_mismatch(times, TRUTH, twists) < 1e-6
    assert twist_mismatch(times, with_wrong_step(pose(x=0.2)), twists) > 2
