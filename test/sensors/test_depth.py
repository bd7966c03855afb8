import logging

import cv2
import numpy as np
import pytest

from test.support import (
    CAMERA,
    CAMERA_FROM_LIDAR,
    QUICK,
    RIGHT_FROM_LEFT,
    STILL_HALL,
    ate,
    distance,
    drive,
    film,
    pose,
    poses_of,
    scan,
    track,
)
from voldor_ros import Config, Odometry, Rig
from voldor_ros.geometry.lie import se3_exp, transform
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.pipeline.frame import Extras
from voldor_ros.sensors.depth.lidar import Scan

TRUTH = drive(30)
RECTIFIER = Rectifier(Rig(CAMERA), 10**6, 24_000)


def depth_error(estimate):
    keyframe = estimate.keyframe
    return np.abs(keyframe.depth / STILL_HALL.render(keyframe.camera, TRUTH[keyframe.number]).depth - 1)


@pytest.mark.parametrize("has_tracker", [True, False])
@pytest.mark.parametrize("mode", ["stereo", "rgbd", "lidar", "camera_height"])
def test_each_source_gives_metres(mode, has_tracker):
    settings = {"tracker.enabled": has_tracker, "camera_height": 1.2 * (mode == "camera_height")}
    estimates = track(film(TRUTH, mode), settings)
    assert ate(estimates, TRUTH) < (0.06 if mode == "camera_height" else 0.03)
    assert (estimates[-1].scale_source, estimates[-1].metric) == (mode, True)
    assert np.nanmedian(depth_error(estimates[-1])) < 0.04
    assert np.isfinite(estimates[-1].depth).mean() > 0.6


@pytest.mark.parametrize("disparity", [20, 60, 110])
def test_a_stereo_pair_measures_a_floor_that_comes_very_near(disparity):
    """The disparity rises from the top of the image to this at its bottom."""
    noise = np.random.default_rng(0).integers(0, 256, (50, 120), np.uint8)
    texture = cv2.resize(noise, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)
    shifts = np.linspace(5, disparity, 200, dtype=np.float32)[:, None]
    right = cv2.remap(texture, CAMERA.grid[..., 0] + shifts, CAMERA.grid[..., 1].copy(), cv2.INTER_LINEAR)
    sensor_frame = SensorFrame(Rig(CAMERA, CAMERA, RIGHT_FROM_LEFT), texture[:, :320].copy(), Extras(right=right))
    depth = track([sensor_frame], {"image.working_pixels": 64_000})[0].depth
    errors = np.abs(depth * shifts / (0.3 * CAMERA.fx) - 1)[150:, 130:]
    assert np.mean(errors < 0.05) > 0.8


def test_depth_as_millimetres_or_metres_gives_the_same_path_and_holes_are_filled():
    sensor_frames = film(TRUTH, "rgbd")
    images = [
        np.where(sensor_frame.extras.depth < 8, np.rint(sensor_frame.extras.depth * 1000), 0).astype(np.uint16)
        for sensor_frame in sensor_frames
    ]
    for image in images:
        image[150:190, 20:90] = 0
    runs = [
        track(
            [
                sensor_frame._replace(extras=Extras(depth=convert(image)))
                for sensor_frame, image in zip(sensor_frames, images, strict=True)
            ]
        )
        for convert in (np.copy, lambda image: np.where(image, image / np.float32(1000), np.float32("nan")))
    ]
    assert np.array_equal(*map(poses_of, runs))
    depth, error = runs[0][-1].depth, depth_error(runs[0][-1])
    assert np.median(error[92:112, 15:50]) < 0.05
    assert (depth > 9).mean() > 0.08
    assert np.median(error[depth > 9]) < 0.08


@pytest.mark.parametrize("mode", ["stereo", "rgbd", "lidar"])
def test_vision_carries_the_scale_while_the_sensor_is_silent(mode, caplog):
    truth = drive(70)
    sensor_frames = [
        sensor_frame._replace(extras=Extras()) if 15 <= k < 55 else sensor_frame
        for k, sensor_frame in enumerate(film(truth, mode))
    ]
    with caplog.at_level(logging.WARNING):
        estimates = track(sensor_frames)
    assert [estimates[k].scale_source for k in (10, 50, 69)] == [mode, "carried", mode]
    assert caplog.text.count("carries the scale") == 1
    assert ate(estimates, truth) < 0.05


def test_lidar_depth_keeps_foreground_and_background_apart():
    found = Scan(RECTIFIER, CAMERA_FROM_LIDAR, scan(STILL_HALL, pose()), None, np.zeros(6)).at(
        CAMERA.grid.reshape(-1, 2)
    )
    error = np.abs(found.inverse_depth * STILL_HALL.render(CAMERA, pose()).depth.ravel() - 1)[found.known()]
    assert found.known().mean() > 0.5
    assert np.quantile(error, 0.95) < 0.03


def test_a_sweep_is_deskewed():
    random, twist = np.random.default_rng(0), np.array([0.5, 0, 10, 0, 0.3, 0])
    points, times = random.uniform(-10, 10, (50, 3)), random.uniform(-0.05, 0.05, 50)
    seen = np.array([transform(se3_exp(-twist * time), point) for point, time in zip(points, times, strict=True)])
    assert np.abs(Scan(RECTIFIER, np.eye(4), seen, times, twist).deskewed(twist) - points).max() < 0.01


@pytest.mark.parametrize("below", [0.3, -0.3])
def test_a_pair_with_one_camera_above_the_other_gives_upright_depth_and_metres(below, caplog):
    second = pose(0.01, below, 0.0, yaw=0.01)
    rig = Rig(CAMERA, CAMERA, np.linalg.inv(second))
    odometry = Odometry(rig, Config().update(QUICK))
    for index, each in enumerate(TRUTH[:6]):
        images = [STILL_HALL.render(CAMERA, each @ camera).image for camera in (pose(), second)]
        estimate = odometry.process(images[0], index / 10, right=images[1])
    current = odometry.current_depth()
    errors = np.abs(
        current.depth / STILL_HALL.render(current.camera, each @ np.linalg.inv(current.view_from_camera)).depth - 1
    )
    assert estimate.metric
    assert distance(estimate.pose, each) < 0.02 * distance(TRUTH[0], each)
    assert np.nanmedian(errors) < 0.03
    assert np.isfinite(errors).mean() > 0.6
    assert not [each for each in caplog.records if each.levelno >= logging.WARNING]
