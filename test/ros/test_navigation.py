"""What Nav2 takes from the node and sends to it, and the parameters that it is given."""

import time

import numpy as np
import pytest
import yaml

from test.mapping.room import BASE_FROM_CAMERA, FREE, OCCUPIED, cells_in, film_room, straight
from test.mapping.test_map_file import WITH_GRID
from test.released import promised
from test.support import ROOT, dark, distance, need, pose, stamp
from voldor_ros import Config
from voldor_ros.geometry.base_plane import planar_pose
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.grid.observation import RANGE_CELLS
from voldor_ros.mapping.grid.occupancy_grid import OccupancyGrid as Grid
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.transforms import Link, Transforms, pose_from, stamp_of

need("rclpy")
need("tf2_msgs")
need("gtsam")
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid

from test.ros.robot import pose_of, until
from test.ros.test_trees import latch
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill
from voldor_ros.ros.publishers import Output

MAP_TOPIC, INITIAL_POSE_TOPIC = promised("topics with a map")


def listen_late(robot):
    grids = []
    robot.node.create_subscription(OccupancyGrid, MAP_TOPIC, grids.append, LATCHED)
    return grids


def grid_in(message):
    info = message.info
    cells = np.reshape(message.data, (info.height, info.width))
    return Grid(cells, info.resolution, pose_from(info.origin.position, info.origin.orientation))


@pytest.mark.slow
def test_a_base_above_its_footprint_gets_a_grid_a_scan_and_odom_on_the_floor(start):
    robot = start({"grid.enabled": True, "planar": True})
    footprint = Link("base_footprint", "base_link", pose(z=0.15))
    latch(robot, footprint, Link("base_link", "camera", pose(z=-0.15) @ BASE_FROM_CAMERA))
    sensor_frames = film_room(straight(0, 1.2))
    scans = robot.listen("~/scan")
    robot.connect(sensor_frames[0])
    for index, sensor_frame in enumerate(sensor_frames):
        last = robot.step([sensor_frame], index)
        until(lambda: len(scans) > index // 2)
        time.sleep(0.1)
    assert pose_of(last)[:3, 3] == pytest.approx((1.2, 0, 0.15), abs=0.04)
    scan = scans[0]
    assert (scan.header.frame_id, stamp_of(scan)) == ("base_link", stamp(0))
    assert scan.ranges[round(-scan.angle_min / scan.angle_increment)] == pytest.approx(4.52, abs=0.1)
    assert len(scan.ranges) == 1 + round((scan.angle_max - scan.angle_min) / scan.angle_increment)

    grids = listen_late(robot)
    until(lambda: grids and OCCUPIED in cells_in(grid_in(grids[-1]), (2.1, 0.9), (2.7, 1.15)))
    assert grids[-1].header.frame_id == "map"
    assert (cells_in(grid_in(grids[-1]), (1.0, -0.5), (2.5, 0.5)) == FREE).all()


@pytest.mark.slow
def test_map_is_put_above_the_bases_own_odom_and_dated_ahead(start):
    robot = start({"publish_tf": False, "publish_map_tf": True})
    latch(robot, Link("base_link", "camera", BASE_FROM_CAMERA))
    heard, base = robot.listen("/tf", TFMessage), robot.node.create_publisher(TFMessage, "/tf", 100)
    truth = straight(0, 1)
    sensor_frames = film_room(truth)
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:1])
    assert "nothing publishes the transform from 'odom'" in robot.status()["message"]

    def send(index, sensor_frame, odom_from_base):
        base.publish(fill(TFMessage(), outgoing.transforms(stamp(index), [Link("odom", "base_link", odom_from_base)])))
        time.sleep(0.1)
        robot.step([sensor_frame], index)
        (link,) = until(lambda: heard[-1].transforms[0].header.frame_id == "map" and heard[-1].transforms)
        assert stamp(index) + 2e8 <= stamp_of(link) <= stamp(index) + 1e9
        return pose_from(link.transform.translation, link.transform.rotation)

    for index in range(1, len(truth)):
        odom_from_base = planar_pose(3, 1, 1) @ planar_pose(0.8 * truth[index][0, 3], 0, 0)
        map_from_odom = send(index, sensor_frames[index], odom_from_base)
    assert distance(map_from_odom @ odom_from_base, truth[-1]) < 0.05
    assert sum(each.child_frame_id == "base_link" for message in heard for each in message.transforms) == index

    in_the_dark = [send(index + k, dark(sensor_frames[0]), odom_from_base @ pose(x=0.1 * k)) for k in range(1, 6)]
    assert np.allclose(in_the_dark[-1], in_the_dark[-3])

    other = fill(TFMessage(), outgoing.transforms(stamp(20), [Link("map", "odom", pose(5))]))
    until(lambda: base.publish(other) or "set publish_map_tf to false" in robot.log)


@pytest.mark.parametrize("arguments", [[], ["-r", "/voldor/set_pose:=/initialpose"]])
def test_a_loaded_grid_comes_before_any_image_and_an_initial_pose_holds_at_once(start, arguments):
    robot = start({"map.load": str(WITH_GRID), "grid.enabled": True}, arguments=arguments)
    grids, corrected, heard = listen_late(robot), robot.listen("~/map_odom"), robot.listen("/tf", TFMessage)
    assert OCCUPIED in until(lambda: grids)[0].data
    given = planar_pose(30, 2, 1.0)
    setter = robot.node.create_publisher(PoseWithCovarianceStamped, INITIAL_POSE_TOPIC, 1)
    (sensor_frame,) = film_room(straight(0, 0))
    robot.connect(sensor_frame)
    message = outgoing.pose_stamped(outgoing.header(0, "map"), given)
    for x_variance, said in ((np.nan, "ignoring initialpose"), (0.09, "the initial pose is")):
        with_covariance = {"pose": message["pose"], "covariance": np.diag([x_variance, 0.01, 0, 0, 0, 0.04]).ravel()}
        setter.publish(fill(PoseWithCovarianceStamped(), message | {"pose": with_covariance}))
        until(lambda: said in robot.log)
    robot.step([sensor_frame])
    first = until(lambda: corrected)[0]
    assert np.allclose(pose_of(first), given, atol=1e-3)
    assert np.reshape(first.pose.covariance, (6, 6)).diagonal()[[0, 1, 5]] == pytest.approx((0.09, 0.01, 0.04), rel=0.2)
    tree = Transforms()
    tree.add(until(lambda: heard)[0])
    assert np.allclose(invert(given) @ tree.find("map", "base_link"), np.eye(4), atol=1e-3)


@pytest.mark.slow
def test_one_camera_at_rest_sends_an_empty_scan_and_says_why_but_none_in_the_dark(start):
    robot = start({"camera_height": 0.3})
    scans = robot.listen("~/scan")
    sensor_frames = film_room(straight(0, 0) * 4, mode="mono")
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames)
    assert "no obstacles are published" in robot.status()["message"]
    assert len(scans) == 2
    assert np.isnan(scans[-1].ranges).all()
    robot.step([dark(sensor_frames[0])] * 6, 4)
    time.sleep(0.5)
    assert len(scans) == 2


def test_nav2s_parameters_fit_the_nodes_defaults():
    nodes = yaml.safe_load((ROOT / "config/nav2.yaml").read_text())
    config, topic = Config(), Output.SCAN.replace("~", "/voldor")
    assert nodes["collision_monitor"]["ros__parameters"]["scan"]["topic"] == topic
    for name, frame in (("local_costmap", config.odom_frame), ("global_costmap", config.map_frame)):
        costmap = nodes[name][name]["ros__parameters"]
        assert (costmap["global_frame"], costmap["robot_base_frame"]) == (frame, config.base_frame)
        assert costmap.get("rolling_window", False) == (name == "local_costmap")
        assert all("plugin" in costmap[layer] for layer in costmap["plugins"])
        scan = costmap["obstacle_layer"]["scan"]
        assert scan["topic"] == topic
        assert scan["expected_update_rate"] > 2 / config.depth.rate
        assert scan["obstacle_max_range"] < RANGE_CELLS * config.grid.resolution  # Or a free beam would mark its end.
