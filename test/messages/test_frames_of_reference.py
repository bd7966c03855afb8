from dataclasses import replace

import numpy as np

from test.support import drive, film, pose, track
from voldor_ros import Config
from voldor_ros.messages import outgoing
from voldor_ros.messages.mount import Mount
from voldor_ros.messages.transforms import Link, Transforms
from voldor_ros.recordings.bags.storage import typestore
from voldor_ros.results.result_bag import build


def tf_message(*links):
    return build(typestore(), "tf2_msgs/msg/TFMessage", outgoing.transforms(0, links))


def test_the_tree_is_walked_once_and_again_after_each_change():
    tree = Transforms()
    assert tree.find("base", "camera") is None
    tree.add(tf_message(Link("base", "mast", pose(z=1)), Link("mast", "camera", pose(x=2))))
    assert np.allclose(tree.find("base", "camera"), pose(x=2, z=1))
    assert tree.find("base", "camera") is tree.find("base", "camera")
    tree.add(tf_message(Link("base", "mast", pose(z=3))))
    assert np.allclose(tree.find("base", "camera"), pose(x=2, z=3))
    assert np.allclose(tree.find("/camera", "base"), pose(x=-2, z=-3))


def test_map_odometry_differs_only_in_its_frame_and_its_pose():
    estimate = replace(track(film(drive(3), "rgbd"))[-1], map_pose=pose(z=7))
    mount = Mount(Config())
    plain = mount.odometry(estimate, 5)
    in_map = mount.map_odometry(estimate, 5)
    assert (plain["header"]["frame_id"], in_map["header"]["frame_id"]) == ("odom", "map")
    assert in_map["pose"]["pose"]["position"] == {"x": 7, "y": 0, "z": 0}
    np.testing.assert_equal(in_map["twist"], plain["twist"])
    np.testing.assert_equal(in_map["pose"]["covariance"], plain["pose"]["covariance"])


def test_a_camera_that_only_shares_the_world_with_the_base_is_not_mounted_on_it():
    tree = Transforms()
    tree.add(tf_message(Link("odom", "base", pose(1)), Link("odom", "camera", pose(2))), is_static=False)
    tree.add(tf_message(Link("base", "mast", pose(z=1))))
    tree.add(tf_message(Link("mast", "head", pose(z=1))), is_static=False)
    assert (tree.is_carried_by("camera", "base"), tree.is_carried_by("head", "base")) == (False, True)
    assert not tree.moves("head", "base")
