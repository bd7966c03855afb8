"""The tree of transforms: those of /tf_static, and the last seconds of /tf."""

import logging
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from voldor_ros.geometry.lie import from_quaternion, invert, se3_exp, se3_log

_MAX_FRAMES = 10_000  # A robot has tens. A publisher that invents names must not fill the memory.
_MAX_MOVING_FRAMES = 500  # The same for those on /tf, each of which has a history.
_HISTORY = 1000  # Samples of one link: a second's, at the highest rate at which joints are published.
_MAX_VALUE = 1e9  # Metres. Beyond, it is no place on Earth.
_MIN_QUATERNION = 1e-6  # A shorter one was never filled in.
_STILL = 5e-4  # Metres, or of a quaternion's part. A joint that has moved less only trembles with its encoder.
CLOCK_JUMP = 500_000_000  # Nanoseconds. A stamp that goes back so far is a restarted clock, and no late message.
_REACH = 100_000_000  # Nanoseconds past its newest sample for which a joint is taken to move on.

Values = tuple[float, ...]
"""x, y and z, and then the quaternion's x, y, z and w."""

logger = logging.getLogger(__name__)


class Link(NamedTuple):
    """One transform of the tree."""

    parent: str
    child: str
    parent_from_child: np.ndarray


def nanoseconds(time: Any) -> int:
    """A builtin_interfaces/Time in nanoseconds."""
    return int(time.sec) * 10**9 + int(time.nanosec)


def stamp_of(message: Any) -> int:
    """The header's stamp in nanoseconds."""
    return nanoseconds(message.header.stamp)


def pose_from(position: Any, orientation: Any) -> np.ndarray | None:
    """The transform in a message's two fields, or None if they hold none."""
    values = _values(position, orientation)
    return _pose(values) if _is_pose(values) else None


def _values(position: Any, orientation: Any) -> Values:
    return position.x, position.y, position.z, orientation.x, orientation.y, orientation.z, orientation.w


def _is_pose(values: Values) -> bool:
    return all(abs(value) < _MAX_VALUE for value in values) and max(map(abs, values[3:])) >= _MIN_QUATERNION


def _pose(values: Values) -> np.ndarray:
    return from_quaternion(np.array(values[:3]), np.array(values[3:]))


class _Joint:
    """A link on /tf. Most are never asked for, so their samples stay as they came."""

    def __init__(self, parent: str, child: str, stamp: int, values: Values) -> None:
        self.first_heard = Link(parent, child, _pose(values))
        self.first_stamp = stamp
        self._first = values
        self._samples: deque[tuple[int, Values]] = deque([(stamp, values)], maxlen=_HISTORY)
        self.has_moved = False
        self.former_parent: str | None = None
        self.is_contested = False
        """Whether a second publisher gives the frame another parent at the same time."""

    @property
    def newest_stamp(self) -> int:
        return self._samples[-1][0]

    def add(self, stamp: int, values: Values) -> None:
        if not self.has_moved:
            self.has_moved = any(abs(now - then) > _STILL for now, then in zip(values, self._first, strict=True))
        if self.newest_stamp - stamp > CLOCK_JUMP:
            self._samples = deque([(stamp, values)], maxlen=_HISTORY)
        elif stamp > self.newest_stamp:
            self._samples.append((stamp, values))

    def at(self, stamp: int) -> np.ndarray:
        samples = list(self._samples)  # Another thread may add to them.
        index = len(samples) - 1
        while index > 0 and samples[index - 1][0] >= stamp:
            index -= 1
        end, end_values = samples[index]
        if index == 0 or stamp > end + _REACH:
            return _pose(end_values)
        start, start_values = samples[index - 1]
        before = _pose(start_values)
        fraction = min((stamp - start) / (end - start), 3.0)  # Two samples close together say little of the rate.
        return before @ se3_exp(fraction * se3_log(invert(before) @ _pose(end_values)))


class Transforms:
    """Each frame's link to its parent. One thread may add while another finds."""

    def __init__(self) -> None:
        self._static: dict[str, Link] = {}
        self._joints: dict[str, _Joint] = {}
        """By their children."""
        self._answers: dict[tuple[str, str], np.ndarray | None] = {}
        """Every frame asks the same few questions, and the tree seldom changes."""
        self._has_complained = False

    def add(self, message: Any, is_static: bool = True) -> None:
        """Take in a tf2_msgs/TFMessage."""
        for each in message.transforms:
            parent, child = each.header.frame_id.lstrip("/"), each.child_frame_id.lstrip("/")
            values = _values(each.transform.translation, each.transform.rotation)
            if not _is_pose(values):
                self._complain("/tf_static" if is_static else "/tf", parent, child, values)
            elif is_static:
                self.add_link(Link(parent, child, _pose(values)))
            else:
                self._add_sample(parent, child, stamp_of(each), values)

    def add_link(self, link: Link) -> None:
        """Take in a static link."""
        if len(self._static) < _MAX_FRAMES or link.child in self._static:
            self._static[link.child] = link
            self._answers = {}

    def static_links(self) -> tuple[Link, ...]:
        """All links of /tf_static."""
        return tuple(self._static.values())

    def static_ancestry(self, frame: str) -> list[str]:
        """The frame, and its ancestors for as long as the links are static."""
        return [frame.lstrip("/"), *(link.parent for link in self._links_to_root(frame, only_static=True))]

    def find(self, target: str, source: str) -> np.ndarray | None:
        """target_from_source, with each joint as it was first heard; None if nothing joins them. Do not write to it."""
        answers = self._answers  # If the tree changes during the walk, the answer is dropped with this dictionary.
        if (target, source) not in answers:
            if len(answers) >= _MAX_FRAMES:
                answers.clear()
            answers[target, source] = self._walk(target, source, stamp=None)
        return answers[target, source]

    def find_at(self, target: str, source: str, stamp: int) -> np.ndarray | None:
        """target_from_source at one time; None if nothing joins them."""
        return self._walk(target, source, stamp) if self.moves(target, source) else self.find(target, source)

    def moves(self, target: str, source: str) -> bool:
        """Whether a joint between them has ever moved."""
        return any(self._joints[link.child].has_moved for link in self._joints_between(target, source))

    def joints_at(self, target: str, source: str, stamp: int) -> tuple[Link, ...]:
        """The links of /tf between them, at one time."""
        return tuple(self._at(link, stamp) for link in self._joints_between(target, source))

    def is_carried_by(self, frame: str, base: str) -> bool:
        """Whether the frame hangs on the base, or on something that is fixed to it: not only on the same world."""
        branches = self._branches(base, frame)
        return branches is not None and all(link.child in self._static for link in branches[0])

    def _add_sample(self, parent: str, child: str, stamp: int, values: Values) -> None:
        """A frame follows its newest parent. But of two that take turns, the first counts for as long as it is sent."""
        joint = self._joints.get(child)
        if joint is None and len(self._joints) >= _MAX_MOVING_FRAMES:
            return
        if joint and joint.first_heard.parent == parent:
            joint.add(stamp, values)
            return
        new = _Joint(parent, child, stamp, values)
        if joint:
            lead = stamp - joint.newest_stamp
            if abs(lead) < CLOCK_JUMP and (joint.is_contested or (lead < 0 and parent == joint.former_parent)):
                return
            new.former_parent = joint.first_heard.parent
            new.is_contested = parent == joint.former_parent and abs(stamp - joint.first_stamp) < CLOCK_JUMP
            logger.info("on /tf, '%s' has changed its parent from '%s' to '%s'", child, new.former_parent, parent)
        self._joints[child] = new
        self._answers = {}

    def _joints_between(self, target: str, source: str) -> list[Link]:
        branches = self._branches(target, source) if self._joints else None
        return [link for branch in branches or () for link in branch if link.child not in self._static]

    def _at(self, link: Link, stamp: int | None) -> Link:
        joint = self._joints.get(link.child)
        if stamp is None or joint is None or joint.first_heard is not link:  # It is static, or has just been replaced.
            return link
        return link._replace(parent_from_child=joint.at(stamp))

    def _walk(self, target: str, source: str, stamp: int | None) -> np.ndarray | None:
        branches = self._branches(target, source)
        if branches is None:
            return None
        top_from_target, top_from_source = np.eye(4), np.eye(4)
        for link in branches[0]:
            top_from_target = self._at(link, stamp).parent_from_child @ top_from_target
        for link in branches[1]:
            top_from_source = self._at(link, stamp).parent_from_child @ top_from_source
        return invert(top_from_target) @ top_from_source

    def _branches(self, target: str, source: str) -> tuple[list[Link], list[Link]] | None:
        """The links from each frame up to their nearest common ancestor."""
        from_target, from_source = self._links_to_root(target), self._links_to_root(source)
        above_target = [target.lstrip("/"), *(link.parent for link in from_target)]
        for steps, frame in enumerate([source.lstrip("/"), *(link.parent for link in from_source)]):
            if frame in above_target:
                return from_target[: above_target.index(frame)], from_source[:steps]
        return None

    def _links_to_root(self, frame: str, only_static: bool = False) -> list[Link]:
        """The links above a frame, the nearest first. A cycle ends the list."""
        frame = frame.lstrip("/")
        links: list[Link] = []
        passed = {frame}
        while True:
            joint = None if only_static else self._joints.get(frame)
            link = self._static.get(frame) or (joint.first_heard if joint else None)
            if link is None or link.parent in passed:
                return links
            links.append(link)
            frame = link.parent
            passed.add(frame)

    def _complain(self, topic: str, parent: str, child: str, values: Values) -> None:
        if not self._has_complained:
            self._has_complained = True
            logger.warning("%s held %s from '%s' to '%s', which is no transform", topic, values, parent, child)
