"""Views on which the tracker's own landmarks would agree with a wrong pose."""

import threading
import time

import cv2
import numpy as np
import pytest

from test.support import CAMERA, QUICK, angle, distance, drive, film, pose, poses_of, stamp, track
from voldor_ros import Config, Odometry
from voldor_ros.flow.stream import FlowStream, Search
from voldor_ros.pipeline.keyframes.branch import KeyframeBranch
from voldor_ros.pipeline.per_frame.flow_check import FlowCheck
from voldor_ros.results.metrics.consistency import false_steps
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement, PoseSource

TILE = 24  # Pixels, at one metre.


def over_tiles(shifts, stains):
    """A camera that slides along a tiled floor by so many pixels. Faint stains alone tell the tiles apart."""
    random = np.random.default_rng(0)
    tile = cv2.resize(random.normal(128, 40, (6, 6)), (TILE, TILE), interpolation=cv2.INTER_CUBIC)
    floor = np.tile(tile, (9, 60))[:200]
    floor += stains * cv2.resize(random.normal(0, 1, (20, 144)), floor.shape[::-1], interpolation=cv2.INTER_CUBIC)
    odometry = Odometry(CAMERA, Config().update(QUICK))
    depth = np.ones((200, 320), np.float32)
    images = (np.uint8(np.clip(floor[:, x : x + 320] + random.normal(0, 1, (200, 320)), 0, 255)) for x in shifts)
    return [odometry.process(image, index / 10, depth=depth) for index, image in enumerate(images)]


@pytest.mark.parametrize("stains", [0, 8])
def test_speeding_up_to_more_than_a_tile_a_frame_keeps_to_the_right_tile(stains):
    shifts = np.cumsum(np.arange(0, 40, 2))
    estimates = over_tiles(shifts, stains)
    assert distance(estimates[-1].pose, pose(x=shifts[-1] / CAMERA.fx)) < 0.02


def test_live_the_tracker_does_not_wait_for_its_flow_check(monkeypatch):
    asked = threading.Event()
    may_answer = threading.Event()
    estimate_pose = KeyframeBranch.estimate_pose

    def slowly(*arguments):
        asked.set()
        assert may_answer.wait(30)
        return estimate_pose(*arguments)

    monkeypatch.setattr(KeyframeBranch, "estimate_pose", slowly)
    monkeypatch.setattr(FlowCheck, "is_needed", lambda *_: True)
    truth = drive(20)
    sensor_frames = film(truth, "rgbd")
    odometry = Odometry(CAMERA, Config().update(QUICK), background=True)
    answered_meanwhile = 0
    for index, sensor_frame in enumerate(sensor_frames):
        estimate = sensor_frame.feed(odometry, stamp(index))
        answered_meanwhile += asked.is_set() and not may_answer.is_set()
        if answered_meanwhile == 2:
            may_answer.set()
        time.sleep(0.05)
    odometry.close()
    assert answered_meanwhile == 2
    assert distance(estimate.pose, truth[-1]) < 0.05


def test_a_start_before_one_plane_is_right_or_in_doubt():
    truth = drive(25) @ pose(pitch=-0.9)
    estimates = track(film(truth))
    covariances = np.array([each.covariance for each in estimates])
    assert not false_steps(poses_of(estimates), covariances, truth, fit_scale=True).any()
    assert angle(truth[0] @ estimates[-1].pose, truth[-1]) < 0.03


@pytest.mark.parametrize(("mode", "may_be_rough"), [("rgbd", True), ("mono", False)])
def test_only_a_sensor_lets_a_rough_flow_check_the_tracker(monkeypatch, mode, may_be_rough):
    asked = []
    flow = FlowStream.flow

    def recorded(*arguments, **options):
        asked.append(options.get("search") is Search.ROUGH)
        return flow(*arguments, **options)

    monkeypatch.setattr(FlowStream, "flow", recorded)
    monkeypatch.setattr(FlowCheck, "is_needed", lambda *_: True)
    track(film(drive(12), mode))
    assert asked
    assert any(asked) == may_be_rough


@pytest.mark.parametrize(("is_confirmed", "inherited"), [(False, Doubt.UNCONFIRMED), (True, Doubt.NONE)])
def test_an_ambiguous_keyframe_puts_later_frames_in_doubt_unless_other_sensors_settle_it(is_confirmed, inherited):
    sound = PoseMeasurement(np.eye(4), np.eye(6), PoseSource.TRACKER, parallax=0.0, moved=0.0)
    flow_check = FlowCheck()
    flow_check.keyframe_chosen(sound._replace(doubt=Doubt.AMBIGUOUS), is_confirmed)
    assert flow_check.inherited(sound, becomes_keyframe=False).doubt is inherited
