"""Robots that differ from their drawings, with simulated poses in place of vision."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from test.estimator.robot import Robot, on_base, sound, straight
from test.sensors.simulated import CAMERA_FROM_BASE, IMU, imu_reading
from test.support import CAMERA, angle
from voldor_ros import Config, Imu, Rig
from voldor_ros.estimator.calibration.imu_extrinsics import ImuExtrinsicsCheck
from voldor_ros.estimator.calibration.intrinsics import SelfCalibration
from voldor_ros.estimator.calibration.summary import calibration_so_far
from voldor_ros.estimator.factors.extrinsics import corrected
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.estimator.link import Source
from voldor_ros.geometry.lie import invert, rigid, se3_log

TIMES = np.arange(-1, 30, 0.01)
HEADINGS = 0.7 * np.sin(1.1 * TIMES)
VELOCITIES = (0.5 + 0.4 * np.sin(1.7 * TIMES))[:, None] * np.column_stack([np.cos(HEADINGS), np.sin(HEADINGS)])
COURSE = CubicSpline(TIMES, np.column_stack([cumulative_trapezoid(VELOCITIES, TIMES, axis=0, initial=0), HEADINGS]))
BASE_FROM_CAMERA = invert(CAMERA_FROM_BASE)
OFF = np.array([0.04, -0.03, 0.0, *np.radians([2.0, 3.5, -3.0])])
WRONG_BASE = invert(corrected(BASE_FROM_CAMERA, OFF))


@pytest.fixture(autouse=True)
def _warnings(caplog):
    caplog.set_level(logging.WARNING)


def rotated(axis, degrees):
    return rigid(Rotation.from_euler(axis, degrees, degrees=True).as_matrix())


def weaving(time):
    """A base that goes where it faces, and speeds up and slows down."""
    x, y, heading = COURSE(time)
    return CAMERA_FROM_BASE @ rigid(Rotation.from_euler("z", heading).as_matrix(), (x, y, 0)) @ BASE_FROM_CAMERA


def found(robot):
    return calibration_so_far(Rig(CAMERA), robot.inputs, SelfCalibration(CAMERA, Config()), Config())


def test_a_camera_that_is_off_its_transform_is_found_and_named_once(caplog):
    robot = Robot(weaving, base=WRONG_BASE).drive(14, sound)
    calibration = found(robot)
    on_base = invert(calibration.rig.camera_from_base)
    assert np.degrees(angle(on_base, BASE_FROM_CAMERA)) < 0.3
    assert on_base[:2, 3] == pytest.approx(BASE_FROM_CAMERA[:2, 3], abs=0.01)
    assert np.abs(robot.error()).max() < 0.04
    (warning,) = caplog.messages
    assert float(warning.split("off by ")[1].split()[0]) == pytest.approx(5.0, abs=0.4)
    assert [name for name, each in calibration.parameters.items() if "base" in name and not each.is_observed] == [
        "base.z"
    ]


def test_a_true_calibration_stays_as_it_is(caplog):
    calibration = found(Robot(weaving).drive(10, sound, sound))
    assert np.abs(calibration.rig.camera_from_base - CAMERA_FROM_BASE).max() < 1e-3
    assert np.abs(calibration.imu.camera_from_imu - IMU.camera_from_imu).max() < 1e-3
    assert not caplog.text


def test_a_straight_drive_moves_nothing_that_it_cannot_observe_and_names_the_motion_that_would():
    calibration = found(Robot(straight, base=WRONG_BASE).drive(8, sound))
    parameters = calibration.parameters
    assert np.allclose(invert(calibration.rig.camera_from_base)[:3, 3], invert(WRONG_BASE)[:3, 3], atol=1e-12)
    for name in ("base.x", "base.y", "base.about_x", "wheels.rotation_gain"):
        assert str(parameters[name]).startswith("not observed: turn")
    assert parameters["base.about_y"].value == pytest.approx(-3.5, abs=0.4)


def test_refine_false_holds_the_extrinsics_and_leaves_out_an_imu_that_is_grossly_wrong():
    imu = Imu(IMU.camera_from_imu @ rotated("x", 90))
    robot = Robot(weaving, base=WRONG_BASE, imu=imu, settings={"extrinsics.refine": False}).drive(6, sound, sound)
    calibration = found(robot)
    assert np.array_equal(calibration.rig.camera_from_base, WRONG_BASE)
    assert np.allclose(calibration.imu.camera_from_imu, imu.camera_from_imu)
    assert "the IMU is not used" in robot.inputs.fault
    assert robot.estimator.gravity is None


def test_wheels_that_lag_and_turn_too_far_are_not_taken_to_slip(caplog):
    def lagging(time, _):
        before, after = (weaving(time - 0.1 + shift) @ CAMERA_FROM_BASE for shift in (-0.01, 0.01))
        return se3_log(invert(before) @ after) / 0.02 * (1, 0, 0, 0, 0, 1.1)

    parameters = found(Robot(weaving).drive(10, lagging, ahead=0.2)).parameters
    assert parameters["wheels.time_offset"].value == pytest.approx(0.1, abs=0.01)
    assert parameters["wheels.rotation_gain"].value == pytest.approx(1.1, abs=0.01)
    assert not caplog.text


def test_wheels_whose_lag_is_unknown_do_not_side_with_vision_that_misses_the_start():
    """As over a floor that mirrors, where a depth camera's points hardly move."""
    robot = Robot(lambda time: on_base(max(0.0, time - 2.0) ** 2)).drive(2.2, sound, sound, ahead=0.2)
    robot.drive(0.2, sound, sound, bias=np.array([0, 0, -0.7, 0, 0, 0]), ahead=0.2)
    assert (robot.frames_without(Source.IMU), robot.frames_without(Source.VISION)) == ([], [22, 23])
    assert abs(robot.error()[0]) < 0.02


ABOUT_THE_VERTICAL = CAMERA_FROM_BASE @ rotated("z", 90) @ BASE_FROM_CAMERA
IMUS = {
    "upside down": (IMU.camera_from_imu @ rotated("x", 180), np.ones(6), r"wrong by 1(7[6-9]|80) degrees"),
    "turned flat": (
        rigid((ABOUT_THE_VERTICAL @ IMU.camera_from_imu)[:3, :3], IMU.camera_from_imu[:3, 3]),
        np.ones(6),
        r"wrong by (8[6-9]|9[0-4]) degrees",
    ),
    "no extrinsics": (None, np.ones(6), "extrinsics are missing"),
    "reversed accelerometer": (IMU.camera_from_imu, np.repeat([1, -1], 3), "accelerometer has the wrong sign"),
    "reversed gyroscope": (IMU.camera_from_imu, np.repeat([-1, 1], 3), "gyroscope has the wrong sign"),
}


@pytest.mark.parametrize("name", IMUS)
def test_an_imu_that_is_grossly_wrong_is_corrected_with_one_warning_and_never_tilts_odom(name, caplog):
    camera_from_imu, signs, words = IMUS[name]
    robot = Robot(weaving, imu=replace(IMU, camera_from_imu=camera_from_imu))
    for _ in range(40):
        gravity = robot.drive(0.3, sound, lambda _, reading: signs * reading).estimator.gravity
        assert gravity is None or gravity[1] > np.cos(np.radians(12))
    assert np.degrees(angle(found(robot).imu.camera_from_imu, IMU.camera_from_imu)) < 4
    assert Source.IMU in robot.fused[-1].sensors
    (warning,) = caplog.messages
    assert re.search(words, warning)
    assert np.abs(robot.error()).max() < 0.03


@pytest.mark.parametrize(("camera_from_imu", "warnings"), [(IMUS["turned flat"][0], 1), (IMU.camera_from_imu, 0)])
def test_an_imu_whose_estimated_rotation_diverges_waits_until_vision_can_check_it(camera_from_imu, warnings, caplog):
    def from_rest(time):
        return weaving(np.logaddexp(0, 2 * (time - 5)) / 2)

    robot = Robot(from_rest, imu=replace(IMU, camera_from_imu=camera_from_imu))
    assert Source.IMU in robot.drive(2, sound, sound).fused[-1].sensors
    robot.inputs.imu.follow(np.radians([0, 0, 0, 0, 25, 0]))
    robot.drive(1, sound, sound)
    assert "its readings do not fit its mount" in robot.inputs.fault
    assert not found(robot).parameters["imu.about_x"].is_observed
    robot.drive(12, sound, sound)
    assert np.degrees(angle(found(robot).imu.camera_from_imu, IMU.camera_from_imu)) < 1.5
    assert Source.IMU in robot.fused[-1].sensors
    assert len(caplog.messages) == warnings


def setting_off(time):
    """Straight on, with one gentle start."""
    return on_base(0.15 * np.logaddexp(0, 3 * (time - 1)))


def test_exchanged_axes_are_corrected_from_one_gentle_start(caplog):
    robot = Robot(setting_off, imu=replace(IMU, camera_from_imu=IMU.camera_from_imu @ rotated("x", 90)))
    robot.drive(5, sound, sound)
    assert Source.IMU in robot.fused[-1].sensors
    assert np.degrees(angle(robot.inputs.imu.imu.camera_from_imu, IMU.camera_from_imu)) < 3
    assert len(caplog.messages) == 1


def test_an_imu_whose_axes_are_not_confirmed_does_not_override_the_wheels_in_the_dark():
    robot = Robot(lambda time: on_base(0.05 * np.logaddexp(0, 10 * (time - 3))), imu=Imu(IMUS["turned flat"][0]))
    robot.drive(5, sound, sound, sees=lambda time: time < 2)
    assert robot.frames_without(Source.WHEELS) == []
    assert np.abs(robot.error()[:3]).max() < 0.1


@pytest.mark.parametrize("was_known", [False, True])
def test_a_vague_fit_does_not_refute_a_rotation_that_the_motion_has_shown_before(was_known):
    """Vision's path has a jitter along it that the IMU does not measure; the IMU measures one across it."""
    readings = Robot(lambda time: on_base(0.5 * time) @ rigid(np.eye(3), (0.02 * np.sin(4 * time), 0, 0)))
    check = ImuExtrinsicsCheck(readings.drive(6, sound, sound).inputs.imu.model, is_given=True)
    check.was_known = was_known
    for time in np.arange(0.5, 3.5, 0.2):
        check.add(TrackedPose(time, on_base(0.5 * time + 0.02 * np.sin(4 * time)), np.zeros((6, 6)), True), True)
    check.test(0.0, 1.0, readings.inputs.upright)
    assert check.is_refuted != was_known


@pytest.mark.parametrize(("degrees", "is_reversed"), [(0.17, False), (0.4, True)])
def test_an_imu_that_has_diverged_gets_a_sign_reversed_only_on_clear_evidence(degrees, is_reversed):
    """Vision sees it rock about its x axis the other way."""

    def path(time, sign=1):
        rocked = IMU.camera_from_imu @ rotated("x", sign * degrees * np.sin(5 * time)) @ invert(IMU.camera_from_imu)
        return rigid(np.eye(3), (0.15 * np.sin(3 * time), 0, 0.15 * np.cos(3 * time))) @ rocked

    inputs = Robot(path).drive(6, None, sound).inputs
    check = ImuExtrinsicsCheck(inputs.imu.model, is_given=True)
    check.follow(np.radians([0, 25, 0]))
    for time in np.arange(0.5, 5.5, 0.2):
        check.add(TrackedPose(time, path(time, -1), np.zeros((6, 6)), True), True)
    assert ("the wrong sign on x" in str(check.test(0.0, 1.0, inputs.upright))) == is_reversed


@pytest.mark.parametrize("yaw", [180, 90])
def test_a_camera_without_a_transform_may_look_any_way(yaw, caplog):
    def wheels(time, _):
        before, after = (path(time + shift) @ true_base for shift in (-0.01, 0.01))
        return se3_log(invert(before) @ after) / 0.02 * (1, 0, 0, 0, 0, 1)

    true_base = invert(rigid((rotated("z", yaw) @ BASE_FROM_CAMERA)[:3, :3], (-0.1, 0.05, 0.0)))

    def path(time):
        return weaving(time) @ CAMERA_FROM_BASE @ invert(true_base)

    robot = Robot(path, base=None).drive(14, wheels)
    assert np.abs(found(robot).rig.camera_from_base - true_base).max() < 0.015
    assert Source.WHEELS in robot.fused[-1].sensors
    assert caplog.text.count("the camera has no transform") == 1


def without_gravity(time, reading):
    return reading - np.append(np.zeros(3), imu_reading(lambda _: weaving(time), time)[3:])


@pytest.mark.parametrize(
    ("imu", "words"),
    [(lambda _, reading: reading * np.repeat([1, 0], 3), "sends no acceleration"), (without_gravity, "gravity alone")],
    ids=["no accelerometer", "gravity removed"],
)
def test_a_gyroscope_alone_keeps_the_heading_in_the_dark_and_levels_nothing(imu, words, caplog):
    def skidding(time, twist):
        return twist + np.array([0, 0, 0, 0, 0, 0.3]) * (6.5 < time < 7.5)

    robot = Robot(weaving).drive(9, skidding, imu, sees=lambda time: time < 6)
    assert abs(robot.error()[5]) < 0.02
    assert robot.estimator.gravity is None
    assert caplog.text.count(words) == 1


def test_a_slow_imu_is_used_and_named_and_blamed_for_nothing_else(caplog):
    robot = Robot(weaving).drive(8, sound, lambda time, reading: None if round(100 * time) % 10 else reading, ahead=0.2)
    assert Source.IMU in robot.fused[-1].sensors
    assert np.abs(robot.error()).max() < 0.03
    (warning,) = caplog.messages
    assert "only 10 Hz" in warning
