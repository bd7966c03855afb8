"""The situations that a robot brings, as far as they need no ROS."""

import itertools
import logging
import subprocess
import sys

import cv2
import numpy as np
import pytest

from test.support import (
    CAMERA,
    QUICK,
    angle,
    ate,
    dark,
    distance,
    drive,
    film,
    pose,
    poses_of,
    render_frame,
    stamp,
    track,
)
from voldor_ros import Camera, Config, Odometry, VoldorError
from voldor_ros.demo import hall
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.geometry.lie import invert

TRUTH = drive(40)


@pytest.fixture(scope="module")
def mono():
    return film(TRUTH)


def test_the_package_imports_without_ros_and_torch():
    code = "import sys, voldor_ros.cli.commands; print({'rclpy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("size", [4, 8])
def test_voldor_alone_is_an_odometry(mono, size):
    estimates = track(mono, {"tracker.enabled": False, "window.size": size})
    assert {each.placed_by for each in estimates} == {"voldor"}
    assert 5 < len({each.keyframe.number for each in estimates if each.keyframe}) < len(mono)
    assert ate(estimates, TRUTH, True) < 0.03


def test_mono_repeats_itself_and_says_that_its_scale_is_arbitrary(mono, caplog):
    with caplog.at_level(logging.WARNING):
        first = track(mono)
    assert np.array_equal(poses_of(first), poses_of(track(mono)))
    assert ate(first, TRUTH, True) < 0.015
    assert sum(each.placed_by == "tracker" for each in first) > 33
    assert not first[-1].metric
    assert "arbitrary" in caplog.text
    assert "camera_height" in caplog.text


def test_voldor_tracks_a_frame_that_the_tracker_cannot_and_hands_back(weights):
    truth = [*TRUTH[:10], *(each @ pose(yaw=-0.42) for each in TRUTH[10:20])]
    estimates = track(film(truth, "rgbd"), {"flow.backend": "raft"})
    assert [each.placed_by for each in estimates[9:11]] + [estimates[-1].placed_by] == ["tracker", "voldor", "tracker"]
    assert distance(estimates[-1].pose, truth[-1]) < 0.05


@pytest.mark.parametrize("has_tracker", [True, False])
def test_the_demos_moving_object_is_marked(has_tracker, weights):
    odometry = Odometry(hall.CAMERA, Config().update({"tracker.enabled": has_tracker, "flow.backend": "raft"}))
    moving, rest = [], []
    for index in range(0, hall.FRAMES, 1 if has_tracker else 2):
        view = hall.render(index)
        estimate = odometry.process(view.image, index / 10)
        if estimate.revised and estimate.keyframe and index > 5:
            mask = cv2.resize(view.moving.astype(np.float32), estimate.keyframe.camera.size) > 0.5
            moving += estimate.keyframe.rigidness[mask].tolist()
            rest.append(estimate.keyframe.rigidness[~mask].mean())
    print(f"rigidness: moving {np.mean(moving):.2f}, the rest {np.mean(rest):.2f}")
    assert np.mean(moving) < 0.3 < 0.7 < np.mean(rest)


def test_a_late_frame_is_refused_and_a_jump_back_is_followed(caplog):
    sensor_frames, odometry = film(TRUTH, "rgbd"), Odometry(CAMERA, Config().update(QUICK))
    for index in range(15):
        sensor_frames[index].feed(odometry, stamp(index + 100))
    for late in (114, 113, 0):
        with pytest.raises(VoldorError, match="not after"):
            sensor_frames[14].feed(odometry, stamp(late))
    with caplog.at_level(logging.WARNING):
        estimates = [sensor_frames[index].feed(odometry, stamp(index - 13)) for index in range(14, 30)]
    assert caplog.text.count("jumped back") == 1
    assert distance(estimates[-1].pose, TRUTH[29]) < 0.05


@pytest.mark.parametrize("size", [(854, 480), (346, 260), (3840, 2160), (97, 61)])
def test_odd_and_large_sizes(size):
    base = Camera(480, round(480 * size[1] / size[0]), 340, 340, 239.5, 240 * size[1] / size[0] - 0.5)
    odometry = Odometry(base.resized(*size), Config().update(QUICK))
    for index, sensor_frame in enumerate(film(TRUTH[:8], "rgbd", camera=base)):
        image = cv2.resize(
            sensor_frame.image, size, interpolation=cv2.INTER_AREA if size[0] < 480 else cv2.INTER_LINEAR
        )
        estimate = odometry.process(image, index / 10, depth=sensor_frame.extras.depth)
    assert distance(estimate.pose, TRUTH[7]) < (0.03 if size[0] > 100 else 0.2)


def test_the_size_changes_in_mid_run():
    sensor_frames = film(TRUTH[:15], "rgbd") + film(TRUTH[14:30], "rgbd", camera=CAMERA.resized(480, 300))
    assert distance(track(sensor_frames)[-1].pose, TRUTH[29]) < 0.04


@pytest.mark.slow
def test_a_fisheye_is_within_twice_the_pinholes_error():
    pinhole = Camera(480, 300, 260, 260, 239.5, 149.5)
    fisheye = Camera(480, 300, 260, 260, 239.5, 149.5, (0.03, -0.01, 0.004, 0.0), "equidistant")
    paths = [drive(60, start) for start in (0, 12, 24)]

    def mean_ate(camera):
        return np.mean([ate(track(film(truth, camera=camera)), truth, fit_scale=True) for truth in paths])

    plain = mean_ate(pinhole)
    bent = mean_ate(fisheye)
    print(f"ATE: pinhole {plain:.4f} m, fisheye {bent:.4f} m")
    assert bent < 2 * plain


def test_standing_still_holds_the_pose_and_the_scale():
    truth = [TRUTH[0]] * 12 + list(TRUTH[:20]) + [TRUTH[19]] * 40 + list(TRUTH[20:])
    estimates = track(film(truth))
    assert all(each.state != "lost" for each in estimates)
    assert distance(estimates[11].pose, np.eye(4)) == 0
    step = distance(estimates[30].pose, estimates[31].pose)
    assert distance(estimates[35].pose, estimates[70].pose) < 0.02 * step
    assert np.linalg.norm(estimates[70].twist[:3]) * 0.1 < 0.02 * step
    assert ate(estimates, truth, True) < 0.02


@pytest.mark.slow
def test_a_still_stereo_camera_stays_within_two_millimetres_over_1000_frames():
    clean, random = render_frame(pose(), "stereo", noise=0), np.random.default_rng(0)
    odometry, poses = Odometry(clean.rig, Config().update(QUICK)), []
    for index in range(1000):
        left, right = (
            np.clip(image[..., 1] + 2 * random.standard_normal(image.shape[:2], np.float32), 0, 255).astype(np.uint8)
            for image in (clean.image, clean.extras.right)
        )
        poses.append(odometry.process(left, index / 30, right=right).pose)
    furthest = np.linalg.norm(np.array(poses)[:, :3, 3], axis=1).max()
    print(f"at most {1e3 * furthest:.2f} mm")
    assert furthest < 0.002


@pytest.mark.parametrize("moves_first", [False, True])
def test_turning_on_the_spot_invents_no_translation(moves_first):
    start = list(TRUTH[: 15 if moves_first else 1])
    truth = start + [start[-1] @ pose(yaw=0.04 * k) for k in range(1, 45)]
    estimates = track(film(truth))
    step = distance(estimates[len(start) - 2].pose, estimates[len(start) - 1].pose) if moves_first else 1e-9
    assert all(each.state != "lost" for each in estimates)
    assert angle(estimates[-1].pose, truth[-1]) < 0.02
    assert distance(estimates[-1].pose, estimates[len(start) - 1].pose) < step


@pytest.mark.parametrize("mode", ["mono", "stereo"])
def test_darkness_holds_the_pose_and_keeps_the_scale(mode):
    truth = drive(65)
    estimates = track(
        [dark(sensor_frame) if 20 <= k < 40 else sensor_frame for k, sensor_frame in enumerate(film(truth, mode))]
    )
    for each in estimates[20:40]:
        assert each.state == "lost"
        assert np.array_equal(each.pose, estimates[19].pose)
        assert np.array_equal(np.diag(each.covariance), np.full(6, 9999.0))
    assert estimates[46].state == "tracking"
    before, after = (
        distance(estimates[a].pose, estimates[b].pose) / distance(truth[a], truth[b]) for a, b in ((5, 19), (50, 64))
    )
    assert after == pytest.approx(before, rel=0.1 if mode == "mono" else 0.02)
    assert max(distance(a.pose, b.pose) for a, b in itertools.pairwise(estimates)) < 0.3 * before


@pytest.mark.parametrize("mode", ["mono", "stereo"])
def test_a_lorry_does_not_drag_the_pose(mode):
    lorry = Box((6.0, -2.0, 4.2), (9.4, 1.2, 4.6), velocity=(-1.6, -0.12, 1.5))
    scene, truth = Scene([*hall.HALL, lorry]), drive(42)
    estimates = track(film(truth, mode, scene=scene))
    fractions = []
    rigidness = []
    for keyframe in {each.keyframe for each in estimates if each.keyframe}:
        moving = scene.render(keyframe.camera, truth[keyframe.number], keyframe.number / 10).moving
        if moving.mean() > 0.25:
            fractions.append(moving.mean())
            rigidness.append(keyframe.rigidness[moving].mean())
    assert len(fractions) >= 3
    assert max(fractions) > 0.33
    assert ate(estimates, truth, mode == "mono") < 0.04
    assert np.median(rigidness) < 0.4


def test_a_mask_hides_the_robots_body(mono, tmp_path):
    body, mask = mono[0].image[:120].copy(), np.full((100, 160), 255, np.uint8)
    mask[40:] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    sensor_frames = [sensor_frame._replace(image=np.vstack([sensor_frame.image[:80], body])) for sensor_frame in mono]
    estimates = track(sensor_frames, {"image.mask": tmp_path / "mask.png"})
    assert ate(estimates, TRUTH, True) < 0.05
    assert np.isnan(estimates[-1].depth[52:]).all()


def test_tracking_goes_on_when_the_exposure_jumps(mono):
    gains = [(1.0, 0.45, 1.5)[index // 7 % 3] for index in range(len(mono))]
    estimates = track(
        [
            sensor_frame._replace(image=cv2.convertScaleAbs(sensor_frame.image, None, g))
            for sensor_frame, g in zip(mono, gains, strict=True)
        ]
    )
    assert all(each.state != "lost" for each in estimates)
    assert ate(estimates, TRUTH, True) < 0.02


def test_a_bad_frame_changes_nothing_and_set_pose_moves_what_follows():
    sensor_frames, odometry = film(TRUTH[:20], "rgbd"), Odometry(CAMERA, Config().update(QUICK))
    for index, sensor_frame in enumerate(sensor_frames):
        for image in (sensor_frame.image[:50], sensor_frame.image.astype(float), None):
            with pytest.raises(VoldorError):
                odometry.process(image, index / 10)
        estimate = sensor_frame.feed(odometry, stamp(index))
        if index == 9:
            odometry.set_pose(pose(5, 0, 0, yaw=1.0))
    assert distance(estimate.pose, pose(5, 0, 0, yaw=1.0) @ invert(TRUTH[9]) @ TRUTH[19]) < 0.02


@pytest.mark.parametrize("repeats", [1, 3])
def test_repeated_images_lose_no_travel(repeats):
    sensor_frames = film(TRUTH[:20], "rgbd")
    estimates = track(
        [
            sensor_frames[10] if 10 < index <= 10 + repeats else sensor_frame
            for index, sensor_frame in enumerate(sensor_frames)
        ]
    )
    assert distance(estimates[10 + repeats].pose, TRUTH[10]) < 0.02
    assert distance(estimates[11 + repeats].pose, TRUTH[11 + repeats]) < 0.02
