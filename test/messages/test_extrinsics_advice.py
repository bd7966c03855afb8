import re

import numpy as np
from scipy.spatial.transform import Rotation

from test.support import CAMERA, pose
from voldor_ros import Imu, Rig
from voldor_ros.estimator.calibration.result import Calibration
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert, rigid
from voldor_ros.messages.tf.extrinsics_advice import advice_for, corrected_links
from voldor_ros.messages.tf.transforms import Link, Transforms

BASE_FROM_CAMERA = pose(0.2, 0.01, 0.4, 0.1, 0.05) @ LOOKING_FORWARD
FOUND = Calibration(Rig(CAMERA, camera_from_base=invert(BASE_FROM_CAMERA)), Imu(pose(0.1, 0.2, 0.3, 1.0)), {})


def corrected(links):
    """The links' frames, after a check that they give the calibration."""
    new = corrected_links(FOUND, links, "base_link", "optical", "imu")
    tree = Transforms()
    for link in (*links, *new):
        tree.add_link(link)
    assert np.allclose(tree.find("base_link", "optical"), BASE_FROM_CAMERA)
    assert np.allclose(tree.find("optical", "imu"), FOUND.imu.camera_from_imu)
    return [link[:2] for link in new]


def test_the_links_are_those_that_the_user_publishes_and_no_frame_gets_a_second_parent():
    of_driver = [Link("camera_link", "colour", pose(0.02)), Link("colour", "optical", LOOKING_FORWARD)]
    footprint = Link("base_footprint", "base_link", pose(z=0.1))
    urdf = [footprint, Link("base_footprint", "camera_link", pose(0.3)), Link("base_link", "imu", pose(0.1))]
    assert corrected(of_driver + urdf) == [("base_footprint", "camera_link"), ("base_link", "imu")]
    assert corrected(of_driver) == [("base_link", "camera_link"), ("optical", "imu")]
    assert corrected([]) == [("base_link", "optical"), ("optical", "imu")]


def test_the_origin_and_the_command_hold_the_same_pose():
    _, origin, command = advice_for(Link("base_link", "optical", BASE_FROM_CAMERA)).splitlines()
    for line in (origin, command):
        values = np.array(re.findall(r"-?\d+\.\d+", line), float)
        assert np.allclose(
            rigid(Rotation.from_euler("xyz", values[3:]).as_matrix(), values[:3]), BASE_FROM_CAMERA, atol=2e-4
        )
    assert command.endswith("--frame-id base_link --child-frame-id optical")
