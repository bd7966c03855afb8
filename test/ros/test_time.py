import itertools
import time

import numpy as np
import pytest

from test.support import dark, distance, drive, need, stamp
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.transforms import stamp_of

need("rclpy")
from rosgraph_msgs.msg import Clock

from test.ros.robot import pose_of, until
from voldor_ros.ros.conversion import fill


def steps(odometry):
    poses = [pose_of(each) for each in odometry]
    return [distance(a, b) for a, b in itertools.pairwise(poses)]


@pytest.mark.slow
def test_late_frames_are_dropped_and_a_loop_is_followed(start, sensor_frames):
    robot = start()
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:10], 100)
    for late in (109, 107):
        robot.send(sensor_frames[9], stamp(late))
        time.sleep(0.4)
    robot.step(sensor_frames[10:15], 110)
    assert robot.status()["frames_late"] == "2"
    assert "jumped back" not in robot.log
    robot.send(sensor_frames[0], stamp(0))
    time.sleep(0.4)
    last = robot.step(sensor_frames[1:15], 1)
    assert robot.log.count("jumped back") == 1
    assert max(steps(robot.odometry)) < 0.25
    assert distance(pose_of(last), np.eye(4)) > 4


@pytest.mark.slow
def test_darkness_is_reported_and_overcome(start, sensor_frames):
    robot = start()
    robot.connect(sensor_frames[0])
    held = pose_of(robot.step(sensor_frames[:8]))
    last = robot.step([dark(sensor_frames[0])] * 20, 8)
    assert np.allclose(pose_of(last), held)
    assert last.pose.covariance[0] == last.twist.covariance[35] == 9999
    assert robot.status()["state"] == "lost"
    assert robot.step(sensor_frames[28:36], 28).twist.twist.linear.x == pytest.approx(1.7, abs=0.2)
    assert max(steps(robot.odometry)) < 0.25


def test_a_frozen_camera_is_reported(start, sensor_frames):
    robot = start()
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:8])
    last = robot.step([sensor_frames[7]] * 15, 8)
    assert last.twist.covariance[0] > 1.0
    status = robot.status()
    assert "repeats one image" in status["doubt"]
    assert int(status["frames_doubtful"]) >= 15
    assert "identical" in robot.log


@pytest.mark.slow
def test_a_flood_is_dropped_counted_and_logged_sparingly(start, sensor_frames):
    robot = start({"tracker.enabled": False, "mode": "mono"})
    robot.connect(sensor_frames[0])
    began = time.monotonic()
    for index in range(400):
        robot.send(sensor_frames[abs(index % 78 - 39)], stamp(index))
        time.sleep(0.004)
    until(lambda: robot.odometry and stamp_of(robot.odometry[-1]) == stamp(399))
    status = robot.status()
    assert int(status["frames_dropped"]) > 0
    assert int(status["frames_dropped"]) + int(status["frames_processed"]) == int(status["frames_received"])
    assert 1 <= robot.log.count("faster than the node") <= 1 + (time.monotonic() - began) / 5


@pytest.mark.slow
def test_simulated_time(start, sensor_frames):
    robot = start({"use_sim_time": True})
    until(lambda: "no message on /image" in robot.log)
    clock = robot.node.create_publisher(Clock, "/clock", 10)
    robot.connect(sensor_frames[0])
    clock.publish(fill(Clock(), {"clock": outgoing.time(stamp(7))}))
    assert distance(pose_of(robot.step(sensor_frames[:5])), np.eye(4)) == pytest.approx(
        distance(drive(5)[-1], np.eye(4)), abs=0.03
    )
    until(lambda: stamp_of(robot.diagnostics[-1]) == stamp(7))
