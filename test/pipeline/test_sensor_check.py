"""A faulty source of metres is corrected, or named and not trusted."""

import logging
from dataclasses import replace

import cv2
import numpy as np
import pytest

from test.support import CAMERA, ate, dark, distance, drive, film, track
from voldor_ros import Rig
from voldor_ros.geometry.lie import rigid
from voldor_ros.pipeline.frame import Extras
from voldor_ros.sensors.depth.plausibility import PairMatches

TRUTH = drive(24)


@pytest.fixture(scope="module")
def clips():
    return {mode: film(TRUTH, mode) for mode in ("stereo", "rgbd", "lidar")}


@pytest.fixture(autouse=True)
def _warnings(caplog):
    caplog.set_level(logging.WARNING)


def right(change):
    return lambda sensor_frame: sensor_frame._replace(extras=Extras(right=change(sensor_frame)))


def depth(change):
    return lambda sensor_frame: sensor_frame._replace(extras=Extras(depth=change(sensor_frame.extras.depth)))


def points(change):
    return lambda sensor_frame: sensor_frame._replace(extras=Extras(points=change(sensor_frame.extras.points)))


def baseline(metres):
    return lambda sensor_frame: sensor_frame._replace(rig=Rig(CAMERA, CAMERA, rigid(np.eye(3), (-metres, 0, 0))))


def one_ring(scan):
    elevation = scan[:, 2] / np.linalg.norm(scan[:, :2], axis=1)
    return scan[np.abs(elevation - np.median(elevation)) < 0.011][:480]


def swapped(sensor_frame):
    return sensor_frame._replace(image=sensor_frame.extras.right, extras=Extras(right=sensor_frame.image))


@pytest.mark.parametrize("mode", ["stereo", "rgbd", "lidar"])
def test_a_sound_sensor_gets_no_warning(clips, mode, caplog):
    assert not any(each.fault for each in track(clips[mode]))
    assert not caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_matches_that_slide_along_level_edges_say_nothing_of_a_pair(seed):
    wall = np.full((240, 424), 75.0)
    wall[np.arange(240) % 50 < 25] = 30.0
    left, right = np.random.default_rng(seed).normal(wall, 2.5, (2, 240, 424)).astype(np.uint8)
    assert not PairMatches.of(left, right, np.ones(wall.shape, bool)).are_enough


def test_cameras_with_other_exposures_still_match(clips):
    sensor_frame = clips["stereo"][0]
    left, right = (cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) for image in (sensor_frame.image, sensor_frame.extras.right))
    alike, unlike = (PairMatches.of(left, each, np.ones(left.shape, bool)) for each in (right, right // 2 + 20))
    assert len(unlike.disparities) > 0.8 * len(alike.disparities) > 40


def test_a_pair_that_tells_nothing_is_not_searched_in_every_frame(clips, monkeypatch):
    searches = []
    search = PairMatches.of
    monkeypatch.setattr(PairMatches, "of", lambda *pair: searches.append(pair) or search(*pair))
    first = clips["stereo"][0]
    track([first, *[dark(first)] * 50])
    assert len(searches) == 2


@pytest.mark.parametrize(
    ("mode", "spoil", "words"),
    [("stereo", swapped, "swapped"), ("rgbd", depth(lambda metres: np.rint(metres * 1000)), "read as millimetres")],
)
def test_what_is_safe_is_corrected(clips, mode, spoil, words, caplog):
    estimates = track([spoil(sensor_frame) for sensor_frame in clips[mode]])
    assert {each.scale_source for each in estimates} == {mode}
    assert ate(estimates, TRUTH) < 0.03
    assert caplog.text.count(words) == 1


@pytest.mark.parametrize(
    ("mode", "spoil", "words"),
    [
        ("stereo", right(lambda sensor_frame: np.roll(sensor_frame.extras.right, 4, axis=0)), "4.0 px off"),
        ("stereo", right(lambda sensor_frame: np.roll(sensor_frame.extras.right, 7, axis=1)), "wrong side"),
        ("stereo", right(lambda sensor_frame: sensor_frame.image), "same camera"),
        ("stereo", baseline(300), "300 m: is it in millimetres"),
        ("stereo", baseline(0.003), "0.003 m"),
        ("rgbd", depth(lambda metres: metres * 1000.1), "unit is wrong"),
        ("rgbd", depth(lambda metres: metres.astype(np.uint16)), "unit is wrong"),
        ("rgbd", lambda sensor_frame: sensor_frame._replace(rig=Rig(replace(CAMERA, cx=79.5, cy=49.5))), "(80, 50)"),
        ("lidar", points(one_ring), "one ring"),
        ("lidar", points(lambda scan: scan * 1000), "unit is wrong"),
    ],
)
def test_the_rest_is_named_and_never_called_metres(clips, mode, spoil, words, caplog):
    estimates = track([spoil(sensor_frame) for sensor_frame in clips[mode][:12]])
    assert not any(each.metric for each in estimates)
    assert words in estimates[-1].fault
    assert caplog.text.count(words) == 1
    last = estimates[-1]
    assert np.sqrt(np.trace(last.twist_covariance[:3, :3])) > 0.5 * np.linalg.norm(last.twist[:3])


def test_disparity_in_place_of_depth_is_caught_by_the_flow():
    last = track([depth(lambda metres: 40 / metres)(sensor_frame) for sensor_frame in film(drive(50), "rgbd")])[-1]
    assert not last.metric
    assert "from what the images show" in last.fault


def test_a_declared_crop_keeps_its_metres():
    camera = replace(CAMERA, cy=20.0, is_cropped=True)
    assert track(film(TRUTH[:3], "rgbd", camera=camera))[-1].metric


def test_a_rig_that_is_knocked_and_mended_is_followed():
    truth = drive(85)
    knocked = right(lambda sensor_frame: np.roll(sensor_frame.extras.right, 4, axis=0))
    estimates = track(
        [
            knocked(sensor_frame) if 15 <= k < 50 else sensor_frame
            for k, sensor_frame in enumerate(film(truth, "stereo"))
        ]
    )
    assert [estimates[k].scale_source for k in (10, 45, 84)] == ["stereo", "carried", "stereo"]
    assert [bool(estimates[k].fault) for k in (10, 45, 84)] == [False, True, False]


@pytest.mark.parametrize("factor", [0.45, 2.0])
def test_a_map_at_another_scale_than_the_sensors_finds_back_to_it(factor):
    truth = drive(40)
    sensor_frames = film(truth, "lidar")
    sensor_frames[:8] = map(points(lambda scan: scan * factor), sensor_frames[:8])
    estimates = track(sensor_frames)
    assert distance(estimates[28].pose, estimates[39].pose) == pytest.approx(distance(truth[28], truth[39]), rel=0.05)
    assert estimates[-1].metric
