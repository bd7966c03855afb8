"""What the node publishes for each estimate. Whatever has no subscriber is not made."""

import logging
import math
import time
from collections import OrderedDict
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path
from rclpy.event_handler import PublisherEventCallbacks
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.messages import outgoing
from voldor_ros.messages.mount import Mount
from voldor_ros.results.fused_cloud import FusedCloud
from voldor_ros.results.history import corrected
from voldor_ros.results.pictures import flow_picture, rigidness_picture
from voldor_ros.ros.conversion import TFMessage, fill

OUTPUTS = {
    "odom": Odometry,
    "~/map_odom": Odometry,
    "~/depth/image": Image,
    "~/depth/camera_info": CameraInfo,
    "~/rigidness": Image,
    "~/flow": Image,
    "~/cloud": PointCloud2,
    "~/path": Path,
}
_PATH_KEYFRAMES, _CLOUD_POINTS, _RECENT_FRAMES = 1000, 80_000, 1000
_NO_EVENTS = PublisherEventCallbacks(use_default_callbacks=False)  # Each would slow the executor's every turn.
_KEYFRAME_TOPICS = ("~/depth/image", "~/depth/camera_info", "~/rigidness", "~/flow", "~/cloud")
_PERIODS = {"~/path": 0.3, "~/cloud": 1.0}  # Seconds.

logger = logging.getLogger(__name__)


class Outputs:
    """`odometry` comes first; `rest` then uses the time until the next frame."""

    def __init__(self, node: Node, config: Config) -> None:
        self._config, self.mount = config, Mount(config)
        self._publishers = {
            topic: node.create_publisher(kind, topic, 50 if kind is Odometry else 2, event_callbacks=_NO_EVENTS)
            for topic, kind in OUTPUTS.items()
        }
        self._tf = node.create_publisher(TFMessage, "/tf", 100) if config.publish_tf and TFMessage else None
        if TFMessage is None:
            logger.warning("tf2_msgs does not import: running without tf, so no transform is read or published")
        self._stamps: OrderedDict[int, int] = OrderedDict()
        self._keyframe: Keyframe | None = None
        self._keyframe_pose = np.eye(4)
        self._served: dict[str, int] = {}
        """How many subscribers each topic had when the keyframe last went out."""
        self._sent = dict.fromkeys(_PERIODS, -math.inf)
        self.clear()

    def clear(self) -> None:
        """Forget the path and the cloud."""
        self._trail: OrderedDict[int, tuple[int, np.ndarray, np.ndarray]] = OrderedDict()
        """Each keyframe's stamp, and its pose before and after loop closure."""
        self._path: dict[int, PoseStamped] = {}
        self._cloud = FusedCloud(_CLOUD_POINTS)

    def odometry(self, estimate: Estimate, stamp: int) -> None:
        """The pose and the transforms."""
        self._send("odom", self.mount.odometry(estimate, stamp))
        if self._tf:
            self._tf.publish(fill(TFMessage(), self.mount.transforms(estimate, stamp)))
        if self._is_wanted("~/map_odom"):
            self._send("~/map_odom", self.mount.map_odometry(estimate, stamp))

    def rest(self, estimate: Estimate, stamp: int, camera_frame: str) -> None:
        """Depth, pictures, path and cloud."""
        self._stamps[estimate.number] = stamp
        if len(self._stamps) > _RECENT_FRAMES:
            self._stamps.popitem(last=False)
        keyframe = estimate.keyframe
        if keyframe is not None and keyframe is not self._keyframe:
            self._add_keyframe(estimate, keyframe, self._stamps.get(keyframe.number, stamp))
        if keyframe is not None and keyframe.number in self._trail:
            self._serve_keyframe(keyframe, camera_frame)
        if estimate.loop is not None and self._trail:
            self._close_loop(estimate.places)
        head = outgoing.header(stamp, self._config.world_frame)
        if self._is_due("~/path"):
            self._path = {
                key: self._path.get(key) or self._stamped(t, pose) for key, (t, _, pose) in self._trail.items()
            }
            path = fill(Path(), {"header": head})
            path.poses = [*self._path.values(), self._stamped(stamp, estimate.map_pose)]
            self._publishers["~/path"].publish(path)
        elif self._cloud.poses and self._is_due("~/cloud"):
            points, colours = self._cloud.points()
            to_odom = self.mount.odom_from_world
            self._send("~/cloud", outgoing.cloud(head, points @ to_odom[:3, :3].T + to_odom[:3, 3], colours))

    def _add_keyframe(self, estimate: Estimate, keyframe: Keyframe, stamp: int) -> None:
        self._keyframe, self._keyframe_pose, self._served = keyframe, estimate.revised[keyframe.number], {}
        now_from_then = np.linalg.inv(estimate.pose) @ self._keyframe_pose
        self._trail[keyframe.number] = (
            stamp,
            estimate.registered_pose @ now_from_then,
            estimate.map_pose @ now_from_then,
        )
        if len(self._trail) > _PATH_KEYFRAMES:
            self._cloud.remove(self._trail.popitem(last=False)[0])

    def _serve_keyframe(self, keyframe: Keyframe, camera_frame: str) -> None:
        """Once, and again for each new subscriber: a robot that stands still makes no keyframes."""
        counts = {topic: self._publishers[topic].get_subscription_count() for topic in _KEYFRAME_TOPICS}
        wanted = {topic for topic, count in counts.items() if count > self._served.get(topic, 0)}
        self._served, (stamp, _, pose) = counts, self._trail[keyframe.number]
        head = outgoing.header(stamp, camera_frame)
        if wanted & {"~/depth/image", "~/depth/camera_info"}:
            self._send("~/depth/camera_info", outgoing.camera_info(head, keyframe.camera))
            self._send("~/depth/image", outgoing.image(head, keyframe.depth))
        if "~/rigidness" in wanted:
            self._send("~/rigidness", outgoing.image(head, rigidness_picture(keyframe.rigidness)))
        if "~/flow" in wanted:
            self._send("~/flow", outgoing.image(head, flow_picture(keyframe.flow)))
        if "~/cloud" in wanted and keyframe.number not in self._cloud.poses:
            self._cloud.add(keyframe, self._keyframe_pose, pose)

    def _close_loop(self, places: dict[int, np.ndarray]) -> None:
        known = {number: pose for number, pose in places.items() if number in self._trail}
        poses = corrected(np.array(list(self._trail)), np.array([each[1] for each in self._trail.values()]), known)
        for (number, (stamp, before, _)), pose in zip(list(self._trail.items()), poses, strict=True):
            self._trail[number] = stamp, before, pose
        self._cloud.move(dict(zip(self._trail, poses, strict=True)))
        self._path = {}

    def _stamped(self, stamp: int, pose: np.ndarray) -> Any:
        head = outgoing.header(stamp, self._config.world_frame)
        return fill(PoseStamped(), outgoing.path(head, [stamp], [self.mount.base_pose(pose)])["poses"][0])

    def _is_wanted(self, topic: str) -> bool:
        return bool(self._publishers[topic].get_subscription_count())

    def _is_due(self, topic: str) -> bool:
        now = time.monotonic()
        if now - self._sent[topic] < _PERIODS[topic] or not self._is_wanted(topic):
            return False
        self._sent[topic] = now
        return True

    def _send(self, topic: str, message: outgoing.Message) -> None:
        self._publishers[topic].publish(fill(OUTPUTS[topic](), message))
