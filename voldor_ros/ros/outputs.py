"""What the node publishes for each estimate. Whatever has no subscriber is not made."""

import logging
import math
import time
from collections import OrderedDict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path
from rclpy.event_handler import PublisherEventCallbacks
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.geometry.lie import transform
from voldor_ros.messages import outgoing
from voldor_ros.messages.mount import Mount
from voldor_ros.results.fused_cloud import FusedCloud
from voldor_ros.results.history import corrected
from voldor_ros.results.pictures import flow_picture, rigidness_picture
from voldor_ros.ros.conversion import TFMessage, fill
from voldor_ros.ros.fast_odometry import FastOdometry
from voldor_ros.runtime.text_enum import TextEnum


class Output(TextEnum):
    """The topics."""

    ODOM = "odom"
    FAST_ODOM = "~/odom_fast"
    MAP_ODOM = "~/map_odom"
    DEPTH = "~/depth/image"
    DEPTH_INFO = "~/depth/camera_info"
    RIGIDNESS = "~/rigidness"
    FLOW = "~/flow"
    CLOUD = "~/cloud"
    PATH = "~/path"


OUTPUTS = {
    Output.ODOM: Odometry,
    Output.FAST_ODOM: Odometry,
    Output.MAP_ODOM: Odometry,
    Output.DEPTH: Image,
    Output.DEPTH_INFO: CameraInfo,
    Output.RIGIDNESS: Image,
    Output.FLOW: Image,
    Output.CLOUD: PointCloud2,
    Output.PATH: Path,
}
_KEYFRAME_TOPICS = (Output.DEPTH, Output.DEPTH_INFO, Output.RIGIDNESS, Output.FLOW, Output.CLOUD)
_PERIODS = {Output.PATH: 0.3, Output.CLOUD: 1.0}  # Seconds. They are large, and only for the eye.
_PATH_KEYFRAMES = 1000  # The newest that are shown, so that the path's message stays bounded.
_CLOUD_POINTS = 80_000  # 1.3 MB to a message, once a second.
_RECENT_FRAMES = 1000  # Whose exact stamps are kept, for a keyframe that is finished many frames later.
_NO_EVENTS = PublisherEventCallbacks(use_default_callbacks=False)  # Each would slow the executor's every turn.

logger = logging.getLogger(__name__)


class _Waypoint(NamedTuple):
    """A keyframe on the path."""

    stamp: int
    before_loops: np.ndarray
    pose: np.ndarray


class Outputs:
    """`odometry` comes first; `rest` then uses the time until the next frame."""

    def __init__(self, node: Node, config: Config) -> None:
        self._config = config
        self.mount = Mount(config)
        self._publishers = {
            topic: node.create_publisher(kind, topic.value, 50 if kind is Odometry else 2, event_callbacks=_NO_EVENTS)
            for topic, kind in OUTPUTS.items()
        }
        self._tf = node.create_publisher(TFMessage, "/tf", 100) if config.publish_tf and TFMessage else None
        if TFMessage is None:
            logger.warning("tf2_msgs does not import: running without tf, so no transform is read or published")
        self.fast = FastOdometry(partial(self._is_wanted, Output.FAST_ODOM), partial(self._send, Output.FAST_ODOM))
        self._stamps: OrderedDict[int, int] = OrderedDict()
        self._keyframe: Keyframe | None = None
        self._keyframe_pose = np.eye(4)
        self._served: dict[Output, int] = {}
        """How many subscribers each topic had when the keyframe last went out."""
        self._sent = dict.fromkeys(_PERIODS, -math.inf)
        self.clear()

    def clear(self) -> None:
        """Forget the path and the cloud, and the pose that `~/odom_fast` goes on from."""
        self.fast.forget()
        self._trail: OrderedDict[int, _Waypoint] = OrderedDict()
        self._path: dict[int, PoseStamped] = {}
        """The trail's messages, which are slow to make."""
        self._cloud = FusedCloud(_CLOUD_POINTS)

    def odometry(self, estimate: Estimate, stamp: int) -> None:
        """The pose and the transforms."""
        self.mount.level(estimate)
        self._send(Output.ODOM, self.mount.odometry(estimate, stamp))
        if self._tf:
            self._tf.publish(fill(TFMessage(), self.mount.transforms(estimate, stamp)))
        if self._is_wanted(Output.MAP_ODOM):
            self._send(Output.MAP_ODOM, self.mount.map_odometry(estimate, stamp))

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
        if self._is_due(Output.PATH):
            self._send_path(stamp, estimate.map_pose)
        elif self._cloud.poses and self._is_due(Output.CLOUD):
            self._send_cloud(stamp)

    def _add_keyframe(self, estimate: Estimate, keyframe: Keyframe, stamp: int) -> None:
        self._keyframe = keyframe
        self._keyframe_pose = estimate.revised[keyframe.number]
        self._served = {}
        now_from_then = np.linalg.inv(estimate.pose) @ self._keyframe_pose
        self._trail[keyframe.number] = _Waypoint(
            stamp, before_loops=estimate.registered_pose @ now_from_then, pose=estimate.map_pose @ now_from_then
        )
        if len(self._trail) > _PATH_KEYFRAMES:
            oldest, _ = self._trail.popitem(last=False)
            self._cloud.remove(oldest)

    def _serve_keyframe(self, keyframe: Keyframe, camera_frame: str) -> None:
        """Once, and again for each new subscriber: a robot that stands still makes no keyframes."""
        counts = {topic: self._publishers[topic].get_subscription_count() for topic in _KEYFRAME_TOPICS}
        wanted = {topic for topic, count in counts.items() if count > self._served.get(topic, 0)}
        self._served = counts
        waypoint = self._trail[keyframe.number]
        head = outgoing.header(waypoint.stamp, camera_frame)
        if Output.DEPTH in wanted or Output.DEPTH_INFO in wanted:
            self._send(Output.DEPTH_INFO, outgoing.camera_info(head, keyframe.camera))
            self._send(Output.DEPTH, outgoing.image(head, keyframe.depth))
        if Output.RIGIDNESS in wanted:
            self._send(Output.RIGIDNESS, outgoing.image(head, rigidness_picture(keyframe.rigidness)))
        if Output.FLOW in wanted:
            self._send(Output.FLOW, outgoing.image(head, flow_picture(keyframe.flow)))
        if Output.CLOUD in wanted and keyframe.number not in self._cloud.poses:
            self._cloud.add(keyframe, self._keyframe_pose, waypoint.pose)

    def _close_loop(self, places: dict[int, np.ndarray]) -> None:
        numbers = list(self._trail)
        before_loops = np.array([waypoint.before_loops for waypoint in self._trail.values()])
        known = {number: pose for number, pose in places.items() if number in self._trail}
        poses = dict(zip(numbers, corrected(np.array(numbers), before_loops, known), strict=True))
        for number, pose in poses.items():
            self._trail[number] = self._trail[number]._replace(pose=pose)
        self._cloud.move(poses)
        self._path = {}

    def _send_path(self, stamp: int, present_pose: np.ndarray) -> None:
        self._path = {
            number: self._path.get(number) or self._pose_stamped(waypoint.stamp, waypoint.pose)
            for number, waypoint in self._trail.items()
        }
        path = fill(Path(), {"header": outgoing.header(stamp, self._config.world_frame)})
        path.poses = [*self._path.values(), self._pose_stamped(stamp, present_pose)]
        self._publishers[Output.PATH].publish(path)

    def _send_cloud(self, stamp: int) -> None:
        points, colours = self._cloud.points()
        head = outgoing.header(stamp, self._config.world_frame)
        self._send(Output.CLOUD, outgoing.cloud(head, transform(self.mount.odom_from_world, points), colours))

    def _pose_stamped(self, stamp: int, camera_pose: np.ndarray) -> Any:
        head = outgoing.header(stamp, self._config.world_frame)
        return fill(PoseStamped(), outgoing.pose_stamped(head, self.mount.base_pose(camera_pose)))

    def _is_wanted(self, topic: Output) -> bool:
        return bool(self._publishers[topic].get_subscription_count())

    def _is_due(self, topic: Output) -> bool:
        now = time.monotonic()
        if now - self._sent[topic] < _PERIODS[topic] or not self._is_wanted(topic):
            return False
        self._sent[topic] = now
        return True

    def _send(self, topic: Output, message: outgoing.Message) -> None:
        self._publishers[topic].publish(fill(OUTPUTS[topic](), message))
