"""The poses that a user sends: `~/set_pose`, and with a loaded map `initialpose`."""

import logging
import math

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from voldor_ros.config import Config
from voldor_ros.errors import SettingError
from voldor_ros.geometry.base_plane import PLANAR_BLOCK
from voldor_ros.geometry.lie import to_roll_pitch_yaw
from voldor_ros.mapping.places.initial_pose import PlanarPose
from voldor_ros.messages.tf.transforms import pose_from
from voldor_ros.ros.odometry_thread import OdometryThread

_SET_POSE = "~/set_pose"
_INITIAL_POSE = "initialpose"
_HINT_SIGMAS = 3.0  # Standard deviations of a pose in a loaded map, within which the robot is sought.
_LEAST_HINT_SIGMA = 0.5  # Metres, as RViz sends. Many programs leave the covariance at zero.

logger = logging.getLogger(__name__)


class PoseInputs:
    """Subscribes to both, and hands each pose to the odometry's thread."""

    def __init__(self, node: Node, config: Config, odometry_thread: OdometryThread) -> None:
        self._config = config
        self._odometry_thread = odometry_thread
        self._names = {topic: node.resolve_topic_name(topic) for topic in (_SET_POSE, _INITIAL_POSE)}
        self._is_one_topic = bool(config.map.load) and self._names[_SET_POSE] == self._names[_INITIAL_POSE]
        node.create_subscription(PoseWithCovarianceStamped, _SET_POSE, self._set_pose, 1)
        if config.map.load and not self._is_one_topic:
            node.create_subscription(PoseWithCovarianceStamped, _INITIAL_POSE, self._initial_pose, 1)

    def _set_pose(self, message: PoseWithCovarianceStamped) -> None:
        config = self._config
        is_in_loaded_map = bool(config.map.load) and message.header.frame_id == config.map_frame
        if is_in_loaded_map and self._is_one_topic:
            self._initial_pose(message)
        elif (pose := self._checked(message, _SET_POSE, config.odom_frame, config.map_frame)) is None:
            return
        elif is_in_loaded_map:
            variances = [message.pose.covariance[index] for index in (0, 7)]  # Of x and y.
            radius = _HINT_SIGMAS * math.sqrt(max([_LEAST_HINT_SIGMA**2, *filter(math.isfinite, variances)]))
            self._odometry_thread.hint_pose(pose, radius)
            logger.info("the map is searched within %.1f of %s", radius, pose[:3, 3].round(3))
        else:
            self._odometry_thread.set_pose(pose)
            logger.info("the pose is set to %s", pose[:3, 3].round(3))

    def _initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        pose = self._checked(message, _INITIAL_POSE, self._config.map_frame)
        if pose is None:
            return
        covariance = np.reshape(message.pose.covariance, (6, 6))[PLANAR_BLOCK]
        values = pose[0, 3], pose[1, 3], to_roll_pitch_yaw(pose)[2]
        try:
            self._odometry_thread.set_initial_pose(PlanarPose.checked(*values, covariance))
        except SettingError as error:
            logger.warning("ignoring initialpose: %s", error)
        else:
            logger.info("the initial pose is x %.3f, y %.3f and yaw %.3f", *values)

    def _checked(self, message: PoseWithCovarianceStamped, topic: str, *frames: str) -> np.ndarray | None:
        """The message's pose, if it has one in any of the frames or names none."""
        position, orientation = message.pose.pose.position, message.pose.pose.orientation
        pose = pose_from(position, orientation)
        if pose is not None and message.header.frame_id in ("", *frames):
            return pose
        logger.warning(
            "ignoring %s: it needs a finite pose, with a quaternion, in %s (%s held %s and %s in '%s')",
            topic.removeprefix("~/"),
            frames[0],
            self._names[topic],
            (position.x, position.y, position.z),
            (orientation.x, orientation.y, orientation.z, orientation.w),
            message.header.frame_id,
        )
        return None
