"""The depth that a robot steers by, through the Python interface."""

import gc
import pickle
import weakref

import numpy as np
import pytest

from test.refinement.obstacles import drive_at_a_box
from test.support import (
    CAMERA,
    DISTORTED,
    QUICK,
    STILL_HALL,
    dark,
    drive,
    film,
    pose,
    poses_of,
    render_frame,
    stamp,
    track,
)
from voldor_ros import Config, Odometry, Rig
from voldor_ros.demo import hall
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.geometry.lie import invert, transform

TRUTH = drive(20)


def follow(sensor_frames, settings=()):
    """The odometry after these frames, with their estimates and depths."""
    odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK | dict(settings)))
    both = [
        (sensor_frame.feed(odometry, stamp(index)), odometry.current_depth())
        for index, sensor_frame in enumerate(sensor_frames)
    ]
    return odometry, *zip(*both, strict=True)


def errors(current, truth):
    return np.abs(current.depth / truth - 1)


@pytest.fixture(scope="module")
def mono():
    return film(TRUTH)


@pytest.mark.parametrize(("height", "speed", "pitch"), [(0.3, 0.5, 0.0), (0.5, 1.0, -0.25)])
def test_a_monocular_camera_sees_a_small_box_and_a_flat_floor(weights, height, speed, pitch):
    approach = drive_at_a_box(Config().update({"flow.backend": "raft"}), height, speed, pitch)
    print(approach)
    assert approach.fewest_box_points >= 20
    assert approach.raised_floor < 0.01


@pytest.mark.parametrize("mode", ["stereo", "rgbd"])
def test_a_still_robot_sees_a_box_as_it_enters(mode):
    scene = Scene([*hall.HALL, Box((3.0, -0.3, 3.0), (3.8, 1.2, 3.4), velocity=(-1.0, 0.0, 0.0))])
    _, estimates, depths = follow(film([pose()] * 20, mode, scene=scene))
    views = [scene.render(each.camera, pose(), each.number / 10) for each in depths]
    entered = next(index for index, view in enumerate(views) if view.moving.any())
    pairs = zip(depths, views, strict=True)
    found = [np.count_nonzero(errors(each, view.depth)[view.moving] < 0.1) for each, view in pairs]
    print(f"in the depth after {(np.argmax(np.array(found) > 20) - entered) / 10} s")
    assert entered > 3
    assert all(found[k] > 0.5 * views[k].moving.sum() for k in range(entered + 4, len(views)))
    assert [(each.stamp, each.metric) for each in depths] == [(each.stamp, True) for each in estimates]


@pytest.mark.parametrize("width", [0.5, 1.0])
def test_a_monocular_camera_carries_its_depth_and_drops_what_has_changed(width):
    intruder = Scene([*hall.HALL, Box((0.3, 1.2 - 1.5 * width, 6.0), (0.3 + width, 1.2, 6.4), (0.5, 0.6, 1.1))])
    too_far = []
    for start in range(3):
        sensor_frames = [*film([*TRUTH[start:], TRUTH[-1], TRUTH[-1]]), render_frame(TRUTH[-1], scene=intruder)]
        _, estimates, depths = follow(sensor_frames, {"camera_height": hall.CAMERA_HEIGHT})
        before, after = depths[-2:]
        assert estimates[-2].keyframe.number < before.number < after.number
        truth = STILL_HALL.render(before.camera, TRUTH[-1]).depth
        new_truth = intruder.render(before.camera, TRUTH[-1]).depth
        is_new = new_truth < truth - 0.5
        assert np.nanmedian(errors(before, truth)) < 0.05
        assert np.isfinite(before.depth[is_new]).mean() > 0.5
        assert np.isnan(after.depth[is_new]).mean() > 0.75  # Its foot has the floor's depth.
        too_far.append(np.mean(after.depth[is_new] > 1.25 * new_truth[is_new]))
    assert np.median(too_far) < 0.05
    assert np.isfinite(after.depth[~is_new]).mean() > 0.7 * np.isfinite(before.depth[~is_new]).mean()


def test_metres_are_claimed_only_with_a_source_of_them(mono):
    assert {each.metric for each in follow(mono)[2] if each} == {False}
    depths = follow(mono, {"camera_height": hall.CAMERA_HEIGHT})[2]
    assert depths[-1].metric
    for current in (each for each in depths if each and each.metric):
        truth = STILL_HALL.render(current.camera, TRUTH[current.number]).depth
        assert np.nanmedian(errors(current, truth)) < 0.1
        assert np.mean(np.abs(current.depth - truth) > 3 * current.sigma) < 0.05
        assert np.array_equal(np.isnan(current.depth), np.isnan(current.sigma))


def test_there_is_none_without_parallax_in_the_dark_or_after_a_reset(mono):
    assert set(follow(film([pose(yaw=0.04 * k) for k in range(12)]))[2]) == {None}
    odometry, _, depths = follow(mono)
    odometry.reset()
    assert depths[-1] is not None
    assert odometry.current_depth() is None
    assert follow([*mono, dark(mono[-1])])[2][-1] is None


@pytest.mark.parametrize("mode", ["mono", "stereo", "rgbd", "lidar"])
def test_at_the_cameras_own_size_the_points_lie_on_the_scene(mode):
    settings = {"depth.full_size": True, "camera_height": hall.CAMERA_HEIGHT * (mode == "mono")}
    current = follow(film(TRUTH, mode, camera=DISTORTED), settings)[2][-1]
    points = current.points()
    assert current.depth.shape == current.sigma.shape == (DISTORTED.height, DISTORTED.width)
    assert current.depth.dtype == current.sigma.dtype == np.float32
    assert (1500 if mode == "mono" else 4000) < len(points) <= 16_000
    assert np.median(np.abs(STILL_HALL.cast(TRUTH[-1], points, 0.0)[:, 0] - 1)) < 0.05


def test_the_points_of_a_rotated_pair_are_in_the_left_cameras_frame():
    left_from_right = pose(x=0.3, z=0.04, yaw=0.05)
    odometry = Odometry(Rig(CAMERA, CAMERA, invert(left_from_right)), Config().update(QUICK))
    odometry.process(render_frame(pose()).image, 0.0, right=render_frame(left_from_right).image)
    current = odometry.current_depth()
    points = current.points()
    assert np.median(np.abs(STILL_HALL.cast(pose(), points, 0.0)[:, 0] - 1)) < 0.03
    assert np.median(np.abs(STILL_HALL.cast(pose(), transform(current.view_from_camera, points), 0.0)[:, 0] - 1)) > 0.03


def test_nothing_is_refined_unless_it_is_read_and_reading_changes_no_pose(mono):
    unread = track(mono)
    keyframes = {each.keyframe for each in unread if each.keyframe}
    assert not any(each.refinement.is_done for each in keyframes)
    assert np.isfinite(unread[-1].depth).mean() > 0.5
    assert [each for each in keyframes if each.refinement.is_done] == [unread[-1].keyframe]
    assert np.array_equal(poses_of(follow(mono)[1]), poses_of(unread))


def test_a_keyframe_can_be_pickled_unread_and_keeps_no_older_one_alive(mono):
    estimates = track(mono)
    last = estimates[-1]
    older = [weakref.ref(each.keyframe.refinement) for each in estimates if each.keyframe not in (None, last.keyframe)]
    copy = pickle.loads(pickle.dumps(last))
    del estimates
    gc.collect()
    assert {each() for each in older} == {None}
    assert np.array_equal(copy.depth, last.depth, equal_nan=True)


def test_a_caller_may_reuse_its_buffers_before_it_reads():
    sensor_frames = film(TRUTH[:2], "rgbd")
    image, depth = sensor_frames[0].image[..., 1].copy(), sensor_frames[0].extras.depth.copy()
    odometry = Odometry(CAMERA, Config().update(QUICK | {"depth.full_size": True}))
    odometry.process(image, 0.0, depth=depth)
    image[:], depth[:] = sensor_frames[1].image[..., 1], sensor_frames[1].extras.depth
    estimate = odometry.process(image, 0.1, depth=depth)
    image[:], depth[:] = 0, 1
    assert np.nanmedian(errors(odometry.current_depth(), sensor_frames[1].extras.depth)) < 0.01
    truth = STILL_HALL.render(estimate.keyframe.camera, TRUTH[estimate.keyframe.number]).depth
    assert np.nanmedian(errors(estimate.keyframe, truth)) < 0.01
