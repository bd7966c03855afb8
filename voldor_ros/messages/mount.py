"""From the camera's estimate to the robot's: the pose of its base in `odom`, by REP 103 and REP 105."""

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.geometry.lie import adjoint, invert, rigid
from voldor_ros.messages import outgoing
from voldor_ros.messages.outgoing import Message
from voldor_ros.messages.transforms import Link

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
        return self._odometry(estimate, outgoing.header(stamp, self._config.odom_frame), estimate.pose)

    def map_odometry(self, estimate: Estimate, stamp: int) -> Message:
        """The same with the corrected pose in `map`."""
        return self._odometry(estimate, outgoing.header(stamp, self._config.map_frame), estimate.map_pose)

    def transforms(self, estimate: Estimate, stamp: int) -> Message:
        """`odom` to the base; and `map` to `odom` if a stage corrects the drift."""
        config = self._config
        odom_from_base = self.base_pose(estimate.pose)
        links = [Link(config.odom_frame, config.base_frame, odom_from_base)]
        if config.corrects_drift:
            map_from_odom = self.base_pose(estimate.map_pose) @ invert(odom_from_base)
            links.append(Link(config.map_frame, config.odom_frame, map_from_odom))
        return outgoing.transforms(stamp, links)

    def _odometry(self, estimate: Estimate, head: Message, camera_pose: np.ndarray) -> Message:
        to_base = adjoint(self.base_from_camera)
        covariance = estimate.covariance
        twist_covariance = estimate.twist_covariance
        if estimate.state != TrackingState.LOST:  # The marks for "unknown" go out as they are.
            to_camera = adjoint(rigid(estimate.pose[:3, :3].T))
            to_odom = adjoint(rigid(self.base_pose(estimate.pose)[:3, :3])) @ to_base @ to_camera
            covariance = to_odom @ covariance @ to_odom.T
            twist_covariance = to_base @ twist_covariance @ to_base.T
        return outgoing.odometry(
            head,
            self._config.base_frame,
            pose=self.base_pose(camera_pose),
            covariance=_symmetric(covariance),
            twist=to_base @ estimate.twist,
            twist_covariance=_symmetric(twist_covariance),
        )


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return 0.5 * (matrix + matrix.T)
