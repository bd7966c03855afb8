"""The node with a camera that looks backwards."""

import time

import numpy as np
import pytest

from test.released import promised
from test.rigs import REAR, film_rig, silent
from test.support import CAMERA_FROM_LIDAR, drive, need, stamp
from voldor_ros.geometry.lie import invert
from voldor_ros.messages import outgoing
from voldor_ros.messages.decoding.point_cloud import decode_cloud
from voldor_ros.messages.driver_messages import extra_camera_messages
from voldor_ros.messages.tf.transforms import stamp_of

need("rclpy")
from sensor_msgs.msg import CameraInfo, Image

from test.ros.robot import pose_of, until

SILENT = 15  # Frames.


def step(robot, sensor_frame, index):
    """Wait for its answer, and then for its period: the keyframes' thread needs that time."""
    for topic, message in extra_camera_messages(sensor_frame, stamp(index)):
        robot.player.send(topic, message)
    robot.step([sensor_frame], index)
    time.sleep(0.1)


@pytest.mark.slow
def test_it_gives_depth_and_obstacles_behind_and_carries_the_pose_while_the_first_is_silent(start):
    sensor_frames = film_rig(60, "rgbd")
    robot = start({"extra_images": REAR.name, "mode": "rgbd"})
    depths, sigmas, infos = (
        robot.listen(topic, CameraInfo if topic.endswith("info") else Image)
        for topic in promised("topics with an extra camera")
    )
    clouds, scans = robot.listen("~/depth/points"), robot.listen("~/scan")
    robot.connect(sensor_frames[0])
    count = 0
    while count < 25 or len(depths) < 2:  # The rear camera's depth needs keyframes, which a busy machine makes late.
        assert count < len(sensor_frames) - SILENT, "the rear camera gives no depth"
        step(robot, sensor_frames[count], count)
        count += 1
    until(lambda: sigmas and infos and stamp_of(clouds[-1]) >= max(stamp(21), stamp_of(depths[-1])))
    forward = decode_cloud(clouds[-1], 0)[0][:, 2]
    assert min(np.count_nonzero(forward > 1), np.count_nonzero(forward < -1)) > 200
    assert robot.status()["cameras"] == "seeing seeing"
    for index in range(count, count + SILENT):
        step(robot, silent(sensor_frames[index]), index)
    assert depths[-1].header.frame_id == "camera_extra1_optical"
    scan = scans[-1]
    azimuths = (scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges)))[~np.isnan(scan.ranges)]
    assert len(azimuths) > 10
    assert np.abs(azimuths).min() > 2
    assert robot.status()["cameras"] == "silent seeing"
    travelled = (invert(CAMERA_FROM_LIDAR) @ drive(count + SILENT)[-1] @ CAMERA_FROM_LIDAR)[:2, 3]
    assert pose_of(robot.odometry[-1])[:2, 3] == pytest.approx(travelled, abs=0.3)


@pytest.mark.slow
def test_one_without_a_transform_is_left_out_and_named(start):
    sensor_frames = film_rig(6, "rgbd")
    robot = start({"extra_images": REAR.name})
    robot.connect(sensor_frames[0])
    warning = "/rear/image is left out: no static transform joins its frame 'nowhere'"
    for index in range(200):
        sensor_frame = sensor_frames[min(index, 5)]
        for topic, message in extra_camera_messages(sensor_frames[0], stamp(0)):
            robot.player.send(topic, message | {"header": outgoing.header(stamp(index), "nowhere")})
        robot.step([sensor_frame], index)
        if index >= 5 and warning in robot.log:
            break
    assert warning in robot.log
    assert robot.status()["state"] == "tracking"


def test_the_first_cameras_topic_is_no_extra_one(start):
    robot = start({"extra_images": "/image"}, expected_status=1)
    until(lambda: robot.process.poll() is not None, 300)
    assert "named both as the first camera and in extra_images" in robot.log
