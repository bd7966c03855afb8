"""What the node adds to tf. A frame can have only one parent, so it also watches for other publishers."""

import logging
import math
import time
from collections import deque
from typing import Any

from rclpy.node import Node

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.base_odometry import BaseOdometry
from voldor_ros.messages.tf.map_link import MapLink
from voldor_ros.messages.tf.transforms import Link, Transforms, stamp_of
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill

_ECHOES = 400  # Transforms that are remembered, to know them when they come back: more than can queue.
_OTHER_PUBLISHER_MEMORY = 3.0  # Seconds for which another publisher is reported after its last message.

logger = logging.getLogger(__name__)


class TfOutput:
    """Publishes on tf. The tracker's thread calls `publish`, and the executor's the rest."""

    def __init__(self, node: Node, config: Config, transforms: Transforms) -> None:
        self._config = config
        self._transforms = transforms
        is_wanted = TFMessage is not None and (config.publish_tf or config.publishes_map_tf)
        self._moving = node.create_publisher(TFMessage, "/tf", 100) if is_wanted else None
        self._map_link = MapLink(config, transforms)
        self._node = node
        self._static: Any = None
        if TFMessage is None:
            logger.warning("tf2_msgs does not import: running without tf, so no transform is read or published")
        self._added: tuple[Link, ...] = ()
        self._child = config.base_frame.lstrip("/")
        self._sent: deque[tuple[int, float, float]] = deque(maxlen=_ECHOES)
        self._others: dict[str, tuple[str, float]] = {}
        """By the child of a transform that someone else has sent too: its parent, and when that was."""

    def problems(self) -> list[str]:
        """What else claims a frame that the node gives a parent, and what keeps `map` off tf."""
        if self._moving is None:
            return []
        claimed = {}
        if self._config.publish_tf:
            self._find_root()
            claimed[self._child] = "publish_tf"
        if self._config.publishes_map_tf:
            claimed[self._config.odom_frame.lstrip("/")] = "publish_map_tf"
        conflicts = [self._conflict(child, setting) for child, setting in claimed.items()]
        return [text for text in (*conflicts, self._map_link.problem) if text]

    def publish(self, base_odometry: BaseOdometry, estimate: Estimate, stamp: int) -> None:
        """Publish the pose."""
        if self._moving is None:
            return
        links = []
        if self._config.publish_tf:
            links += base_odometry.transform(estimate, stamp, self._find_root())["transforms"]
        if self._config.publishes_map_tf and (above := self._map_link.message(base_odometry, estimate, stamp)):
            links += above["transforms"]
        if links:
            message = fill(TFMessage(), {"transforms": links})
            self._sent += map(_mark, message.transforms)
            self._moving.publish(message)

    def add_static(self, links: tuple[Link, ...]) -> None:
        """Publish the optical frames that the robot's own tf lacks, and that the depth is given in."""
        if TFMessage is not None and len(links) != len(self._added):
            self._added = links
            self._static = self._static or self._node.create_publisher(TFMessage, "/tf_static", LATCHED)
            self._static.publish(fill(TFMessage(), outgoing.transforms(0, links)))

    def hear(self, message: Any) -> None:
        """Take in a message on /tf."""
        self._transforms.add(message, is_static=False)
        for each in message.transforms:
            child = each.child_frame_id.lstrip("/")
            if child in (self._child, self._config.odom_frame.lstrip("/")) and _mark(each) not in list(self._sent):
                self._others[child] = each.header.frame_id, time.monotonic()

    def _conflict(self, child: str, setting: str) -> str:
        topic, (parent, heard) = "/tf", self._others.get(child, ("", -math.inf))
        if parents := self._transforms.static_ancestry(child)[1:]:
            topic, parent = "/tf_static", parents[0]
        elif time.monotonic() - heard > _OTHER_PUBLISHER_MEMORY:
            return ""
        return (
            f"{topic} held another publisher's transform from '{parent}' to '{child}', which can have only one "
            f"parent: turn that one off, or set {setting} to false"
        )

    def _find_root(self) -> Link | None:
        """The base in the top of its static tree, if that is another frame. The world's frames are no part of it."""
        config = self._config
        base, *above = self._transforms.static_ancestry(config.base_frame)
        world_frames = (config.odom_frame.lstrip("/"), config.map_frame.lstrip("/"))
        root = base
        for frame in above:
            if frame in world_frames:
                break
            root = frame
        if root != self._child:
            self._child = root
            logger.warning(
                "'%s' has a static parent already, so tf gets the transform from '%s' to '%s'. Set base_frame to that, "
                "to have the odometry there too",
                base,
                config.odom_frame,
                root,
            )
        root_from_base = None if root == base else self._transforms.find(root, base)
        return None if root_from_base is None else Link(root, base, root_from_base)


def _mark(transform: Any) -> tuple[int, float, float]:
    """The values by which the node recognises a transform of its own."""
    return stamp_of(transform), transform.transform.translation.x, transform.transform.rotation.z
