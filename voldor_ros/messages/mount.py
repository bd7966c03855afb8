"""From the camera's estimate to the robot's: the pose of its base in `odom`, by REP 103 and REP 105."""

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import LOST, Estimate
from voldor_ros.geometry.lie import adjoint, invert, rigid
from voldor_ros.messages import outgoing
from voldor_ros.messages.outgoing import Message

LOOKING_FORWARD = rigid(np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]]))
"""base_from_camera for a level camera at the base's origin."""


class Mount:
    """Where the camera sits on the base. `odom` is the base at the first frame."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.base_from_camera = LOOKING_FORWARD
        self.odom_from_world = LOOKING_FORWARD

    def move(self, base_from_camera: np.ndarray, world_from_camera: np.ndarray) -> None:
        """The mount has become known or has changed. The base stays where it is in `odom`."""
        odom_from_base = self.base_pose(world_from_camera)
        self.base_from_camera = base_from_camera
        self.place(odom_from_base, world_from_camera)

    def place(self, odom_from_base: np.ndarray, world_from_camera: np.ndarray) -> None:
        """Declare where the base is while the camera has this pose."""
        self.odom_from_world = odom_from_base @ self.base_from_camera @ invert(world_from_camera)

    def base_pose(self, world_from_camera: np.ndarray) -> np.ndarray:
        """odom_from_base, for one pose or many."""
        return self.odom_from_world @ world_from_camera @ invert(self.base_from_camera)

    def odometry(self, estimate: Estimate, stamp: int) -> Message:
        """The pose in `odom`, and the twist in the base's frame."""
        pose, to_base = self.base_pose(estimate.pose), adjoint(self.base_from_camera)
        to_odom = adjoint(rigid(pose[:3, :3])) @ to_base @ adjoint(rigid(estimate.pose[:3, :3].T))
        covariances = [estimate.covariance, estimate.twist_covariance]
        if estimate.state != LOST:
            covariances = [to_odom @ covariances[0] @ to_odom.T, to_base @ covariances[1] @ to_base.T]
        head = outgoing.header(stamp, self._config.odom_frame)
        symmetric = (0.5 * (each + each.T) for each in covariances)
        return outgoing.odometry(head, self._config.base_frame, pose, to_base @ estimate.twist, *symmetric)

    def map_odometry(self, estimate: Estimate, stamp: int) -> Message:
        """The same with the corrected pose in `map`."""
        pose, head = self.base_pose(estimate.map_pose), outgoing.header(stamp, self._config.map_frame)
        message = self.odometry(estimate, stamp)
        corrected = outgoing.odometry(head, self._config.base_frame, pose, np.zeros(6), np.eye(6), np.eye(6))
        return message | {"header": head, "pose": message["pose"] | {"pose": corrected["pose"]["pose"]}}

    def transforms(self, estimate: Estimate, stamp: int) -> Message:
        """`odom` to the base; and `map` to `odom` if a stage corrects the drift."""
        config, pose = self._config, self.base_pose(estimate.pose)
        links = [(config.odom_frame, config.base_frame, pose)]
        if config.corrects_drift:
            links.append((config.map_frame, config.odom_frame, self.base_pose(estimate.map_pose) @ invert(pose)))
        return outgoing.transforms(stamp, links)
