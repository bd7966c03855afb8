"""The reported pose and twist, without any image."""

import itertools

import numpy as np
import pytest

from test.support import distance, pose
from voldor_ros.geometry.lie import se3_exp
from voldor_ros.geometry.placement import Doubt, PlacedBy, Placement
from voldor_ros.tracking.motion import Motion

STEP = pose(z=0.1, yaw=0.01)


def travel(correction=None, growth=1.0, scale_sigma=0.0, tenth=STEP, **placed):
    """Twenty steps. After the fifth a keyframe corrects the map, and the tenth is placed with the given fields."""
    motion = Motion()
    motion.start_at(np.eye(4), 0.0)
    reports = [motion.report(scale_sigma)]
    for index in range(1, 21):
        step, fields = (tenth, placed) if index == 10 else (STEP, {})
        placement = Placement(motion.pose @ step, np.eye(6) * 1e-8, PlacedBy.TRACKER, **fields)
        motion.move_to(placement, index / 10)
        if index == 5:
            motion.correct(motion.pose, motion.pose @ (np.eye(4) if correction is None else correction), growth, 5.0)
        reports.append(motion.report(scale_sigma))
    return reports


@pytest.mark.parametrize("correction", [pose(z=0.06), pose(x=0.05, yaw=0.02), pose(z=-3.0)])
def test_a_correction_is_no_jump_and_the_twist_tells_the_same_story(correction):
    for before, after in itertools.pairwise(travel(correction)):
        assert distance(before.pose, after.pose) == pytest.approx(0.1, rel=0.25)
        assert np.allclose(before.pose @ se3_exp(after.twist * 0.1), after.pose, atol=1e-9)


def test_a_small_correction_is_made_up_for_in_the_end():
    correction = pose(x=0.05, yaw=0.02)
    wanted = np.linalg.matrix_power(STEP, 5) @ correction @ np.linalg.matrix_power(STEP, 15)
    assert np.allclose(travel(correction)[-1].pose, wanted, atol=1e-6)


def test_a_new_scale_holds_from_the_present_step_on():
    reports = travel(growth=3.0)
    assert distance(reports[4].pose, reports[5].pose) == pytest.approx(0.3, rel=1e-3)
    assert distance(reports[5].pose, reports[6].pose) == pytest.approx(0.1, rel=1e-3)


def test_the_scales_uncertainty_lies_along_the_travel():
    sigmas = np.sqrt(np.diag(travel(scale_sigma=0.3)[-1].twist_covariance))
    assert sigmas[2] == pytest.approx(0.3, rel=0.05)
    assert sigmas[0] < 0.05


@pytest.mark.parametrize(("doubt", "length"), [(Doubt.UNCONFIRMED, 0.11), (Doubt.NONE, 0.6)])
def test_a_sudden_long_step_is_reported_only_if_it_is_sure(doubt, length):
    reports = travel(tenth=pose(z=0.6), doubt=doubt)
    assert distance(reports[9].pose, reports[10].pose) == pytest.approx(length, abs=0.01)


@pytest.mark.parametrize(("is_reckoned", "loss"), [(False, 0.11), (True, 1e-6)])
def test_a_long_doubt_loses_little_of_a_brisk_start(is_reckoned, loss):
    motion = Motion()
    motion.start_at(np.eye(4), 0.0)
    motion.report(0.0)
    for index in range(1, 41):
        step = pose(z=0.05 if index > 5 else 0.0)
        placement = Placement(motion.pose @ step, np.eye(6) * 1e-8, PlacedBy.TRACKER, doubt=Doubt.UNCONFIRMED)
        motion.move_to(placement, index / 20, reckoned_length=step[2, 3] if is_reckoned else 0.0)
        reported = motion.report(0.0)
    assert distance(reported.pose, motion.pose) < loss


def test_a_rival_widens_the_step_to_its_frame_and_the_step_away():
    reports = travel(doubt=Doubt.AMBIGUOUS, rival=np.array([0.5, 0, 0, 0, 0, 0]))
    assert [bool(np.sqrt(each.covariance[0, 0]) > 0.2) for each in reports[9:13]] == [False, True, True, False]
    assert reports[15].covariance[0, 0] > 10 * reports[9].covariance[0, 0]  # The map may rest on the wrong one.


def test_the_step_over_a_gap_is_unknown_but_that_from_a_new_map_is_measured_at_any_rate():
    motion = Motion()
    motion.start_at(np.eye(4), 0.0)
    assert motion.report(0.0).covariance.max() < 1e-6
    motion.hold()
    motion.move_to(Placement(STEP, np.eye(6) * 1e-8, PlacedBy.TRACKER), 2.0)
    assert np.diag(motion.report(0.0).covariance).min() > 0.5
    motion.hold()
    motion.start_at(motion.predicted(4.0), 4.0)
    motion.hold()
    motion.move_to(Placement(motion.pose @ STEP, np.eye(6) * 1e-8, PlacedBy.TRACKER), 5.0)
    assert np.allclose(motion.report(0.0).pose, STEP)


@pytest.mark.parametrize("repeats", [1, 3])
def test_repeated_images_lose_no_travel(repeats):
    motion = Motion()
    motion.start_at(np.eye(4), 0.0)
    for index in range(1, 21):
        is_repeated = 10 < index <= 10 + repeats
        seen = np.linalg.matrix_power(STEP, 10 if is_repeated else index)
        doubt = Doubt.FROZEN if is_repeated else Doubt.NONE
        motion.move_to(Placement(seen, np.eye(6) * 1e-8, PlacedBy.TRACKER, doubt=doubt), index / 10)
        assert np.allclose(motion.report(0.0).pose, seen, atol=1e-6)


def test_a_map_that_starts_at_a_frame_already_placed_keeps_its_step():
    motion = Motion()
    motion.start_at(np.eye(4), 0.0)
    motion.move_to(Placement(STEP, np.eye(6) * 1e-8, PlacedBy.LIDAR), 0.1)
    motion.start_at(STEP, 0.1)
    assert np.allclose(se3_exp(motion.report(0.0).twist * 0.1), STEP)
