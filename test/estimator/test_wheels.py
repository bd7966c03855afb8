"""The odometry with wheels, and held to a plane, on rendered scenes."""

import logging

import numpy as np
import pytest

from test.sensors.simulated import (
    CAMERA_FROM_BASE,
    darkened,
    driving,
    fuse,
    imu_readings,
    sensor_frames_of,
    size,
    swaying,
    truth_of,
    wheel_readings,
)
from test.support import angle, ate, distance, film, pose, poses_of, track
from voldor_ros.geometry.lie import invert
from voldor_ros.results.metrics.consistency import twist_mismatch
from voldor_ros.voldor.corner_fit import CornerFit

FRAMES = 90
TRUTH = truth_of(driving, FRAMES)
READINGS = wheel_readings(driving, FRAMES)


@pytest.fixture(autouse=True)
def _warnings(caplog):
    caplog.set_level(logging.WARNING)


def slipping(first, last, gain):
    return wheel_readings(driving, FRAMES, lambda time: gain if first <= time < last else 1.0)


@pytest.mark.parametrize("mode", ["mono", "rgbd"])
@pytest.mark.parametrize("has_imu", [False, True])
def test_wheels_give_metres_and_carry_the_pose_for_longer_than_an_imu(mode, has_imu, caplog):
    readings = READINGS + imu_readings(driving, FRAMES) * has_imu
    estimates = fuse(darkened(sensor_frames_of(driving, FRAMES, mode), 25, 70), readings)
    assert all(each.metric and each.state == "tracking" for each in estimates[8:])
    assert {each.placed_by for each in estimates[25:70]} == {"imu" if has_imu else "wheels"}
    assert estimates[-1].scale_source == ("wheels" if mode == "mono" else mode)
    assert ate(estimates[8:], TRUTH[8:]) < 0.12
    assert size(estimates[74:], TRUTH[74:]) == pytest.approx(1, abs=0.04)
    assert not caplog.text


@pytest.mark.parametrize("gain", [2.0, 0.0, 1.3])
def test_slip_is_rejected_and_reported(gain, caplog):
    estimates = fuse(sensor_frames_of(driving, FRAMES, "mono")[:55], slipping(3, 4.5, gain))
    assert ate(estimates[8:], TRUTH[8:55]) < 0.05
    assert caplog.text.count("the wheels slip") == 1
    assert ["slip" in estimates[index].fault for index in (25, 42, 54)] == [False, True, False]
    assert 3 * np.sqrt(estimates[42].twist_covariance[2, 2]) > 1.5 * abs(gain - 1), "the wheels may have been right"


def test_slip_at_the_very_start_is_rejected_by_what_follows():
    estimates = fuse(sensor_frames_of(driving, FRAMES, "mono")[:50], slipping(-1, 0.8, 2.0))
    assert size(estimates[28:], TRUTH[28:50]) == pytest.approx(1, abs=0.04)


def test_wheels_that_were_slipping_when_the_light_went_widen_the_covariance():
    last = fuse(darkened(sensor_frames_of(driving, FRAMES, "mono")[:40], 35, 40), slipping(3, 9, 2.0))[-1]
    assert last.placed_by == "wheels"
    assert abs(last.twist[2] - 1.5) < 2 * np.sqrt(last.twist_covariance[2, 2])


@pytest.mark.parametrize(
    "readings",
    [
        [each._replace(stamp=0) if index == 110 else each for index, each in enumerate(READINGS)],
        READINGS[:110] + READINGS[150:],
    ],
    ids=["a stray stamp", "silence"],
)
def test_wheels_come_back_in_the_dark(readings):
    arrivals = [each.stamp or READINGS[110].stamp for each in readings]
    estimates = fuse(darkened(sensor_frames_of(driving, FRAMES, "rgbd")[:45], 15, 45), readings, arrivals=arrivals)
    assert {each.placed_by for each in estimates[32:]} == {"wheels"}
    assert size(estimates[34:], TRUTH[34:45]) == pytest.approx(1, abs=0.02)


def test_the_ground_and_an_imu_that_agree_override_the_wheels_radius(caplog):
    def surging(time):
        return driving(time + 0.12 * np.sin(2 * time))

    readings = wheel_readings(surging, FRAMES, lambda _: 1.2) + imu_readings(surging, FRAMES)
    estimates = fuse(sensor_frames_of(surging, FRAMES, "mono"), readings, {"camera_height": 1.2})
    assert size(estimates[55:], truth_of(surging, FRAMES)[55:]) == pytest.approx(1, abs=0.04)
    assert estimates[-1].scale_source != "wheels"
    assert "Check their radius" in caplog.text


def test_wheels_that_are_heard_late_give_metres_to_a_map_without_any():
    estimates = fuse(sensor_frames_of(driving, FRAMES, "mono")[:50], READINGS[100:])
    assert (estimates[15].scale_source, estimates[-1].scale_source) == ("arbitrary", "wheels")
    assert size(estimates[34:], TRUTH[34:50]) == pytest.approx(1, abs=0.03)


def test_a_first_depth_starts_from_the_fused_pose_and_not_from_vision_alone(monkeypatch, caplog):
    """Two near views trade travel for rotation, so vision's own fit may lie far from the wheels' and the IMU's."""
    fit = CornerFit.found

    def fit_with_a_wrong_refinement(*arguments):
        found = fit(*arguments)
        return found and found._replace(
            refined_pose=lambda _: found.measurement.world_from_camera @ pose(x=0.3, yaw=-0.03)
        )

    monkeypatch.setattr(CornerFit, "found", fit_with_a_wrong_refinement)
    estimates = fuse(sensor_frames_of(driving, FRAMES, "mono")[:30], READINGS + imu_readings(driving, FRAMES))
    assert ate(estimates, TRUTH[:30]) < 0.015
    assert not caplog.text


def test_a_depth_camera_tracks_without_any_texture():
    sensor_frames = [
        sensor_frame._replace(image=0 * sensor_frame.image + 128)
        for sensor_frame in sensor_frames_of(driving, FRAMES, "rgbd")[:25]
    ]
    estimates = track([*sensor_frames_of(driving, FRAMES, "rgbd")[:10], *sensor_frames[10:]])
    assert {(each.state, each.placed_by) for each in estimates[10:]} == {("tracking", "tracker")}
    assert distance(estimates[-1].pose, TRUTH[24]) < 0.1


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (1000.0, "give it in m/s"),
        (-1.0, "direction or turn"),
        (np.array([1, 1, 1, 1, 1, 57.3]), "direction or turn"),
        (2.0, "Check their radius"),
        (np.nan, "NaN"),
    ],
)
def test_bad_input_is_named_and_costs_vision_nothing(gain, words, caplog):
    sensor_frames = sensor_frames_of(driving, FRAMES, "rgbd")[:30]
    estimates = fuse(sensor_frames, slipping(-1, 99, gain))
    assert words in caplog.text
    assert ate(estimates, TRUTH[:30]) < 1.2 * ate(track(sensor_frames), TRUTH[:30]) + 0.002


def test_vision_carries_the_scale_when_the_wheels_fall_silent(caplog):
    estimates = fuse(sensor_frames_of(driving, FRAMES, "mono")[:45], READINGS[:110])
    assert (estimates[15].scale_source, estimates[-1].scale_source) == ("wheels", "carried")
    assert ate(estimates[8:], TRUTH[8:45]) < 0.05
    assert "fallen silent" in caplog.text


def test_the_wheels_carry_the_pose_over_frozen_images():
    sensor_frames = sensor_frames_of(driving, FRAMES, "rgbd")
    estimates = fuse(sensor_frames[:15] + sensor_frames[14:15] * 15 + sensor_frames[30:40], READINGS)
    assert {(each.placed_by, each.doubt) for each in estimates[15:30]} == {("wheels", "the camera repeats one image")}
    assert ate(estimates, TRUTH[:40]) < 0.05


def test_planar_holds_the_bases_height_roll_and_pitch():
    tilt = pose(pitch=-0.02)  # Extrinsics that are off make a level drive look like a climb.
    sensor_frames = [
        sensor_frame._replace(camera_from_base=tilt @ CAMERA_FROM_BASE)
        for sensor_frame in sensor_frames_of(swaying, FRAMES, "stereo")[:40]
    ]
    estimates = track(sensor_frames, {"planar": True})
    camera_from_base = sensor_frames[0].camera_from_base
    bases = invert(camera_from_base) @ poses_of(estimates) @ camera_from_base
    assert np.allclose(bases[:, 2], (0, 0, 1, 0), atol=1e-9)
    true_base = invert(camera_from_base) @ swaying(3.9) @ camera_from_base
    assert distance(bases[-1], true_base) < 0.4
    assert twist_mismatch(np.arange(40) / 10, poses_of(estimates), np.array([each.twist for each in estimates])) < 0.01


def test_a_head_that_pans_neither_looks_like_slip_nor_is_lost_in_the_dark(caplog):
    def head(time):
        return pose(yaw=0.4 * np.sin(1.2 * time), pitch=-0.1 * np.sin(time))

    truth = np.array([driving(index / 10) @ head(index / 10) for index in range(40)])
    sensor_frames = [
        sensor_frame._replace(camera_from_base=invert(head(index / 10)) @ CAMERA_FROM_BASE)
        for index, sensor_frame in enumerate(film(truth))
    ]
    estimates = fuse(darkened(sensor_frames, 30, 40), wheel_readings(driving, 40), {"planar": True})
    assert {each.placed_by for each in estimates[30:]} == {"wheels"}
    moved, true = invert(estimates[15].pose) @ estimates[-1].pose, invert(truth[15]) @ truth[-1]
    assert distance(moved, true) < 0.2
    assert angle(moved, true) < 0.03
    assert "slip" not in caplog.text
