"""The odometry with an IMU, on rendered scenes."""

import itertools
import logging
from dataclasses import replace

import numpy as np
import pytest

from test.sensors.simulated import (
    IMU,
    cruising,
    darkened,
    fuse,
    imu_readings,
    nanoseconds,
    sensor_frames_of,
    size,
    standing,
    swaying,
    truth_of,
)
from test.support import CAMERA, QUICK, ate, distance, pose, poses_of, track
from voldor_ros import Config, Imu, Odometry, VoldorError
from voldor_ros.geometry.lie import invert
from voldor_ros.results.history import History
from voldor_ros.results.metrics.consistency import false_steps, twist_mismatch

FRAMES = 90
TRUTH = truth_of(swaying, FRAMES)
READINGS = imu_readings(swaying, FRAMES)


@pytest.fixture(autouse=True)
def _warnings(caplog):
    caplog.set_level(logging.WARNING)


def first_in_metres(estimates):
    return next(index for index, each in enumerate(estimates) if each.metric)


def tilt(estimate, true_pose):
    return np.degrees(np.arccos(true_pose[1, :3] @ estimate.pose[:3, :3].T @ estimate.gravity))


@pytest.mark.parametrize(("offset", "settings"), [(0.15, {}), (-0.15, {}), (0.0, {"tracker.enabled": False})])
def test_a_monocular_camera_gets_metres_gravity_and_the_time_offset(offset, settings, caplog):
    estimates = fuse(sensor_frames_of(swaying, FRAMES, "mono")[:60], imu_readings(swaying, FRAMES, offset), settings)
    first = first_in_metres(estimates)
    assert first < 35
    assert {each.scale_source for each in estimates[first:]} == {"imu"}
    assert size(estimates[first:], TRUTH[first:60]) == pytest.approx(1, abs=0.04)
    assert estimates[-1].time_offset == pytest.approx(offset, abs=0.01)
    assert tilt(estimates[-1], TRUTH[59]) < 1.5
    assert max(distance(a.pose, b.pose) for a, b in itertools.pairwise(estimates)) < 0.3
    assert np.array_equal(estimates[0].pose, np.eye(4))
    assert not caplog.text

    early = estimates[first - 1]
    assert np.sqrt(np.trace(early.twist_covariance[:3, :3])) > 0.5 * np.linalg.norm(early.twist[:3])
    history = History()
    for each in estimates:
        history.add(each)
    assert np.abs(history.refined() - TRUTH[:60])[:30].max() < 0.3


@pytest.mark.parametrize("mode", ["mono", "stereo"])
def test_the_imu_carries_the_pose_through_darkness(mode):
    estimates = fuse(darkened(sensor_frames_of(swaying, FRAMES, mode), 45, 65), READINGS)
    assert {each.placed_by for each in estimates[45:65]} == {"imu"}
    assert all(each.state == "tracking" and each.metric for each in estimates[45:])
    assert distance(invert(estimates[44].pose) @ estimates[70].pose, invert(TRUTH[44]) @ TRUTH[70]) < 0.25
    assert size(estimates[70:], TRUTH[70:]) == pytest.approx(1, abs=0.05)
    sigmas = [np.sqrt(np.trace(estimates[index].twist_covariance[:3, :3])) for index in (46, 64)]
    assert sigmas[1] > sigmas[0]
    poses = poses_of(estimates[40:])
    assert not false_steps(poses, np.array([each.covariance for each in estimates[40:]]), TRUTH[40:], False).any()
    assert twist_mismatch(np.arange(50) / 10, poses, np.array([each.twist for each in estimates[40:]])) < 1


def test_an_imu_alone_gives_up_once_its_velocity_is_unknown_and_starts_again():
    cheap = replace(IMU, accelerometer_noise_density=0.04)
    sensor_frames = [sensor_frame._replace(imu=cheap) for sensor_frame in sensor_frames_of(swaying, FRAMES, "stereo")]
    estimates = fuse(darkened(sensor_frames, 20, 60), READINGS)
    assert [estimates[index].placed_by for index in (25, 55, 89)] == ["imu", "", "tracker"]
    assert tilt(estimates[-1], TRUTH[-1]) < 2


@pytest.mark.parametrize(("path", "mode"), [(standing, "stereo"), (standing, "mono"), (cruising, "mono")])
def test_without_a_change_of_speed_the_imu_invents_nothing(path, mode):
    estimates = fuse(sensor_frames_of(path, 80, mode), imu_readings(path, 80))
    assert {each.metric for each in estimates} == {mode == "stereo"}
    assert tilt(estimates[-1], np.eye(4)) < 1.5
    if path is standing:
        assert max(distance(each.pose, np.eye(4)) for each in estimates) < 0.003


def test_the_imu_rejects_images_that_jump():
    sensor_frames = list(sensor_frames_of(swaying, FRAMES, "stereo")[:45])
    sensor_frames[35] = sensor_frames[37]
    estimates = fuse(sensor_frames, READINGS)
    assert "IMU" in estimates[35].doubt
    assert not estimates[-1].doubt
    covariances = np.array([each.covariance for each in estimates])
    assert not false_steps(poses_of(estimates), covariances, TRUTH[:45], False).any()


def scaled(gains):
    return [each._replace(values=each.values * gains) for each in READINGS]


def during(first, last, change):
    is_hit = range(nanoseconds(first), nanoseconds(last))
    readings = (change(each) if each.stamp in is_hit else each for each in READINGS)
    return [each for each in readings if each is not None]


LIMITS = (0.21, 9, 9, 99, 99, 99)
SPOILT = {
    "in g": (scaled(np.repeat([1, 1 / 9.81], 3)), IMU, True),
    "in degrees": (scaled(np.repeat([57.3, 1], 3)), IMU, True),
    "NaN": (during(2.0, 2.3, lambda each: each._replace(values=each.values * np.nan)), IMU, True),
    "a gap": (during(2.0, 2.3, lambda each: None), IMU, True),
    "all zeros": (during(2.0, 2.3, lambda each: each._replace(values=0 * each.values)), IMU, True),
    "wild reading": (during(2.0, 2.01, lambda each: each._replace(values=each.values + 1000)), IMU, True),
    "saturates": (
        [each._replace(values=each.values.clip(np.negative(LIMITS), LIMITS)) for each in READINGS],
        IMU,
        True,
    ),
    "fallen silent": (during(2.5, 99, lambda each: None), IMU, False),
    "another clock": ([each._replace(stamp=each.stamp + 10**12) for each in READINGS], IMU, False),
    "gravity alone": (scaled(np.repeat([1, 1000], 3)), IMU, False),
    "accelerometer has the wrong sign on x, y, z": (scaled(np.repeat([1, -1], 3)), IMU, True),
    "rates do not fit": (scaled(np.repeat([0, 1], 3)), IMU, False),
    "mount is wrong by 9": (READINGS, Imu(pose(pitch=np.radians(94)) @ IMU.camera_from_imu), True),
    "extrinsics are missing": (READINGS, replace(IMU, camera_from_imu=None), True),
}


@pytest.mark.parametrize(
    ("first", "last", "change"), [(5.0, 5.01, lambda values: values + 1000), (3.0, 3.3, lambda values: 0 * values)]
)
def test_a_wild_reading_in_the_dark_or_a_dropout_before_it_costs_those_readings_only(first, last, change):
    readings = during(first, last, lambda each: each._replace(values=change(each.values)))
    estimates = fuse(darkened(sensor_frames_of(swaying, FRAMES, "mono"), 48, 56)[:75], readings)
    assert distance(invert(estimates[47].pose) @ estimates[60].pose, invert(TRUTH[47]) @ TRUTH[60]) < 0.15
    assert size(estimates[60:], TRUTH[60:75]) == pytest.approx(1, abs=0.06)
    assert not any("IMU" in each.doubt for each in estimates[40:])


@pytest.fixture(scope="module")
def error_of_vision():
    return ate(track(sensor_frames_of(swaying, FRAMES, "stereo")[:50]), TRUTH[:50])


@pytest.mark.parametrize("words", SPOILT)
def test_bad_input_is_named_and_costs_vision_nothing(words, error_of_vision, caplog):
    readings, imu, is_used = SPOILT[words]
    sensor_frames = [
        sensor_frame._replace(imu=imu) for sensor_frame in sensor_frames_of(swaying, FRAMES, "stereo")[:55]
    ]
    arrivals = [each.stamp % 10**12 for each in readings]
    estimates = fuse(darkened(sensor_frames, 50, 55), readings, arrivals=arrivals)
    assert caplog.text.count(words) == 1
    assert ate(estimates[:50], TRUTH[:50]) < 1.2 * error_of_vision + 0.002
    assert estimates[-1].placed_by == ("imu" if is_used else "")
    assert is_used or words in estimates[-1].fault


def test_an_imu_that_is_disabled_changes_nothing():
    sensor_frames = sensor_frames_of(swaying, FRAMES, "mono")[:30]
    estimates = fuse(sensor_frames, READINGS, {"imu.enabled": False})
    assert np.array_equal(poses_of(estimates), poses_of(track(sensor_frames)))
    assert estimates[-1].gravity is None


def test_what_is_no_reading_or_no_imu_is_refused():
    with pytest.raises(VoldorError, match="three numbers"):
        Odometry(CAMERA, Config().update(QUICK)).add_imu(0.0, (0, 0), (0, 0, 9.8))
    with pytest.raises(VoldorError, match="gyroscope_noise_density"):
        Imu(gyroscope_noise_density=-1)
