"""How far a rig's scale may drift in a turn, by how well its cameras see."""

from types import SimpleNamespace

import numpy as np
import pytest

from test.rigs import REAR
from test.support import pose
from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics
from voldor_ros.estimator.factors.ground_height import GroundHeight
from voldor_ros.estimator.state import Node, pose_key
from voldor_ros.estimator.window import SlidingWindow
from voldor_ros.pipeline.keyframes.lever_arms import LeverArms

WALK = 0.15
KEYFRAMES = 16


def after_a_turn(confidences, has_ground=True):
    """Of 0.1 radians and 0.1 m at each keyframe, in which one camera's scale would walk by `WALK`."""
    window = SlidingWindow(Node(1, 0.0, np.eye(4)), pose(z=0.1, yaw=0.1))
    window.values[pose_key(0)] = np.eye(4)
    window.keyframes = [0, 1]
    maps = [
        SimpleNamespace(numbers=[0, 1], keyframes=[SimpleNamespace(confidence=each)], is_newest_covisible=lambda: True)
        for each in confidences
    ]
    lever_arms = LeverArms(window, [CameraExtrinsics(1, REAR.camera_from_extra)], maps)
    for _ in range(KEYFRAMES):
        lever_arms.add_keyframe(WALK, 0.05, is_vision_alone=True, has_ground=has_ground)
    return lever_arms


def test_two_cameras_that_see_well_hold_the_scale():
    assert after_a_turn([1.0, 0.95]).turn_sigma < 0.03


@pytest.mark.parametrize("has_ground", [False, True])
@pytest.mark.parametrize("confidences", [(0.05, 0.05), (1.0, 0.05)])
def test_a_rig_before_bare_walls_is_no_surer_than_one_camera(confidences, has_ground):
    assert after_a_turn(confidences, has_ground).turn_sigma > WALK * np.sqrt(KEYFRAMES)


@pytest.mark.parametrize(("error", "left"), [(0.0, 0.15), (0.36, 0.39)])
def test_a_ground_bounds_the_drift_no_closer_than_it_lies_to_the_scale(error, left):
    lever_arms = after_a_turn([0.05, 0.05])
    lever_arms.bound_drift(GroundHeight(0, 1, 0.1 * np.exp(-error), 0.15))
    assert lever_arms.turn_sigma == pytest.approx(left)
