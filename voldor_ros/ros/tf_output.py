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
from voldor_ros.messages.tf.transforms import Link, Transforms, stamp_of
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill

_ECHOES = 200  # Transforms that are remembered, to know them when they come back: more than can queue.
_OTHER_PUBLISHER_MEMORY = 3.0  # Seconds for which another publisher is reported after its last message.

logger = logging.getLogger(__name__)


class TfOutput:
    """Publishes on tf. The tracker's thread calls `publish`, and the executor's the rest."""

    def __init__(self, node: Node, config: Config, transforms: Transforms) -> None:
        self._config = config
        self._transforms = transforms
        self._moving = node.create_publisher(TFMessage, "/tf", 100) if config.publish_tf and TFMessage else None
        self._node = node
        self._static: Any = None
        if TFMessage is None:
            logger.warning("tf2_msgs does not import: running without tf, so no transform is read or published")
        self._added: tuple[Link, ...] = ()
        self._child = config.base_frame.lstrip("/")
        self._sent: deque[tuple[int, float, float]] = deque(maxlen=_ECHOES)
        self._other_publisher = ""
        self._other_publisher_heard = -math.inf

    def conflict(self) -> str:
        """What else claims the frame that the node hangs on `odom`; empty if nothing does."""
        if self._moving is None:
            return ""
        self._find_root()
        parents = self._transforms.static_ancestry(self._child)[1:]
        if parents:
            topic, parent = "/tf_static", parents[0]
        elif time.monotonic() - self._other_publisher_heard < _OTHER_PUBLISHER_MEMORY:
            topic, parent = "/tf", self._other_publisher
        else:
            return ""
        return (
            f"{topic} held another publisher's transform from '{parent}' to '{self._child}', which can have only one "
            "parent: turn that one off, or set publish_tf to false"
        )

    def publish(self, base_odometry: BaseOdometry, estimate: Estimate, stamp: int) -> None:
        """Publish the pose."""
        if self._moving is None:
            return
        message = fill(TFMessage(), base_odometry.transforms(estimate, stamp, self._find_root()))
        self._sent.append(_mark(message.transforms[0]))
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
            if each.child_frame_id.lstrip("/") == self._child and _mark(each) not in list(self._sent):
                self._other_publisher = each.header.frame_id
                self._other_publisher_heard = time.monotonic()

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
