"""How the pose in a loaded map grows less sure while only the odometry carries it."""

from dataclasses import replace

import numpy as np
import pytest

from test.support import drive, film, pose, track
from voldor_ros.mapping.places.localization import Localization
from voldor_ros.mapping.places.map_uncertainty import MapUncertainty
from voldor_ros.mapping.places.place import LoopConstraint, Place
from voldor_ros.mapping.places.query import InitialPose, MapInfo
from voldor_ros.tracking.pose_measurement import Doubt

SIGMA = 0.02
STEP = 0.03
INFO = MapInfo(places=50, is_metric=True, upright_from_map=np.eye(4), parts=1, has_grid=True, scene_depth=2.0)


@pytest.fixture(scope="module")
def estimate():
    return replace(track(film(drive(2), "rgbd"))[-1], covariance=SIGMA**2 * np.eye(6), doubt="")


def after_steps(estimate, count, scale_sigma=0.0):
    localization = Localization(INFO)
    localization.give_initial(InitialPose(np.eye(4), np.zeros((6, 6))))
    localization.follow_initial(0.0, is_tracked=True)
    for index in range(count):
        localization.add_step(replace(estimate, stamp=index / 15), STEP, 1.0, scale_sigma)
    return localization


def sigma_of(localization):
    return localization.covariance(np.eye(4))[0, 0] ** 0.5


def test_sound_steps_add_their_variances(estimate):
    assert sigma_of(after_steps(estimate, 25)) == pytest.approx(5 * SIGMA)


def test_doubtful_steps_may_all_err_the_same_way(estimate):
    """As in a bare corridor, where each step comes out too short."""
    sigma = sigma_of(after_steps(replace(estimate, doubt=Doubt.UNCONFIRMED.value), 25))
    assert 25 * SIGMA / 2 < sigma < 25 * SIGMA


def test_they_do_not_add_up_to_a_speed_that_the_robot_lacks(estimate):
    """Before a bare wall, a few landmarks leave each step uncertain by far more than its length."""
    blind = replace(estimate, covariance=0.3**2 * np.eye(6), doubt=Doubt.UNCONFIRMED.value)
    assert 5 * 0.3 < sigma_of(after_steps(blind, 25)) < np.hypot(5 * 0.3, 25 * STEP)


@pytest.mark.parametrize(("scale_sigma", "is_localised"), [(0.05, True), (0.5, False)])
def test_the_pose_is_withdrawn_after_a_long_way_without_a_scale(estimate, scale_sigma, is_localised):
    assert after_steps(estimate, 20, scale_sigma).is_localised
    assert after_steps(estimate, 1000, scale_sigma).is_localised == is_localised


def test_an_image_that_is_recognised_elsewhere_widens_the_covariance_until_the_next_constraint():
    old, new = Place(None, np.eye(4), 2.0, row=0), Place(None, np.eye(4), 2.0, row=1, number=7)
    new.constraints = [LoopConstraint(old, np.eye(4), SIGMA**2 * np.eye(6), has_scale=True)]
    uncertainty = MapUncertainty()
    uncertainty.update(new)
    uncertainty.contradict(new, new.constraints[0]._replace(old_from_new=pose(z=2.0)))
    assert 2.0 / 3 < uncertainty.with_map_errors(new)[2, 2] ** 0.5 < 2.0
    uncertainty.update(new)
    assert uncertainty.with_map_errors(new)[2, 2] ** 0.5 < 0.1
