"""The tree of static transforms."""

from typing import Any

import numpy as np

from voldor_ros.geometry.lie import from_quaternion, invert

_MAX_FRAMES = 10_000

Link = tuple[str, str, np.ndarray]
"""A parent, its child, and parent_from_child."""


def pose_from(position: Any, orientation: Any) -> np.ndarray | None:
    """The transform in a message's two fields, or None if they hold none."""
    values = np.array([position.x, position.y, position.z, orientation.x, orientation.y, orientation.z, orientation.w])
    if not (np.abs(values) < 1e9).all() or np.linalg.norm(values[3:]) < 1e-6:
        return None
    return from_quaternion(values[:3], values[3:])


class StaticTransforms:
    """Each frame's parent, and its pose there."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, np.ndarray]] = {}

    def add(self, message: Any) -> None:
        """Take in a tf2_msgs/TFMessage."""
        for each in message.transforms:
            pose, child = (
                pose_from(each.transform.translation, each.transform.rotation),
                each.child_frame_id.lstrip("/"),
            )
            if pose is not None and (len(self._parents) < _MAX_FRAMES or child in self._parents):
                self._parents[child] = each.header.frame_id.lstrip("/"), pose

    def links(self) -> tuple[Link, ...]:
        """All of them."""
        return tuple((parent, child, pose) for child, (parent, pose) in self._parents.items())

    def find(self, target: str, source: str) -> np.ndarray | None:
        """target_from_source, or None if nothing joins them."""
        above_target = self._ancestors(target.lstrip("/"))
        for frame, frame_from_source in self._ancestors(source.lstrip("/")).items():
            if frame in above_target:
                return invert(above_target[frame]) @ frame_from_source
        return None

    def _ancestors(self, frame: str) -> dict[str, np.ndarray]:
        found = {frame: np.eye(4)}
        while frame in self._parents and self._parents[frame][0] not in found:
            parent, pose = self._parents[frame]
            found[parent], frame = pose @ found[frame], parent
        return found
