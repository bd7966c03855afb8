"""What the node publishes for each estimate. Whatever has no subscriber is not made."""

import math
import time
from collections import OrderedDict, deque
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.geometry.similarity import rigid_part, similarity
from voldor_ros.mapping.places.query import MapInfo
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.base_odometry import BaseOdometry
from voldor_ros.messages.tf.transforms import Transforms
from voldor_ros.results.fused_cloud import FusedCloud
from voldor_ros.results.history import corrected, similarities_of_places
from voldor_ros.ros.conversion import fill
from voldor_ros.ros.depth_outputs import CameraDepth, DepthOutputs
from voldor_ros.ros.fast_odometry import FastOdometry
from voldor_ros.ros.publishers import Output, Publishers
from voldor_ros.ros.tf_output import TfOutput

_PERIODS = {Output.PATH: 0.3, Output.CLOUD: 1.0}  # Seconds. They are large, and only for the eye.
_PATH_KEYFRAMES = 1000  # The newest that are shown, so that the path's message stays bounded.
_CLOUD_POINTS = 80_000  # 1.3 MB to a message, once a second.
_RECENT_FRAMES = 1000  # Whose exact stamps are kept, for a keyframe that is finished many frames later.
_PENDING_KEYFRAMES = 4  # That may wait for their refinement before they join the cloud. Older ones were skipped.


class _Waypoint(NamedTuple):
    """A keyframe on the path."""

    stamp: int
    before_loops: np.ndarray
    pose: np.ndarray
    """A similarity, which also takes the keyframe's cloud to the map's scale."""


class _PendingKeyframe(NamedTuple):
    """A keyframe that has yet to join the cloud."""

    keyframe: Keyframe
    camera_pose: np.ndarray


class Outputs:
    """Publishes each estimate. `odometry` comes first; `depth_and_maps` then uses the time until the next frame."""

    def __init__(self, node: Node, config: Config, transforms: Transforms, loaded: MapInfo | None) -> None:
        self._config = config
        self.base_odometry = BaseOdometry(config, loaded)
        self._publishers = Publishers(node, len(config.extra_images.split()))
        self.depth = DepthOutputs(self._publishers, config)
        self.tf = TfOutput(node, config, transforms)
        self.fast = FastOdometry(
            partial(self._publishers.is_wanted, Output.FAST_ODOM), partial(self._publishers.send, Output.FAST_ODOM)
        )
        self._stamps: OrderedDict[int, int] = OrderedDict()
        self._keyframe: Keyframe | None = None
        self._sent = dict.fromkeys(_PERIODS, -math.inf)
        self.clear()

    def clear(self) -> None:
        """Forget the path, the cloud, the depth that is under way, and the pose that `~/odom_fast` goes on from."""
        self.depth.forget()
        self.fast.forget()
        self._waypoints: OrderedDict[int, _Waypoint] = OrderedDict()
        self._path: dict[int, PoseStamped] = {}
        """The path's messages, which are slow to make."""
        self._cloud = FusedCloud(_CLOUD_POINTS)
        self._pending: deque[_PendingKeyframe] = deque(maxlen=_PENDING_KEYFRAMES)

    def close(self) -> None:
        """End the depth's thread."""
        self.depth.close()

    def problems(self) -> list[str]:
        """What keeps an output from those who want it."""
        return [*self.tf.problems(), *filter(None, [self.depth.why_no_obstacles()])]

    def odometry(self, estimate: Estimate, stamp: int) -> None:
        """Publish the pose and the transforms."""
        self.base_odometry.follow(estimate)
        self._publishers.send(Output.ODOM, self.base_odometry.odometry(estimate, stamp))
        self.tf.publish(self.base_odometry, estimate, stamp)
        if self._publishers.is_wanted(Output.MAP_ODOM) and self.base_odometry.has_map_pose(estimate):
            self._publishers.send(Output.MAP_ODOM, self.base_odometry.map_odometry(estimate, stamp))

    def depth_and_maps(self, estimate: Estimate, depths: list[CameraDepth], stamp: int, camera_frame: str) -> None:
        """Publish the depth, the pictures, the path and the cloud."""
        self._stamps[estimate.number] = stamp
        if len(self._stamps) > _RECENT_FRAMES:
            self._stamps.popitem(last=False)
        self.depth.offer_frame(
            depths, outgoing.header(stamp, camera_frame), estimate.pose, self.base_odometry.base_from_camera
        )
        keyframe = estimate.keyframe
        if keyframe is not None and keyframe is not self._keyframe:
            self._add_keyframe(estimate, keyframe, self._stamps.get(keyframe.number, stamp))
        if keyframe is not None and keyframe.number in self._waypoints:
            self.depth.offer_keyframe(keyframe, outgoing.header(self._waypoints[keyframe.number].stamp, camera_frame))
        if self._pending and self._publishers.is_wanted(Output.CLOUD):
            self._extend_cloud()
        self._follow_places(estimate)
        if not self.base_odometry.has_map_pose(estimate):
            return
        if self._is_due(Output.PATH):
            self._send_path(stamp, estimate.map_pose)
        if self._cloud.poses and self._is_due(Output.CLOUD):
            head = outgoing.header(stamp, self._config.world_frame)
            self.depth.offer_cloud(self._cloud.snapshot(), self.base_odometry.upright_from_map.copy(), head)

    def _add_keyframe(self, estimate: Estimate, keyframe: Keyframe, stamp: int) -> None:
        self._keyframe = keyframe
        camera_pose = estimate.revised[keyframe.number]
        self._pending.append(_PendingKeyframe(keyframe, camera_pose))
        now_from_then = np.linalg.inv(estimate.pose) @ camera_pose
        self._waypoints[keyframe.number] = _Waypoint(
            stamp=stamp,
            before_loops=estimate.registered_pose @ now_from_then,
            pose=similarity(estimate.map_pose, estimate.map_scale) @ now_from_then,
        )
        if len(self._waypoints) > _PATH_KEYFRAMES:
            oldest, _ = self._waypoints.popitem(last=False)
            self._cloud.remove(oldest)

    def _extend_cloud(self) -> None:
        """Add a keyframe that the depth's thread has refined meanwhile."""
        for pending in self._pending:
            keyframe = pending.keyframe
            if keyframe.refinement.is_done:
                self._cloud.add(keyframe, pending.camera_pose, self._waypoints[keyframe.number].pose)
                self._pending.remove(pending)
                return

    def _follow_places(self, estimate: Estimate) -> None:
        """Move the path from the first of the places on."""
        known = {number: pose for number, pose in similarities_of_places(estimate).items() if number in self._waypoints}
        if not known:
            return
        first = min(estimate.places)
        numbers = [number for number in self._waypoints if number >= first]
        before_loops = np.array([self._waypoints[number].before_loops for number in numbers])
        poses = dict(zip(numbers, corrected(np.array(numbers), before_loops, known), strict=True))
        for number, pose in poses.items():
            self._waypoints[number] = self._waypoints[number]._replace(pose=pose)
            self._path.pop(number, None)
        self._cloud.move(poses)

    def _send_path(self, stamp: int, present_pose: np.ndarray) -> None:
        self._path = {
            number: self._path.get(number) or self._pose_stamped(waypoint.stamp, waypoint.pose)
            for number, waypoint in self._waypoints.items()
        }
        path = fill(Path(), {"header": outgoing.header(stamp, self._config.world_frame)})
        path.poses = [*self._path.values(), self._pose_stamped(stamp, present_pose)]
        self._publishers.publish(Output.PATH, path)

    def _pose_stamped(self, stamp: int, camera_pose: np.ndarray) -> Any:
        head = outgoing.header(stamp, self._config.world_frame)
        return fill(
            PoseStamped(), outgoing.pose_stamped(head, self.base_odometry.map_base_pose(rigid_part(camera_pose)))
        )

    def _is_due(self, topic: Output) -> bool:
        now = time.monotonic()
        if now - self._sent[topic] < _PERIODS[topic] or not self._publishers.is_wanted(topic):
            return False
        self._sent[topic] = now
        return True
