"""Refined extrinsics as the user's own robot description takes them: a URDF's origin, or a static transform."""

from collections.abc import Iterable

import numpy as np

from voldor_ros.estimator.calibration.result import Calibration
from voldor_ros.geometry.lie import invert, to_roll_pitch_yaw
from voldor_ros.messages.tf.transforms import Link, Transforms


def corrected_links(calibration: Calibration, links: Iterable[Link], base: str, camera: str, imu: str) -> list[Link]:
    """The links to replace or add among the static `links`: one for the camera, and one for the IMU.

    The camera's is the link by which its branch hangs on the base, since its driver publishes those further down.
    """
    tree = Transforms()
    for link in links:
        tree.add_link(link)
    found = []
    if calibration.rig.camera_from_base is not None:
        above_base = tree.static_ancestry(base)
        ancestry = tree.static_ancestry(camera)
        top = next((frame for frame in reversed(ancestry) if frame not in above_base), camera)
        parent = next((frame for frame in ancestry[1:] if frame in above_base), base)
        parent_from_camera = _between(tree, parent, base) @ invert(calibration.rig.camera_from_base)
        found.append(Link(parent, top, parent_from_camera @ _between(tree, camera, top)))
        tree.add_link(found[-1])
    if calibration.imu is not None and calibration.imu.camera_from_imu is not None:
        parents = [frame for frame in tree.static_ancestry(imu)[1:2] if tree.find(frame, camera) is not None]
        parent = parents[0] if parents else camera
        found.append(Link(parent, imu, _between(tree, parent, camera) @ calibration.imu.camera_from_imu))
    return found


def advice_for(link: Link) -> str:
    """Three lines that give the link as a URDF's origin and as a command."""
    x, y, z, roll, pitch, yaw = (
        f"{value:.4f}"
        for value in np.append(link.parent_from_child[:3, 3], to_roll_pitch_yaw(link.parent_from_child)).round(4) + 0.0
    )
    return (
        f"'{link.child}' in '{link.parent}', for the joint in a URDF, or in place of the present transform:\n"
        f'  <origin xyz="{x} {y} {z}" rpy="{roll} {pitch} {yaw}"/>\n'
        f"  ros2 run tf2_ros static_transform_publisher --x {x} --y {y} --z {z} --roll {roll} --pitch {pitch} "
        f"--yaw {yaw} --frame-id {link.parent} --child-frame-id {link.child}"
    )


def _between(tree: Transforms, target: str, source: str) -> np.ndarray:
    """target_from_source, for frames that the tree joins or that are the same."""
    target_from_source = tree.find(target, source)
    return np.eye(4) if target_from_source is None else target_from_source
