"""An IMU and wheels as their drivers send them."""

import logging

import numpy as np
import pytest

from test.recordings.bag_writer import KINDS, messages_of, write_messages
from test.recordings.test_imu_and_wheels import readings_in
from test.sensors.simulated import CAMERA_FROM_BASE, driving, sensor_frames_of
from test.support import stamp
from voldor_ros.geometry.lie import invert
from voldor_ros.messages import outgoing
from voldor_ros.messages.roles import Role

LACKING = np.append(-1.0, np.zeros(8))


def ramps(time):
    """Linear, so that an interpolation is exact."""
    return np.array([0.1, -0.2, 0.3, 1.0, -9.8, 0.5]) + (time - stamp(0)) / 1e9


def imu_messages(topic, period, channels=slice(6), **fields):
    for time in range(stamp(-1), stamp(12), period):
        values = np.zeros(6)
        values[channels] = ramps(time)[channels]
        yield time, topic, KINDS[Role.IMU][1], outgoing.imu(outgoing.header(time, "camera_imu"), values) | fields


def bag_with(folder, *streams):
    frames = (
        messages_of(sensor_frame, stamp(index))
        for index, sensor_frame in enumerate(sensor_frames_of(driving, 7, "mono"))
    )
    return write_messages(folder / "bag", [message for stream in (*frames, *streams) for message in stream])


@pytest.mark.parametrize("says_so", [False, True])
def test_a_gyroscope_and_an_accelerometer_on_two_topics_are_one_imu(tmp_path, says_so):
    of_gyro, of_accel = (
        {f"{name}_covariance": LACKING} if says_so else {} for name in ("linear_acceleration", "angular_velocity")
    )
    gyro = imu_messages("/camera/gyro/sample", 5_000_000, slice(3), **of_gyro)
    accel = imu_messages("/camera/accel/sample", 16_000_000, slice(3, 6), **of_accel)
    readings = readings_in(bag_with(tmp_path, accel, gyro))
    assert len(readings) > 140
    assert {each.role for each in readings} == {Role.IMU}
    assert np.allclose([each.values for each in readings], [ramps(each.stamp) for each in readings])


def test_an_acceleration_that_is_declared_missing_is_not_read(tmp_path):
    readings = readings_in(bag_with(tmp_path, imu_messages("/imu", 10**7, linear_acceleration_covariance=LACKING)))
    assert np.allclose(
        [each.values for each in readings], [ramps(each.stamp) * (1, 1, 1, 0, 0, 0) for each in readings]
    )
    assert len(readings) > 70


def test_an_accelerometer_alone_is_named(tmp_path, caplog):
    accel = imu_messages("/imu", 10**7, angular_velocity_covariance=LACKING)
    with caplog.at_level(logging.WARNING):
        assert readings_in(bag_with(tmp_path, accel)) == []
    assert caplog.text.count("/imu is not used, because no gyroscope") == 1


def test_wheels_that_send_only_a_pose_get_a_twist_and_a_reset_of_that_pose_is_no_motion(tmp_path):
    def messages():
        for time in range(stamp(0), stamp(7), 20_000_000):
            seconds = (time - stamp(0)) / 1e9
            pose = invert(CAMERA_FROM_BASE) @ driving(seconds + 100 * (seconds < 0.3)) @ CAMERA_FROM_BASE
            zeros = {"covariance": np.zeros((6, 6)), "twist": np.zeros(6), "twist_covariance": np.zeros((6, 6))}
            message = outgoing.odometry(outgoing.header(time, "odom"), "base_link", pose=pose, **zeros)
            yield time, "/odom", KINDS[Role.WHEELS][1], message

    readings = readings_in(bag_with(tmp_path, messages()))
    assert len(readings) > 12
    assert np.allclose([each.values for each in readings], (1.5, 0, 0, 0, 0, 0.05), atol=1e-6)
