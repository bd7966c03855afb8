"""From the camera's estimate to the robot's: the pose of its base in `odom`, by REP 103 and REP 105."""

import copy
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.geometry.base_plane import LOOKING_FORWARD, rotation_to_level
from voldor_ros.geometry.lie import adjoint, invert, orthonormal, per_axis, rigid, se3_exp, se3_log, so3_exp
from voldor_ros.mapping.places.query import MapInfo
from voldor_ros.messages import outgoing
from voldor_ros.messages.outgoing import Message
from voldor_ros.messages.tf.transforms import Link

_START = 0.3  # Seconds after the first frame, within which an IMU counts as there from the start.
_LEVELLING = 0.15  # rad/s.


class BaseOdometry:
    """Applies the camera's extrinsics. `odom` is the base at the first frame; with an IMU, it is level."""

    def __init__(self, config: Config, loaded: MapInfo | None = None) -> None:
        self._config = config
        self._loaded = loaded
        self.given = LOOKING_FORWARD
        """base_from_camera as tf has it."""
        self._base_from_given = np.eye(4)
        """The inverse of `Estimate.base_correction`."""
        self.odom_from_world = LOOKING_FORWARD
        self._anchor = np.eye(3)
        """The base's rotation in `odom` when it was last declared, which no later correction changes."""
        self._last_pose = np.eye(4)
        self._joint_twist = np.zeros(6)
        """The camera's twist on the base, in its own frame."""
        self._joints_stamp: float | None = None
        self._age = 0.0
        """Seconds since the first frame."""
        self._last_stamp: float | None = None

    @property
    def base_from_camera(self) -> np.ndarray:
        """(4, 4) as the motion has refined it."""
        return self._base_from_given @ self.given

    @property
    def upright_from_map(self) -> np.ndarray:
        """From the frame of `Estimate.map_pose` to `map`. A loaded map has its own, which nothing moves."""
        return self._loaded.upright_from_map if self._loaded else self.odom_from_world

    def has_map_pose(self, estimate: Estimate) -> bool:
        """Whether anything may be said in `map`."""
        return self._loaded is None or estimate.localised

    def follow(self, estimate: Estimate) -> None:
        """Take in a frame's estimate, before anything is made of it."""
        self._refine(invert(estimate.base_correction))
        self._level(estimate)
        self._last_pose = estimate.pose

    def _refine(self, base_from_given: np.ndarray) -> None:
        """Apply refined extrinsics. The base keeps its position, and rotates as if they had always been these."""
        if np.array_equal(base_from_given, self._base_from_given):
            return
        base = self.base_pose(self._last_pose)
        change = self._base_from_given[:3, :3] @ base_from_given[:3, :3].T
        self._base_from_given = base_from_given
        if not self._config.planar:
            base[:3, :3] = self._anchor @ change.T @ self._anchor.T @ base[:3, :3] @ change
        self._anchor_to(orthonormal(base), self._last_pose)

    def _level(self, estimate: Estimate) -> None:
        """Rotate `odom` about the base towards gravity: at once at the start, and later too slowly to be a jump."""
        elapsed = 0.0 if self._last_stamp is None else min(abs(estimate.stamp - self._last_stamp), _START)
        self._last_stamp = estimate.stamp
        self._age += elapsed
        if estimate.gravity is None or self._config.planar or estimate.state == TrackingState.LOST:
            return
        rotation_vector = rotation_to_level(self.odom_from_world[:3, :3] @ estimate.gravity)
        angle = float(np.linalg.norm(rotation_vector))
        if self._age >= _START and angle > _LEVELLING * elapsed:
            rotation_vector *= _LEVELLING * elapsed / angle
        base = self.base_pose(estimate.pose)
        self._anchor_to(rigid(so3_exp(rotation_vector) @ base[:3, :3], base[:3, 3]), estimate.pose)

    def move(self, base_from_camera: np.ndarray, world_from_camera: np.ndarray) -> None:
        """The extrinsics have become known or have changed. The base stays where it is in `odom`."""
        odom_from_base = self.base_pose(world_from_camera)
        self.given = base_from_camera
        self._joint_twist = np.zeros(6)
        self._joints_stamp = None
        self.set_pose(odom_from_base, world_from_camera)

    def stand_on_floor(self, base_height: float, world_from_camera: np.ndarray) -> None:
        """Raise the base to so far above `odom`. A costmap takes that frame's plane for the floor."""
        odom_from_base = self.base_pose(world_from_camera)
        odom_from_base[2, 3] = base_height
        self._anchor_to(odom_from_base, world_from_camera)

    def follow_joints(self, base_from_camera: np.ndarray, estimate: Estimate) -> None:
        """Take the camera's present pose on the base. Its motion there is part of the estimate's step, unless lost."""
        if estimate.state == TrackingState.LOST:
            self.move(base_from_camera, estimate.pose)
        elif self._joints_stamp is not None and estimate.stamp > self._joints_stamp:
            step = invert(self.given) @ base_from_camera
            self._joint_twist = se3_log(step) / (estimate.stamp - self._joints_stamp)
        self.given = base_from_camera
        self._joints_stamp = estimate.stamp

    def extrapolated_to(self, stamp: float) -> "BaseOdometry":
        """A copy for a time a little after the last frame's."""
        later = copy.copy(self)
        if self._joints_stamp is not None:
            later.given = self.given @ se3_exp(self._joint_twist * (stamp - self._joints_stamp))
        return later

    def set_pose(self, odom_from_base: np.ndarray, world_from_camera: np.ndarray) -> None:
        """Declare where the base is while the camera has this pose."""
        self._anchor = odom_from_base[:3, :3]
        self._anchor_to(odom_from_base, world_from_camera)

    def _anchor_to(self, odom_from_base: np.ndarray, world_from_camera: np.ndarray) -> None:
        self.odom_from_world = odom_from_base @ self.base_from_camera @ invert(world_from_camera)

    def base_pose(self, world_from_camera: np.ndarray) -> np.ndarray:
        """odom_from_base, for one pose or many."""
        return self.odom_from_world @ world_from_camera @ invert(self.base_from_camera)

    def map_base_pose(self, map_pose: np.ndarray) -> np.ndarray:
        """map_from_base, from one corrected pose of the camera or many."""
        return self.upright_from_map @ map_pose @ invert(self.base_from_camera)

    def odometry(self, estimate: Estimate, stamp: int) -> Message:
        """The pose in `odom`, and the twist in the base's frame."""
        head = outgoing.header(stamp, self._config.odom_frame)
        return self._odometry(estimate, head, self.base_pose(estimate.pose), estimate.pose, self.odom_from_world)

    def map_odometry(self, estimate: Estimate, stamp: int) -> Message:
        """The corrected pose in `map`, and the twist at that map's scale.

        In a loaded map, the covariance is the pose's.
        """
        if estimate.state != TrackingState.LOST:
            units = per_axis(estimate.map_scale, 1.0)
            squares = np.outer(units, units)
            estimate = replace(
                estimate,
                twist=estimate.twist * units,
                covariance=estimate.covariance * squares
                if estimate.map_covariance is None
                else estimate.map_covariance,
                twist_covariance=estimate.twist_covariance * squares,
            )
        head = outgoing.header(stamp, self._config.map_frame)
        axes = (
            (estimate.map_pose, self.upright_from_map) if estimate.localised else (estimate.pose, self.odom_from_world)
        )
        return self._odometry(estimate, head, self.map_base_pose(estimate.map_pose), *axes)

    def transform(self, estimate: Estimate, stamp: int, root: Link | None = None) -> Message:
        """`odom` to the base, or to the parent in `root`."""
        link = Link(self._config.odom_frame, self._config.base_frame, self.base_pose(estimate.pose))
        if root is not None:
            link = Link(link.parent, root.parent, link.parent_from_child @ invert(root.parent_from_child))
        return outgoing.transforms(stamp, [link])

    def base_twist(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The twist (6,) in the base's frame, and its covariance. The marks for "unknown" stay as they are."""
        to_base = adjoint(self.base_from_camera)
        covariance = estimate.twist_covariance
        if estimate.state != TrackingState.LOST:
            covariance = to_base @ covariance @ to_base.T
        return to_base @ (estimate.twist - self._joint_twist), covariance

    def _odometry(
        self,
        estimate: Estimate,
        head: Message,
        base_pose: np.ndarray,
        world_from_camera: np.ndarray,
        upright_from_world: np.ndarray,
    ) -> Message:
        """The estimate's covariance is along the axes of that world."""
        to_base = adjoint(self.base_from_camera)
        covariance = estimate.covariance
        twist, twist_covariance = self.base_twist(estimate)
        if estimate.state != TrackingState.LOST:
            to_camera = adjoint(rigid(world_from_camera[:3, :3].T))
            upright_from_base = upright_from_world @ world_from_camera @ invert(self.base_from_camera)
            to_upright = adjoint(rigid(upright_from_base[:3, :3])) @ to_base @ to_camera
            covariance = to_upright @ covariance @ to_upright.T
        return outgoing.odometry(
            head,
            self._config.base_frame,
            pose=base_pose,
            covariance=_symmetric(covariance),
            twist=twist,
            twist_covariance=_symmetric(twist_covariance),
        )


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return 0.5 * (matrix + matrix.T)
