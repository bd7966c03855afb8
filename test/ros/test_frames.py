import time

import numpy as np
import pytest

from test.support import CAMERA, STILL_HALL, angle, distance, drive, film, need, pose, stamp
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert, se3_exp
from voldor_ros.messages import outgoing
from voldor_ros.messages.decoding.images import decode_image
from voldor_ros.messages.decoding.point_cloud import decode_cloud
from voldor_ros.messages.tf.transforms import Transforms, stamp_of

need("rclpy")
from test.ros.robot import pose_of, until
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill


@pytest.mark.slow
def test_a_tilted_camera_that_faces_backwards_on_a_left_turn(start):
    need("tf2_msgs")
    base_from_camera = LOOKING_FORWARD @ pose(0.2, -0.4, -0.5, yaw=np.pi, pitch=-0.2)
    path = [np.eye(4)]
    for index in range(45):
        path.append(path[-1] @ se3_exp(np.array([0.1, 0, 0, 0, 0, np.pi / 60 * (index < 30)])))
    sensor_frames = film([pose(1.5) @ invert(LOOKING_FORWARD) @ each @ base_from_camera for each in path], "rgbd")
    robot = start()
    links = [("base_link", "mast", pose(z=0.3)), ("mast", "camera", invert(pose(z=0.3)) @ base_from_camera)]
    robot.node.create_publisher(TFMessage, "/tf_static", LATCHED).publish(
        fill(TFMessage(), outgoing.transforms(0, links))
    )
    transforms = robot.listen("/tf", TFMessage)
    robot.connect(sensor_frames[0])
    last = robot.step(sensor_frames)
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    assert distance(pose_of(last), path[-1]) < 0.05
    assert angle(pose_of(last), path[-1]) < 0.02
    assert robot.odometry[20].twist.twist.angular.z == pytest.approx(np.pi / 6, abs=0.03)
    assert (last.twist.twist.linear.x, last.twist.twist.linear.y) == pytest.approx((1, 0), abs=0.05)
    for covariance in (last.pose.covariance, last.twist.covariance):
        assert 0 < np.linalg.eigvalsh(covariance.reshape(6, 6)).min() < np.max(covariance) < 0.1
    until(lambda: len(transforms) == len(sensor_frames))
    tree = Transforms()
    tree.add(transforms[-1])
    assert np.allclose(tree.find("odom", "base_link"), pose_of(last))
    assert "assuming" not in robot.log


def test_every_output_and_the_assumed_extrinsics(start, sensor_frames):
    robot = start()
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:12])
    assert "assuming a level camera" in robot.log
    topics = "~/depth/image", "~/depth/camera_info", "~/rigidness", "~/flow", "~/cloud", "~/path"
    depths, infos, rigidness, flows, clouds, paths = map(robot.listen, topics)
    time.sleep(0.5)
    robot.step(sensor_frames[11:12], 12)
    assert stamp_of(until(lambda: depths)[0]) == stamp(12)
    assert stamp_of(until(lambda: rigidness)[0]) <= stamp(11)  # A late subscriber gets the last keyframe.
    for index in range(13, len(sensor_frames)):
        robot.step([sensor_frames[index]], index)
        time.sleep(0.15)  # On a busy machine, the depth's thread would pass over most keyframes.
    time.sleep(1.1)
    robot.step(sensor_frames[-1:] * 3, len(sensor_frames))
    until(lambda: clouds and paths and len(infos) == len(depths))
    assert len({stamp_of(each) for each in depths} & {stamp_of(each) for each in rigidness}) >= 2
    last = depths[-1]  # A later one may still be on its way.
    depth = decode_image(last)
    info = until(lambda: [each for each in list(infos) if stamp_of(each) == stamp_of(last)])[0]
    view = CAMERA.resized(info.width, info.height)
    truth = STILL_HALL.render(view, drive(40)[min(39, (stamp_of(last) - stamp(0)) // 10**8)]).depth
    assert (last.encoding, last.header) == ("32FC1", info.header)
    assert np.allclose(info.k, view.matrix.ravel())
    assert np.nanmedian(np.abs(depth / truth - 1)) < 0.02
    assert decode_image(rigidness[-1]).mean() > 180
    assert decode_image(flows[-1]).shape == (*depth.shape, 3)
    assert clouds[-1].header.frame_id == paths[-1].header.frame_id == "odom"
    assert np.quantile(decode_cloud(clouds[-1], 0)[0][:, 2], 0.1) == pytest.approx(-1.2, abs=0.05)
    assert paths[-1].poses[-1].pose.position.x == pytest.approx(6.24, abs=0.1)


def test_a_slow_camera_gets_the_cloud_beside_the_path(start, sensor_frames):
    """The path is due at each of its frames."""
    robot = start()
    clouds, paths = robot.listen("~/cloud"), robot.listen("~/path")
    robot.connect(sensor_frames[0])
    for index, sensor_frame in enumerate(sensor_frames):
        robot.step([sensor_frame], index)
        time.sleep(0.4)
        if clouds:
            break
    assert clouds
    assert paths


@pytest.mark.slow
def test_two_nodes_side_by_side(start, sensor_frames):
    robots = [start({"base_frame": name}, arguments=["-r", f"__ns:=/{name}"]) for name in ("a", "b")]
    for robot, count in zip(robots, (3, 6), strict=True):
        robot.connect(sensor_frames[0])
        robot.step(sensor_frames[:count])
    assert [[each.child_frame_id for each in robot.odometry] for robot in robots] == [["a"] * 3, ["b"] * 6]
    until(
        lambda: (
            {each.status[0].name for each in list(robots[0].diagnostics)}
            == {"a/voldor: odometry", "b/voldor: odometry"}
        )
    )


@pytest.mark.slow
def test_registration_and_loops_publish_map_to_odom(start):
    need("tf2_msgs"), need("small_gicp"), need("gtsam")
    robot, sensor_frames = start({"lidar.register": True, "loop_closure.enabled": True}), film(drive(25), "lidar")
    transforms, corrected, paths = robot.listen("/tf", TFMessage), robot.listen("~/map_odom"), robot.listen("~/path")
    robot.connect(sensor_frames[0])
    for index, sensor_frame in enumerate(sensor_frames):
        robot.step([sensor_frame], index)
        time.sleep(0.15)
    status, tree = robot.status(), Transforms()
    tree.add(transforms[-1])
    assert (status["registration"], status["loop_closure"], status["scale_source"]) == ("on", "on", "lidar")
    assert int(status["registered_scans"]) > 1
    assert corrected[-1].header.frame_id == paths[-1].header.frame_id == "map"
    assert np.allclose(tree.find("map", "base_link"), pose_of(corrected[-1]))
    assert distance(pose_of(corrected[-1]), LOOKING_FORWARD @ drive(25)[-1]) < 0.1
