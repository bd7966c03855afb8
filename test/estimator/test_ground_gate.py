"""Which measurements of the ground confirm the scale, and which put it in doubt."""

import math

import numpy as np
import pytest

from test.support import pose
from voldor_ros.estimator.factors.ground_height import GroundHeight
from voldor_ros.estimator.inputs.ground import GroundInput
from voldor_ros.estimator.state import LOG_SCALE, Node, pose_key
from voldor_ros.estimator.window import SlidingWindow

SURE = 0.02


@pytest.fixture
def window():
    """With two keyframes, a metre apart."""
    window = SlidingWindow(Node(0, 0.0, np.eye(4)), np.eye(4))
    window.values[pose_key(1)] = pose(z=1.0)
    return window


def add(ground, window, metres=1.0, sigma=0.03, scale_sigma=SURE, drift=0.0):
    return ground.add(window, GroundHeight(0, 1, metres, sigma), scale_sigma, is_alone=True, drift=drift)


def confirmed(window):
    ground = GroundInput()
    for _ in range(15):
        add(ground, window)
    assert ground.least_sigma == 0
    return ground


def test_a_vague_measurement_does_not_confirm_the_first(window):
    ground = GroundInput()
    add(ground, window)
    add(ground, window, sigma=1.0)
    assert ground.least_sigma > 1
    add(ground, window)
    assert ground.least_sigma == 0


def test_a_vague_measurement_does_not_end_a_run_of_failures(window):
    ground = confirmed(window)
    admitted = []
    for _ in range(4):
        admitted.append(add(ground, window, metres=2.0))
        add(ground, window, sigma=1.0)
    assert admitted == [False, False, False, True]


def test_a_ground_that_seems_too_far_is_a_reflection_until_it_repeats_itself(window):
    ground = confirmed(window)
    sigmas = []
    for _ in range(4):
        assert not add(ground, window, metres=0.5)
        sigmas.append(ground.least_sigma)
    assert sigmas[0] == 0
    assert sigmas[-1] == pytest.approx(0.5 * math.log(2))


@pytest.mark.parametrize(("solved_sigma", "is_in_doubt"), [(0.25, False), (SURE, True)])
def test_a_measurement_that_the_window_has_overruled_puts_its_scale_in_doubt(window, solved_sigma, is_in_doubt):
    ground = confirmed(window)
    assert add(ground, window, metres=1.8, scale_sigma=0.25)
    ground.review(window.values, solved_sigma)
    assert (ground.least_sigma > 0.25) == is_in_doubt


@pytest.mark.parametrize(("drift", "metres", "count"), [(0.3, 1.5, 2), (0.3, 0.6, 3), (0.3, 0.1, 12), (0.0, 0.6, 12)])
def test_fewer_failures_refute_a_scale_that_may_have_drifted_so_far(window, drift, metres, count):
    ground = confirmed(window)
    assert [add(ground, window, metres, drift=drift) for _ in range(count)] == [False] * (count - 1) + [True]
    assert ground.refutations == 1
    assert math.exp(window.values[LOG_SCALE][0]) == pytest.approx(metres)


def test_a_ground_that_scatters_leaves_the_scale_less_sure_than_its_measurements_claim(window):
    ground = confirmed(window)
    for metres in (0.8, 1.0, 1.2, 1.0) * 2:
        add(ground, window, metres)
    assert 0.05 < ground.least_sigma < 0.2


@pytest.mark.parametrize(("metres", "may_be_mirror"), [(0.4, True), (2.5, False)])
def test_a_far_ground_that_has_shrunk_the_scale_stays_in_doubt_for_as_long_as_a_reflection_lasts(
    window, metres, may_be_mirror
):
    ground = GroundInput()
    sigmas = []
    for _ in range(14):
        add(ground, window, metres)
        sigmas.append(ground.least_sigma)
    assert (sigmas[3] > 0.5) == may_be_mirror
    assert sigmas[-1] < 0.05


def test_reflections_neither_delay_a_refutation_nor_undo_it(window):
    ground = confirmed(window)
    for _ in range(3):
        add(ground, window, metres=0.6, drift=0.3)
        assert not add(ground, window, metres=0.1, drift=0.3)
    assert math.exp(window.values[LOG_SCALE][0]) == pytest.approx(0.6)


def test_measurements_near_the_scale_outvote_a_reflection_even_after_they_have_corrected_it(window):
    ground = GroundInput()
    assert [add(ground, window, metres) for metres in (1.0, 1.0, 1.0, 1.3, 1.3)] == [True, True, True, False, True]
    assert [add(ground, window, metres=0.25) for _ in range(4)] == [False, False, False, True]


@pytest.mark.parametrize("scale_sigma", [SURE, 1.5], ids=["sure", "lost"])
def test_one_ground_that_is_too_near_does_not_shut_out_all_that_follow(window, scale_sigma):
    ground = confirmed(window)
    assert not add(ground, window, metres=3.0, scale_sigma=scale_sigma)
    for _ in range(24):
        add(ground, window, metres=0.5, scale_sigma=scale_sigma)
    assert math.exp(window.values[LOG_SCALE][0]) == pytest.approx(0.5)
