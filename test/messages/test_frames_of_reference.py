from dataclasses import replace

import numpy as np

from test.support import drive, film, pose, track
from voldor_ros import Config
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.base_odometry import BaseOdometry
from voldor_ros.messages.tf.transforms import Link, Transforms
from voldor_ros.recordings.bags.storage import typestore
from voldor_ros.results.result_bag import build


def tf_message(*links, stamp=0):
    return build(typestore(), "tf2_msgs/msg/TFMessage", outgoing.transforms(stamp, links))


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
    base_odometry = BaseOdometry(Config())
    plain = base_odometry.odometry(estimate, 5)
    in_map = base_odometry.map_odometry(estimate, 5)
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


def camera_on(parents):
    """Its pose on the base after each message of /tf, which names the next of the parents every 0.1 s."""
    tree = Transforms()
    tree.add(tf_message(Link("base", "mast", pose(z=1)), Link("base", "arm", pose(z=2))))
    places = []
    for index, parent in enumerate(parents):
        tree.add(tf_message(Link(parent, "camera", pose(x=index)), stamp=index * 10**8), is_static=False)
        places.append(tuple(tree.find_at("base", "camera", index * 10**8)[(0, 2), 3].round(6)))
    return places


def test_a_frame_on_tf_follows_its_new_parent():
    parents = ["mast"] * 2 + ["arm"] * 8 + ["mast"] * 2
    assert camera_on(parents) == [(index, 1 if parent == "mast" else 2) for index, parent in enumerate(parents)]


def test_of_two_parents_that_take_turns_the_first_counts_until_it_falls_silent():
    heights = [height for _, height in camera_on(["mast", "arm"] * 5 + ["arm"] * 5)]
    assert heights[2:10] == [1] * 8
    assert heights[-1] == 2
