"""What moves with the camera, and images and stamps that lie."""

import itertools
import logging

import cv2
import numpy as np
import pytest

from test.support import CAMERA, QUICK, ate, distance, drive, film, pose, stamp, track
from voldor_ros import Config, Odometry, VoldorError
from voldor_ros.demo import hall
from voldor_ros.demo.scene import Box, Scene

TRUTH = drive(40)
RANDOM = np.random.default_rng(0)
DECK = cv2.resize(RANDOM.integers(0, 256, (50, 80, 3), np.uint8), CAMERA.size, interpolation=cv2.INTER_CUBIC)


@pytest.fixture(autouse=True)
def _warnings(caplog):
    caplog.set_level(logging.WARNING)


def covered(sensor_frame, part):
    image = sensor_frame.image.copy()
    image[part] = DECK[part]
    if sensor_frame.extras.depth is not None:
        sensor_frame.extras.depth[part] = 0.4
    return sensor_frame._replace(image=image)


def rigidness(estimate, part):
    return cv2.resize(estimate.keyframe.rigidness, CAMERA.size)[part].mean()


@pytest.mark.parametrize("mode", ["mono", "rgbd"])
@pytest.mark.parametrize("part", [np.s_[135:], np.s_[:, :90]])
def test_a_deck_is_learnt_and_shown(mode, part):
    truth = [TRUTH[0]] * 4 + list(TRUTH[:30])
    estimates = track([covered(sensor_frame, part) for sensor_frame in film(truth, mode)])
    assert ate(estimates, truth, mode == "mono") < 0.05
    assert rigidness(estimates[-1], part) < 0.1


def test_an_overlay_that_comes_is_learnt_and_one_that_goes_is_forgotten():
    truth = drive(75)
    part = np.s_[150:, 40:280]
    estimates = track(
        [covered(sensor_frame, part) if 10 <= k < 55 else sensor_frame for k, sensor_frame in enumerate(film(truth))]
    )
    assert rigidness(estimates[54], part) < 0.1
    assert rigidness(estimates[-1], part) > 0.7
    assert ate(estimates, truth, True) < 0.05


def test_an_overlay_is_learnt_from_a_fast_camera_too():
    part = np.s_[150:, 40:280]
    sensor_frames = [
        covered(sensor_frame, part) if k >= 10 else sensor_frame for k, sensor_frame in enumerate(film(TRUTH))
    ]
    estimates = track(sensor_frames, stamps=[index * 10**9 // 30 for index in range(len(sensor_frames))])
    assert rigidness(estimates[-1], part) < 0.1
    assert ate(estimates, TRUTH, True) < 0.05


@pytest.mark.parametrize(("mode", "moves_first"), [("rgbd", False), ("mono", True)])
def test_what_passes_a_standing_robot_does_not_make_the_scene_a_deck(mode, moves_first):
    truth = list(TRUTH[: 15 if moves_first else 1])
    truth += [truth[-1]] * 35
    x, _, z = truth[-1][:3, 3]
    start = x + 2.5 + 0.15 * (len(truth) - 35)
    passing = Box((start, -2.5, z + 3.0), (start + 2.3, 1.2, z + 3.3), velocity=(-1.5, 0, 0))
    estimates = track(film(truth, mode, scene=Scene([*hall.HALL, passing])))
    unit = distance(estimates[0].pose, estimates[14].pose) / distance(truth[0], truth[14]) if moves_first else 1.0
    assert distance(estimates[-35].pose, estimates[-1].pose) < 0.2 * unit  # It passes by 5 m.


def dots(count, size):
    layer = np.zeros(size[::-1], np.float32)
    layer.flat[np.random.default_rng(1).integers(layer.size, size=count)] = 900
    return cv2.GaussianBlur(layer, (0, 0), 1.2)[..., None]


def test_a_projectors_dots_are_named_and_the_scene_is_followed(caplog):
    sensor_frames = film(TRUTH[:25], "rgbd", camera=CAMERA.resized(480, 300))
    pattern = dots(1500, (480, 300))
    estimates = track(
        [
            sensor_frame._replace(image=np.uint8(np.clip(0.5 * sensor_frame.image + pattern, 0, 255)))
            for sensor_frame in sensor_frames
        ]
    )
    assert ate(estimates, TRUTH[:25]) < 0.05
    assert "dots" in estimates[-1].doubt
    assert caplog.text.count("Turn the emitter off") == 1


def test_dots_that_are_painted_on_the_floor_are_no_projectors(caplog):
    floor = np.uint8(np.clip(40 + dots(1500, (480, 200)), 0, 255))
    odometry = Odometry(CAMERA, Config().update(QUICK))
    depth = np.ones((200, 320), np.float32)
    for index in range(25):
        last = odometry.process(floor[:, 5 * index :][:, :320], index / 10, depth=depth)
    assert distance(last.pose, pose(x=120 / CAMERA.fx)) < 0.03
    assert not last.doubt
    assert not caplog.text


def test_a_frozen_camera_is_no_confident_standstill_and_its_thaw_no_jump(caplog):
    sensor_frames = film(TRUTH, "stereo")
    estimates = track(sensor_frames[:10] + [sensor_frames[9]] * 15 + sensor_frames[25:])
    for each in estimates[10:25]:
        assert "repeats one image" in each.doubt
        assert np.sqrt(each.twist_covariance[2, 2]) > 1.0
    assert caplog.text.count("identical") == 1
    assert max(distance(a.pose, b.pose) for a, b in itertools.pairwise(estimates)) < 0.25
    assert not estimates[-1].doubt


def test_a_simulated_robot_that_stops_and_sets_off_loses_no_step():
    truth = list(TRUTH[:10]) + [TRUTH[9]] * 10 + list(TRUTH[10:20])
    estimates = track(film(truth, "rgbd", noise=0))
    assert {each.state for each in estimates} == {"tracking"}
    assert distance(estimates[-1].pose, truth[-1]) < 0.03


@pytest.mark.parametrize("ahead", [0.45, 3.4, 1e6])
@pytest.mark.parametrize("mode", ["mono", "stereo"])
def test_one_stamp_far_ahead_costs_one_frame_at_most(mode, ahead, caplog):
    sensor_frames = film(TRUTH[:25], mode)
    odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK))
    answered = {}
    for index, sensor_frame in enumerate(sensor_frames):
        try:
            answered[index] = sensor_frame.feed(odometry, stamp(index) + round(ahead * 1e9) * (index == 12))
        except VoldorError:
            assert index == 13
    assert all(each.state == "tracking" for index, each in answered.items() if index > 5)
    assert ate(answered.values(), TRUTH[list(answered)], mode == "mono") < 0.02
    assert "jumped back" not in caplog.text
    spiked = answered[12]
    assert abs(spiked.twist[2] - answered[11].twist[2]) < 3 * np.sqrt(spiked.twist_covariance[2, 2])
    assert answered[15].twist[2] == pytest.approx(answered[11].twist[2], rel=0.1)
