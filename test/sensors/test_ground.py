"""Metres from `camera_height`, whichever way the camera is mounted."""

import logging
import threading

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from test.support import CAMERA, QUICK, distance, drive, film, pose, stamp, track
from voldor_ros import Camera, Config, Odometry, VoldorError
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, rigid
from voldor_ros.pipeline.keyframes.branch import KeyframeBranch
from voldor_ros.sensors.ground.finder import GroundFinder
from voldor_ros.sensors.ground.plane import is_reflection

HEIGHT = {"camera_height": 1.2}
TRUTH = drive(30)


def rotated(axis, degrees):
    return rigid(Rotation.from_euler(axis, degrees, degrees=True).as_matrix())


def size(estimates, truth):
    """Of the path's second half, over the true one."""
    half = len(truth) // 2
    return distance(estimates[half].pose, estimates[-1].pose) / distance(truth[half], truth[-1])


@pytest.mark.parametrize("camera_rotation", [rotated("z", 180), rotated("z", 90), rotated("x", -90), rotated("x", -40)])
def test_the_extrinsics_say_where_the_ground_lies(camera_rotation, caplog):
    truth = TRUTH @ camera_rotation
    sensor_frames = [
        sensor_frame._replace(camera_from_base=invert(LOOKING_FORWARD @ camera_rotation))
        for sensor_frame in film(truth)
    ]
    with caplog.at_level(logging.WARNING):
        estimates = track(sensor_frames, HEIGHT)
    assert estimates[-1].scale_source == "camera_height"
    assert size(estimates, truth) == pytest.approx(1, abs=0.05)
    assert not caplog.text


@pytest.mark.parametrize(
    ("camera_rotation", "side"), [(rotated("x", -90), "straight ahead"), (rotated("z", 180), "image's top")]
)
def test_without_extrinsics_the_only_plane_along_the_travel_is_taken_and_named(camera_rotation, side, caplog):
    truth = TRUTH @ camera_rotation
    sensor_frames = film(truth)
    if side == "image's top":  # A sky in place of the hall's ceiling.
        for sensor_frame in sensor_frames:
            sensor_frame.image[105:] = 230
    with caplog.at_level(logging.WARNING):
        estimates = track(sensor_frames, HEIGHT)
    assert size(estimates, truth) == pytest.approx(1, abs=0.05)
    assert side in caplog.text


def test_a_wall_is_not_taken_for_a_bare_floor():
    sensor_frames = film([pose(-5.5, 0, 0.15 * index - 6) for index in range(25)])
    for sensor_frame in sensor_frames:
        sensor_frame.image[108:] = 90
        sensor_frame.image[:45] = 230
    assert not any(each.metric for each in track(sensor_frames, HEIGHT))


@pytest.mark.parametrize(("below", "expected"), [(0.3, False), (2.7, True)])
def test_the_ceiling_in_a_glossy_floor_is_no_ground(below, expected):
    inverse_depth = 1 / Scene([Box((-0.9, -2.1, -5), (0.9, 0.3, 10))]).render(CAMERA, np.eye(4), 0.0).depth
    depth = DepthMap(inverse_depth, 0.01 * inverse_depth)
    assert is_reflection(np.array([0, 1 / below, 0]), depth, CAMERA, travel=np.array([0.0, 0, 1])) is expected


def test_lane_marks_on_smooth_asphalt_give_the_scale():
    truth = [pose(z=0.3 * index) for index in range(30)]
    sensor_frames = film(truth)
    rays = CAMERA.rays(CAMERA.grid[110:])
    aside, ahead = (1.2 * rays[..., axis] / rays[..., 1] for axis in (0, 2))
    for sensor_frame, camera_pose in zip(sensor_frames, truth, strict=True):
        is_dash = (np.abs(aside + 1.6) < 0.08) & ((ahead + camera_pose[2, 3]) % 3 < 1.2)
        is_line = np.abs(aside - 1.7) < 0.08
        sensor_frame.image[110:] = np.where(is_dash | is_line, 220, 80)[..., None]
    estimates = track(sensor_frames, HEIGHT)
    assert estimates[-1].metric
    assert size(estimates, truth) == pytest.approx(1, abs=0.08)


def test_a_ground_that_is_never_found_is_reported_and_the_covariance_says_so(caplog):
    sensor_frames = film(drive(45))
    for sensor_frame in sensor_frames:
        sensor_frame.image[105:] = 90
        sensor_frame.image[:60] = 230
    with caplog.at_level(logging.WARNING):
        last = track(sensor_frames, HEIGHT)[-1]
    assert not last.metric
    assert caplog.text.count("no ground has been found") == 1
    assert np.sqrt(last.twist_covariance[2, 2]) > 0.5 * abs(last.twist[2]) > 0


@pytest.mark.parametrize("direction", [(0, 0, 0), (0, 1), (0, np.nan, 1)])
def test_a_direction_that_is_none_is_refused(direction):
    with pytest.raises(VoldorError, match="three finite numbers"):
        Odometry(Camera(64, 64, 50, 50, 32, 32), Config().update(QUICK)).set_down(direction)


def test_a_keyframe_in_the_background_gets_its_own_frames_direction(monkeypatch):
    """Its thread is held until the camera has tilted on."""
    has_tilted = threading.Event()
    find, asked = GroundFinder.find, []

    def late(finder, *arguments, given_down, **options):
        asked.append(given_down)
        return find(finder, *arguments, given_down=given_down, **options)

    def held(branch, *arguments, add=KeyframeBranch.add):
        assert has_tilted.wait(60)
        return add(branch, *arguments)

    monkeypatch.setattr(GroundFinder, "find", late)
    monkeypatch.setattr(KeyframeBranch, "add", held)
    odometry = Odometry(CAMERA, Config().update(QUICK | {"camera_height": 1.2}), background=True)
    chosen = []
    for index, sensor_frame in enumerate(film(drive(15))):
        odometry.set_down((0, 1, index / 1000))
        has_tilted.clear()
        sensor_frame.feed(odometry, stamp(index))
        chosen += [index] * (odometry._frame_branch.cameras[0].last_dense == index > 0)
        odometry.set_down((0, 1, 0.5))
        has_tilted.set()
        odometry._frame_branch._worker.call(lambda: None)
    odometry.close()
    assert len(chosen) > 2
    assert [round(1000 * down[2] / down[1]) for down in asked] == chosen
