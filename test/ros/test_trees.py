"""tf trees as robots have them."""

import numpy as np
import pytest

from test.support import angle, distance, drive, film, need, pose, stamp
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert
from voldor_ros.messages import outgoing
from voldor_ros.messages.decoding.point_cloud import decode_cloud
from voldor_ros.messages.tf.transforms import Link, Transforms

need("rclpy")
need("tf2_msgs")
from test.ros.robot import pose_of, until
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill


def latch(robot, *links):
    publisher = robot.node.create_publisher(TFMessage, "/tf_static", LATCHED)
    publisher.publish(fill(TFMessage(), outgoing.transforms(0, links)))


@pytest.mark.slow
def test_a_bodys_frame_on_a_base_that_has_a_parent_and_then_another_publisher(start, sensor_frames):
    robot = start()
    latch(robot, Link("base_footprint", "base_link", pose(z=0.2)), Link("base_link", "camera", pose(z=1.0)))
    moving, static, clouds = robot.listen("/tf", TFMessage), [], robot.listen("~/depth/points")
    robot.node.create_subscription(TFMessage, "/tf_static", static.append, LATCHED)
    robot.connect(sensor_frames[0])
    last = robot.step(sensor_frames[:12])
    assert "is no optical frame" in robot.log
    assert pose_of(last)[0, 3] == pytest.approx(drive(12)[-1][2, 3], abs=0.05)

    until(lambda: len(moving) == 12 and clouds and len(static) == 2)
    tree = Transforms()
    for message in (*static, moving[-1]):
        tree.add(message)
    assert [each.child_frame_id for each in moving[-1].transforms] == ["base_footprint"]
    assert np.allclose(tree.find("odom", "base_link"), pose_of(last))
    footprint_from_cloud = tree.find("base_footprint", clouds[-1].header.frame_id)
    heights = decode_cloud(clouds[-1], 0)[0] @ footprint_from_cloud[2, :3] + footprint_from_cloud[2, 3]
    assert np.quantile(heights, 0.1) == pytest.approx(0, abs=0.05)

    assert "publish_tf" not in robot.status()["message"] + robot.log
    other_publisher = robot.node.create_publisher(TFMessage, "/tf", 10)
    other = fill(TFMessage(), outgoing.transforms(stamp(11), [Link("odom", "base_footprint", pose(5))]))
    until(lambda: other_publisher.publish(other) or "set publish_tf to false" in robot.log)


def test_a_head_that_pans_and_tilts_while_the_base_drives_straight(start):
    extrinsics = [LOOKING_FORWARD @ pose(z=0.2, yaw=0.03 * k, pitch=-0.01 * k) for k in range(16)]
    bases = [pose(x=0.1 * k) for k in range(16)]
    cameras = [
        invert(LOOKING_FORWARD) @ base @ base_from_camera
        for base, base_from_camera in zip(bases, extrinsics, strict=True)
    ]
    robot = start({"planar": True})
    joint = robot.node.create_publisher(TFMessage, "/tf", 100)
    sensor_frames = film(cameras, "rgbd")
    robot.connect(sensor_frames[0])
    heard = robot.listen("/tf", TFMessage)
    for index, sensor_frame in enumerate(sensor_frames):
        count = len(heard)
        joint.publish(
            fill(TFMessage(), outgoing.transforms(stamp(index), [Link("base_link", "camera", extrinsics[index])]))
        )
        until(lambda: len(heard) > count)
        robot.step([sensor_frame], index)
    last = robot.odometry[-1]
    assert distance(pose_of(last), bases[-1]) < 0.05
    assert angle(pose_of(last), bases[-1]) < 0.02
    assert (last.twist.twist.linear.x, last.twist.twist.angular.z) == pytest.approx((1, 0), abs=0.08)
