"""The tree of static transforms."""

from typing import Any, NamedTuple

import numpy as np

from voldor_ros.geometry.lie import from_quaternion, invert

_MAX_FRAMES = 10_000  # A robot has tens. A publisher that invents names must not fill the memory.
_MAX_VALUE = 1e9  # Metres. Beyond, it is no place on Earth.
_MIN_QUATERNION = 1e-6  # A shorter one was never filled in.


class Link(NamedTuple):
    """One transform of the tree."""

    parent: str
    child: str
    parent_from_child: np.ndarray


def pose_from(position: Any, orientation: Any) -> np.ndarray | None:
    """The transform in a message's two fields, or None if they hold none."""
    translation = np.array([position.x, position.y, position.z])
    quaternion = np.array([orientation.x, orientation.y, orientation.z, orientation.w])
    is_finite = (np.abs(translation) < _MAX_VALUE).all() and (np.abs(quaternion) < _MAX_VALUE).all()
    if not is_finite or np.linalg.norm(quaternion) < _MIN_QUATERNION:
        return None
    return from_quaternion(translation, quaternion)


class StaticTransforms:
    """Each frame's link to its parent. One thread may add while another finds."""

    def __init__(self) -> None:
        self._links: dict[str, Link] = {}
        self._answers: dict[tuple[str, str], np.ndarray | None] = {}
        """Every frame asks the same few questions, and the tree seldom changes."""

    def add(self, message: Any) -> None:
        """Take in a tf2_msgs/TFMessage."""
        for each in message.transforms:
            pose = pose_from(each.transform.translation, each.transform.rotation)
            child = each.child_frame_id.lstrip("/")
            if pose is not None and (len(self._links) < _MAX_FRAMES or child in self._links):
                self._links[child] = Link(each.header.frame_id.lstrip("/"), child, pose)
        self._answers = {}

    def links(self) -> tuple[Link, ...]:
        """All of them."""
        return tuple(self._links.values())

    def find(self, target: str, source: str) -> np.ndarray | None:
        """target_from_source, or None if nothing joins them. Shared: do not write to it."""
        answers = self._answers  # If the tree changes during the walk, the answer is dropped with this dictionary.
        if (target, source) not in answers:
            if len(answers) >= _MAX_FRAMES:
                answers.clear()
            answers[target, source] = self._walk(target.lstrip("/"), source.lstrip("/"))
        return answers[target, source]

    def _walk(self, target: str, source: str) -> np.ndarray | None:
        above_target = self._ancestors(target)
        for frame, frame_from_source in self._ancestors(source).items():
            if frame in above_target:
                return invert(above_target[frame]) @ frame_from_source
        return None

    def _ancestors(self, frame: str) -> dict[str, np.ndarray]:
        """The frame's pose in itself and in each frame above it, nearest first. A cycle ends the way up."""
        found = {frame: np.eye(4)}
        link = self._links.get(frame)
        while link is not None and link.parent not in found:
            found[link.parent] = link.parent_from_child @ found[link.child]
            link = self._links.get(link.parent)
        return found
