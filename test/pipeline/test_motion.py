"""The reported pose and twist, without any image."""

import itertools

import numpy as np
import pytest

from test.support import distance, pose
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.geometry.lie import se3_exp, se3_log
from voldor_ros.pipeline.output.motion import Motion, Step
from voldor_ros.pipeline.per_frame.step_noise import StepNoise
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement, PoseSource

STEP = pose(z=0.1, yaw=0.01)
SURE = np.eye(6) * 1e-8


def move(motion, stamp, step=STEP, scale=1.0):
    motion.move_to(motion.pose @ step, stamp, Step(UncertainPose(step, SURE), 0.1, np.zeros((6, 6)), scale))


def travel(correction=None, scale_correction=1.0, scale_sigma=0.0, steps=20):
    """After the fifth step, a keyframe corrects the map."""
    motion = Motion()
    motion.move_to(np.eye(4), 0.0, None)
    reports = [motion.report(scale_sigma)]
    for index in range(1, steps + 1):
        move(motion, index / 10)
        if index == 5:
            motion.correct(motion.pose @ (np.eye(4) if correction is None else correction), scale_correction, 5.0)
        reports.append(motion.report(scale_sigma))
    return reports


@pytest.mark.parametrize("correction", [pose(z=0.06), pose(x=0.05, yaw=0.02), pose(z=-3.0)])
def test_a_correction_is_no_jump_and_the_twist_matches_the_pose(correction):
    for before, after in itertools.pairwise(travel(correction)):
        assert distance(before.pose, after.pose) == pytest.approx(0.1, rel=0.25)
        assert np.allclose(before.pose @ se3_exp(after.twist * 0.1), after.pose, atol=1e-9)


@pytest.mark.parametrize("correction", [pose(x=0.05, yaw=0.02), pose(z=0.7)])
def test_a_correction_is_made_up_for_in_the_end(correction):
    wanted = np.linalg.matrix_power(STEP, 5) @ correction @ np.linalg.matrix_power(STEP, 55)
    assert np.allclose(travel(correction, steps=60)[-1].pose, wanted, atol=1e-6)


def test_a_new_scale_holds_from_the_present_step_on():
    reports = travel(scale_correction=3.0)
    assert distance(reports[4].pose, reports[5].pose) == pytest.approx(0.3, rel=1e-3)
    assert distance(reports[5].pose, reports[6].pose) == pytest.approx(0.1, rel=1e-3)


def test_the_filters_scale_counts_before_a_keyframe_brings_it_into_the_map_and_only_once():
    motion = Motion()
    motion.move_to(np.eye(4), 0.0, None)
    poses = [motion.report(0.0).pose]
    for index in range(1, 6):
        move(motion, index / 10, pose(z=0.1), scale=1.1)
        if index == 5:
            motion.correct(motion.pose @ pose(z=0.01), 1.1, 5.0)
        poses.append(motion.report(0.0).pose)
    assert np.diff(np.array(poses)[:, 2, 3]) == pytest.approx([0.11] * 5)


def test_the_scales_uncertainty_lies_along_the_travel():
    sigmas = np.sqrt(np.diag(travel(scale_sigma=0.3)[-1].twist_covariance))
    assert sigmas[2] == pytest.approx(0.3, rel=0.05)
    assert sigmas[0] < 0.05


def test_the_step_over_a_gap_is_unknown_but_that_from_a_new_map_is_measured_at_any_rate():
    motion = Motion()
    motion.move_to(np.eye(4), 0.0, None)
    assert motion.report(0.0).covariance.max() < 1e-6
    motion.hold()
    move(motion, 2.0)
    assert np.diag(motion.report(0.0).covariance).min() > 0.5
    motion.hold()
    motion.move_to(motion.pose, 4.0, None)
    motion.hold()
    move(motion, 5.0)
    assert np.allclose(motion.report(0.0).pose, STEP)


def step_covariances(**tenth):
    noise = StepNoise()
    covariances = []
    for index in range(20):
        measurement = PoseMeasurement(
            np.eye(4), SURE, PoseSource.TRACKER, **{"inliers": 300} | (tenth if index == 10 else {})
        )
        noise.measure(measurement, se3_log(STEP), 10 * se3_log(STEP), 0.1, 5.0)
        covariances.append(noise.of_step)
    return np.array(covariances)


def test_a_second_hypothesis_widens_the_step_to_its_frame_and_the_step_away():
    variances = step_covariances(doubt=Doubt.AMBIGUOUS, second_hypothesis=np.array([0.5, 0, 0, 0, 0, 0]))[:, 0, 0]
    assert (np.sqrt(variances[9:13]) > 0.2).tolist() == [False, True, True, False]
    assert variances[15] > 10 * variances[9]  # The map may rest on the wrong one.


@pytest.mark.parametrize("weak", [{"inliers": 30}, {"support": 0.5}])
def test_few_inliers_or_unusually_noisy_ones_widen_the_fits_own_covariance(weak):
    variances = step_covariances(**weak)[:, 0, 0]
    assert variances[10] - variances[9] > 20 * SURE[0, 0]
