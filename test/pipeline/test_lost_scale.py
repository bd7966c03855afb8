"""The bounds of a monocular map's size, after the sensor that gave it metres has gone blind."""

import math

import numpy as np
import pytest

from voldor_ros.estimator.state import LOG_SCALE, Node
from voldor_ros.estimator.window import SlidingWindow
from voldor_ros.pipeline.keyframes.lost_scale import LostScale


def bounded(depths_in_metres, depth, sigma):
    """Whether the scale is started anew, and the scene's depth in metres after that."""
    window = SlidingWindow(Node(0, 0.0, np.eye(4)), np.eye(4))
    lost_scale = LostScale(window)
    lost_scale.follow(is_measured=True)
    for window.scene_depth in depths_in_metres:
        lost_scale.follow(is_measured=True)
    window.scene_depth = depth
    lost_scale.follow(is_measured=False)
    return lost_scale.bound(sigma), depth * math.exp(window.values[LOG_SCALE][0])


@pytest.mark.parametrize(("depth", "wanted"), [(300.0, 4.0), (0.01, 0.8)])
def test_a_scene_far_outside_all_that_were_measured_is_brought_back(depth, wanted):
    assert bounded([2.0, 0.8, 4.0], depth, sigma=2.0) == (True, pytest.approx(wanted))


@pytest.mark.parametrize(
    ("measured", "depth", "sigma"),
    [([0.8, 4.0], 30.0, 0.3), ([0.8, 4.0], 3.0, 2.0), ([], 300.0, 2.0)],
    ids=["a sure scale in a large hall", "a usual scene", "no metres so far"],
)
def test_otherwise_the_scale_stays(measured, depth, sigma):
    assert bounded(measured, depth, sigma) == (False, pytest.approx(depth))
