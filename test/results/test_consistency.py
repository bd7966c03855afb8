import numpy as np
import pytest

from test.support import angle, drive, pose
from voldor_ros.geometry.lie import invert, se3_exp, se3_log
from voldor_ros.results.metrics.consistency import false_seconds, false_steps, nees, twist_mismatch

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


@pytest.mark.parametrize(("sigma", "found"), [(1e-3, [1.0, 2.0]), (1e-2, []), (99.0, [])])
def test_a_second_is_false_though_each_of_its_steps_is_too_short_to_be(sigma, found):
    poses = TRUTH.copy()
    poses[:, 0, 3] += 0.02 * np.clip(np.arange(40) - 10, 0, 20)
    covariances = np.tile(sigma**2 * np.eye(6), (40, 1, 1))
    assert not false_steps(poses, covariances, TRUTH, fit_scale=False).any()
    assert false_seconds(np.arange(40) / 10, poses, covariances, TRUTH).false_at == found


@pytest.mark.parametrize("inflation", [1.0, 4.0])
def test_right_covariances_have_a_nees_of_six_and_a_sharpness_near_one(inflation):
    random, sigmas = np.random.default_rng(0), np.array([3e-3, 1e-3, 2e-3, 1e-5, 2e-5, 3e-5])
    truth = np.array([pose(z=0.1 * index, yaw=0.01 * index) for index in range(1000)])
    poses = [truth[0]]
    for step, true_pose in zip(invert(truth[:-1]) @ truth[1:], truth[1:], strict=True):
        error = random.normal(0, sigmas).reshape(2, 3) @ (poses[-1] @ step)[:3, :3]
        poses.append(poses[-1] @ step @ se3_exp(error.ravel()))
        assert angle(poses[-1], true_pose) < 0.01
    covariances = np.tile(np.diag((inflation * sigmas) ** 2), (1000, 1, 1))
    assert nees(np.array(poses), covariances, truth).mean() == pytest.approx(6 / inflation**2, rel=0.1)
    sharpness = false_seconds(np.arange(1000) / 10, np.array(poses), covariances, truth).sharpness
    assert sharpness == pytest.approx(1.1 / inflation, rel=0.25)
