"""The node with an IMU and with wheels."""

import numpy as np
import pytest

from test.sensors.simulated import (
    CAMERA_FROM_BASE,
    darkened,
    driving,
    imu_readings,
    sensor_frames_of,
    swaying,
    wheel_readings,
)
from test.support import distance, need, pose, stamp
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert
from voldor_ros.messages import outgoing
from voldor_ros.messages.driver_messages import reading_message
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.roles import Role
from voldor_ros.messages.tf.transforms import stamp_of

need("rclpy")
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu

from test.ros.robot import pose_of, until
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill


def drive_through(robot, sensor_frames, readings):
    robot.connect(sensor_frames[0], readings)
    for index, sensor_frame in enumerate(sensor_frames):
        robot.send_readings(readings, sensor_frame, index - 1)
        robot.step([sensor_frame], index)


def tilted(time):
    return swaying(time) @ pose(pitch=-0.3)


@pytest.mark.slow
def test_odom_is_level_and_odom_fast_has_the_imus_rate(start):
    need("tf2_msgs")
    robot = start()
    fast = robot.listen("~/odom_fast")
    nonsense = [Reading(Role.IMU, stamp(3) + 1, np.full(6, value)) for value in (np.nan, 1e300)]
    drive_through(robot, darkened(sensor_frames_of(tilted, 50, "rgbd"), 40, 50), [*imu_readings(tilted, 50), *nonsense])

    def true_base(message):
        return LOOKING_FORWARD @ tilted((stamp_of(message) - stamp(0)) / 1e9) @ invert(LOOKING_FORWARD)

    def tilt(message):
        return np.degrees(np.arccos(min(1.0, pose_of(message)[2, :3] @ true_base(message)[2, :3])))

    assert tilt(robot.odometry[0]) < 8
    assert max(map(tilt, list(robot.odometry)[30:])) < 2
    status = robot.status()
    assert (status["state"], status["placed_by"], status["failures"]) == ("tracking", "imu", "0")
    assert abs(float(status["imu_time_offset_ms"])) < 10
    assert "NaN" in robot.log

    late = [each for each in fast if stamp(25) < stamp_of(each) < stamp(35)]
    assert len(late) > 70
    assert (np.diff([stamp_of(each) for each in fast]) > 0).all()
    first = robot.odometry[25]
    for each in late:
        assert distance(invert(pose_of(first)) @ pose_of(each), invert(true_base(first)) @ true_base(each)) < 0.04


@pytest.mark.slow
def test_wheels_give_metres_and_planar_keeps_to_the_floor(start):
    need("tf2_msgs")
    robot = start({"planar": True})
    extrinsics = outgoing.transforms(0, [("base_link", "camera", invert(CAMERA_FROM_BASE))])
    robot.node.create_publisher(TFMessage, "/tf_static", LATCHED).publish(fill(TFMessage(), extrinsics))
    sensor_frames = [sensor_frame._replace(imu=None) for sensor_frame in sensor_frames_of(driving, 40, "mono")]
    drive_through(robot, sensor_frames, wheel_readings(driving, 40))
    assert robot.status()["scale_source"] == "wheels"
    assert abs(robot.odometry[-1].twist.twist.linear.x - 1.5) < 0.15
    assert np.allclose([pose_of(each)[2] for each in robot.odometry], (0, 0, 1, 0), atol=1e-6)


@pytest.mark.slow
def test_a_tilted_camera_is_corrected_in_odom_and_the_diagnostics_and_its_transform_is_left_alone(start):
    need("tf2_msgs")
    robot = start()
    heard = robot.listen("/tf", TFMessage)
    extrinsics = outgoing.transforms(0, [("base_link", "camera", invert(CAMERA_FROM_BASE) @ pose(pitch=np.radians(3)))])
    robot.node.create_publisher(TFMessage, "/tf_static", LATCHED).publish(fill(TFMessage(), extrinsics))
    sensor_frames = [sensor_frame._replace(imu=None) for sensor_frame in sensor_frames_of(driving, 40, "rgbd")]
    drive_through(robot, sensor_frames, wheel_readings(driving, 40))
    status = robot.status()
    assert abs(float(status["calibration.base.about_y"].split()[0]) - 3) < 0.5
    assert status["calibration.base.z"].startswith("not observed")
    assert abs(pose_of(robot.odometry[-1])[2, 3]) < 0.08, "uncorrected, it climbs 0.3 m"
    assert {link.child_frame_id for message in heard for link in message.transforms} == {"base_link"}


def test_a_gyroscope_and_an_accelerometer_on_two_topics_level_odom(start):
    need("tf2_msgs")
    robot = start()
    halves = {"gyro": np.repeat([1, 0], 3), "accel": np.repeat([0, 1], 3)}
    publishers = {topic: robot.node.create_publisher(Imu, topic, 100) for topic in halves}
    until(lambda: all(each.get_subscription_count() for each in publishers.values()))
    sensor_frames = sensor_frames_of(tilted, 50, "rgbd")[:20]
    robot.connect(sensor_frames[0])
    for index, sensor_frame in enumerate(sensor_frames):
        for reading in imu_readings(tilted, 50)[20 + 10 * index :][:10]:
            for topic, channels in halves.items():
                message = reading_message(reading._replace(values=channels * reading.values), sensor_frame)
                publishers[topic].publish(fill(Imu(), message))
        robot.step([sensor_frame], index)
    true_base = LOOKING_FORWARD @ tilted(1.9) @ invert(LOOKING_FORWARD)
    assert pose_of(robot.odometry[-1])[2, :3] @ true_base[2, :3] > np.cos(np.radians(6))


def test_best_effort_wheels_on_the_topic_that_the_node_has_given_up(start):
    robot = start(arguments=["-r", "wheel/odom:=/odom", "-r", "odom:=/vo"])
    best_effort = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
    publisher = robot.node.create_publisher(Odometry, "wheel/odom", best_effort)
    assert publisher.topic_name == "/odom"
    until(publisher.get_subscription_count)


def test_its_own_odometry_is_not_taken_for_the_wheels(start):
    robot = start(arguments=["-r", "wheel/odom:=odom"])
    assert "own output" in robot.log
