"""The estimator over long and odd drives, with simulated poses in place of vision."""

import logging

import numpy as np
import pytest

from test.estimator.robot import Robot, on_base, ramp, sound, straight
from test.sensors.simulated import CAMERA_FROM_BASE
from test.support import distance
from voldor_ros.estimator.link import Source
from voldor_ros.estimator.state import TIME_OFFSET, WHEEL_GAINS
from voldor_ros.geometry.lie import invert, rigid, se3_exp, se3_log


@pytest.mark.parametrize(("speed", "sway"), [(0.0, 0.0), (1.0, 0.0), (1.0, 0.035)])
def test_a_shaking_imu_does_not_bias_the_scale(speed, sway):
    def path(time):
        size = sway + 0.2 * (1 - ramp(time, 4, 2)) ** 2
        return rigid(np.eye(3), size * np.sin(time * np.array([3.1, 2.3, 2.7])) + (0, 0, speed * time))

    robot = Robot(path, has_sensor=False, unit=1.7)
    robot.drive(40, imu=lambda _, reading: reading + robot.random.normal(0, np.repeat([0.0, 0.2], 3)))
    assert robot.unit == pytest.approx(1, abs=0.04)


def test_wheels_do_not_bias_the_scale_and_are_never_surer_of_it_than_of_their_radius():
    robot = Robot(straight, has_sensor=False, unit=1.0).drive(40, wheels=sound)
    assert robot.unit == pytest.approx(1, abs=0.015)
    assert robot.optimized.scale_sigma == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("lag", [0, 2])
def test_the_imu_alone_exposes_slip_in_the_dark_and_only_those_readings_are_lost(lag, caplog):
    robot = Robot(straight, lag=lag)
    with caplog.at_level(logging.WARNING):
        robot.drive(10, lambda time, twist: twist * (1.02 + 0.5 * (7 < time < 7.8)), sound, sees=lambda time: time < 5)
    assert np.linalg.norm(robot.error()[:3]) < 0.05
    assert set(range(71, 78)) <= set(robot.frames_without(Source.WHEELS)) <= set(range(70, 81))
    assert not robot.frames_without(Source.IMU)
    assert [each.getMessage()[:15] for each in caplog.records] == ["the wheels slip"]
    assert robot.estimator.state[1][WHEEL_GAINS][0] == pytest.approx(0.02, abs=0.005)


def test_a_wrong_radius_is_named_only_after_some_travel(caplog):
    robot = Robot(lambda time: on_base(0.5 * time))
    with caplog.at_level(logging.WARNING):
        robot.drive(1.8, lambda _, twist: 1.3 * twist)
        assert "radius" not in caplog.text
        robot.drive(3, lambda _, twist: 1.3 * twist)
    assert caplog.text.count("Check their radius") == 1


def rotated(angle):
    return CAMERA_FROM_BASE @ se3_exp(np.eye(6)[5] * angle) @ invert(CAMERA_FROM_BASE)


def test_a_turn_on_the_spot_says_nothing_of_the_wheels_radius_beside_a_depth_sensor():
    robot = Robot(on_base).drive(1, sound)
    robot.path = lambda time: rotated(time - 0.9)
    robot.drive(3, sound, bias=np.array([0.04, 0, 0, 0, 0, 0]))
    assert abs(robot.estimator.state[1][WHEEL_GAINS][0]) < 0.005


def one_wheel_slips(time, twist):
    return twist + np.array([0.1, 0, 0, 0, 0, 0.5]) * (3 < time < 3.5)


def test_fair_vision_overrides_a_slipping_wheel_and_goes_on_to_when_it_weakens():
    robot = Robot(straight).drive(3, sound)
    robot.weakness = 3.0
    robot.drive(0.3, one_wheel_slips)
    robot.weakness = 12.0
    robot.drive(0.3, one_wheel_slips)
    assert not robot.frames_without(Source.VISION)
    assert abs(robot.error()[5]) < 0.01


def test_where_wheels_override_weak_vision_the_covariance_reaches_to_its_answer():
    robot = Robot(straight).drive(3, sound)
    robot.weakness = 100.0
    robot.drive(0.3, one_wheel_slips)
    assert robot.frames_without(Source.VISION) in ([31, 32], [32])  # Their track, unknown yet, may explain one step.
    assert 3 * robot.fused[-1].step.covariance[4, 4] ** 0.5 > abs(robot.error()[5]) > 0.01


def test_a_new_map_beside_wheels_keeps_its_metres_roughly_though_they_slip_at_once():
    def spinning(time, twist):
        return twist + np.array([0, 0, 0, 0, 0, 1.8]) * (time > 2.72)

    robot = Robot(straight, has_sensor=False).drive(3.1, spinning)
    robot.back_end.begin_map()
    robot.drive(0.3, spinning)
    assert 0.3 < robot.optimized.scale_sigma < 1


def test_the_onset_of_a_turn_is_not_taken_for_a_standstill_with_another_time_offset():
    def path(time):
        return rotated(0.5 * max(0.0, time - 3.0) ** 2)

    robot = Robot(path).drive(3, imu=sound)
    before = robot.estimator.state[1][TIME_OFFSET][0]
    robot.drive(1, imu=sound, sees=lambda _: False)
    assert robot.estimator.state[1][TIME_OFFSET][0] == pytest.approx(before, abs=0.025)


def test_an_imu_that_jumps_is_rejected_and_comes_back():
    robot = Robot(straight).drive(8, sound, lambda time, reading: reading + 0.5 * (5 < time < 5.3))
    assert robot.frames_without(Source.IMU) in ([51, 52, 53], [52, 53, 54])  # No turn has shown its time offset.
    assert not robot.frames_without(Source.WHEELS)
    assert Source.IMU in robot.fused[-1].sensors
    assert np.abs(robot.error()).max() < 0.02


@pytest.mark.parametrize("wheels", [None, sound])
def test_a_robot_that_stands_in_the_dark_neither_creeps_nor_turns(wheels):
    robot = Robot(lambda time: on_base(ramp(time, 0.5, 3))).drive(5, wheels, sound)
    before = robot.estimator.pose
    robot.drive(20, wheels, sound, sees=lambda _: False)
    assert all(each.sensors for each in robot.fused[1:])
    assert distance(before, robot.estimator.pose) < 0.002
    assert np.abs(robot.error()[3:]).max() < 0.003


@pytest.mark.parametrize("wheels", [None, sound])
def test_a_ground_robot_keeps_level_though_vision_drifts_off_its_floor(wheels):
    robot = Robot(straight).drive(30, wheels, bias=np.array([0, 0, 0, 1.5e-3, 0, 0]))
    pitch = se3_log(rigid(robot.drift.T) @ robot.estimator.pose)[3]
    assert abs(pitch) < 0.35 * 1.5e-3 * 15


def up_a_ramp(time):
    """Over an arc of 5 m radius, from 2 m on, to a slope of 0.1."""
    distance = 0.5 * time
    angle = np.clip(distance - 2, 0, 0.5) / 5
    beyond = max(0.0, distance - 2.5)
    x = min(distance, 2) + 5 * np.sin(angle) + beyond * np.cos(angle)
    return on_base(x, 5 * (1 - np.cos(angle)) + beyond * np.sin(angle), -angle)


@pytest.mark.parametrize("path", [up_a_ramp, lambda time: on_base(2 * ramp(time, 0, 4), 3 * ramp(time, 5, 4))])
def test_ramps_and_lifts_remain_possible(path):
    robot = Robot(path).drive(11, sound, sound)
    assert (invert(CAMERA_FROM_BASE) @ path(10.9) @ CAMERA_FROM_BASE)[2, 3] > 0.3
    assert np.abs(robot.error()).max() < 0.03


@pytest.mark.parametrize(("doubt", "length"), [(0.3, 0.15), (0.0, 0.6)])
def test_a_sudden_long_step_counts_as_one_only_if_it_is_sure_but_the_pose_follows_either_way(doubt, length):
    robot = Robot(lambda time: on_base(time + 0.5 * (time > 1.95)), base=None).drive(2)
    robot.estimator.begin(20, 2.0, None)
    fused = robot.estimator.update(robot.see(2.0, 0.0)._replace(doubt=doubt**2 * np.eye(6), is_sound=not doubt), None)
    assert np.linalg.norm(fused.step.mean[:3, 3]) == pytest.approx(length, abs=0.06)
    assert distance(fused.pose, robot.path(2.0)) < 0.02


@pytest.mark.parametrize("lost_frames", range(6, 13))
def test_the_motion_during_a_long_loss_is_not_taken_for_a_velocity(lost_frames):
    robot = Robot(on_base, base=None).drive(1)
    estimator = robot.estimator
    for number in range(10, 10 + lost_frames):
        estimator.begin(number, number / 10, None)
        assert estimator.update(None, None) is None
        estimator.hold()
    estimator.begin(number + 1, number / 10 + 0.1, None)
    assert distance(estimator.update(robot.see(number / 10 + 0.1, 0.0), None).pose, on_base(number / 10 + 0.1)) < 0.02
    assert not estimator.twist.any()


def on_ground(height):
    return Robot(lambda time: on_base(time), has_sensor=False, unit=2.0).drive(9, ground=height)


def test_one_wrong_ground_hardly_moves_the_scale():
    assert on_ground(lambda time: 0.5 if time > 8.5 else 1.5).unit == pytest.approx(1, abs=0.01)


def test_a_lasting_change_of_the_ground_is_followed():
    assert on_ground(lambda time: 1.0 if time > 5 else 1.5).unit == pytest.approx(2 / 3, rel=0.03)


def assert_sure_by_degrees(robot, height):
    """A floor that has just refuted the scale has shown that it can mislead: it earns its trust back over keyframes."""
    assert 0.05 < robot.optimized.scale_sigma < 0.18
    assert robot.drive(3.6, ground=lambda _: height).optimized.scale_sigma < 0.05


def test_a_first_ground_is_doubted_until_a_second_agrees():
    robot = Robot(lambda time: on_base(time), has_sensor=False).drive(0.4, ground=lambda _: 15.0)
    assert robot.optimized.scale_sigma > 0.2
    robot.drive(0.6, ground=lambda _: 1.5)
    assert robot.unit == pytest.approx(1, abs=0.02)
    assert_sure_by_degrees(robot, height=1.5)


def test_a_lost_scale_is_not_set_by_one_ground_but_by_two_that_agree():
    robot = on_ground(lambda _: 1.5)
    robot.weakness = 1e3
    robot.drive(0.9, ground=None)
    robot.weakness = 0.0
    robot.drive(0.3, ground=lambda _: 4.0)
    assert robot.unit == pytest.approx(1, abs=0.02)
    assert robot.optimized.scale_sigma > 0.5
    robot.drive(0.9, ground=lambda _: 1.0)
    assert robot.unit == pytest.approx(2 / 3, rel=0.03)
    assert_sure_by_degrees(robot, height=1.0)


@pytest.mark.parametrize(("speed", "least", "most"), [(0.0, 0.12, 1.0), (3.0, 0.0, 0.1)])
def test_a_turn_loses_a_monocular_scale_only_on_the_spot(speed, least, most):
    robot = on_ground(lambda _: 1.5)
    turn = np.array([speed, 0, 0, 0, 0, 1.0])
    robot.path = lambda time: on_base(8.9) @ CAMERA_FROM_BASE @ se3_exp(turn * (time - 8.9)) @ invert(CAMERA_FROM_BASE)
    assert least < robot.drive(1.8).optimized.scale_sigma < most


def test_between_keyframes_the_imu_does_not_move_a_vague_scale():
    robot = Robot(lambda time: on_base(0.5 * time + 0.3 * np.sin(2 * time)), has_sensor=False).drive(6.1, imu=sound)
    assert Source.IMU in robot.fused[-1].sensors
    robot.back_end.begin_map()
    robot.drive(0.4, imu=sound)
    robot.drive(2, imu=sound, sees=lambda _: False)
    assert robot.estimator.scale == pytest.approx(1, abs=0.01)


def test_past_ground_heights_do_not_confirm_the_scale_once_vision_has_been_weak():
    robot = on_ground(lambda _: 1.5)
    robot.weakness = 50.0
    assert robot.drive(0.3).optimized.scale_sigma > 0.15


def test_wheels_that_are_heard_late_give_metres_to_weak_vision_too():
    robot = Robot(straight, has_sensor=False, unit=1.7).drive(3)
    robot.weakness = 30.0
    robot.drive(6, sound)
    assert Source.WHEELS in robot.fused[-1].sensors
    assert robot.unit == pytest.approx(1, abs=0.15)
