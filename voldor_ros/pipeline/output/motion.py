"""How the camera's pose and velocity are reported.

Inside, poses are those of the rectified view in the map's world. Outside, they are those of the camera itself in the
odometry frame, which stays put when the map starts anew, changes its scale or finds itself again after a gap.

The reported pose moves by the estimated steps. When the estimate of an earlier pose changes, it makes up for that over
the next steps, so that it never jumps. The twist is the reported step over its time: the two cannot disagree.
"""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.constant_velocity import UNKNOWN_VARIANCE
from voldor_ros.estimator.estimator import SHORT_GAP
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.geometry.base_plane import flattened
from voldor_ros.geometry.lie import (
    adjoint,
    invert,
    orthonormal,
    per_axis,
    rigid,
    se3_exp,
    se3_log,
    twist_lengths,
)
from voldor_ros.pipeline.per_frame.step_noise import shared_errors

LOST_VARIANCE = 9999.0  # So large that a filter downstream ignores the held pose.
_CATCH_UP = 0.15  # The fraction of a step by which the pose may make up for a correction. A standing robot's stays put.


class MotionReport(NamedTuple):
    """The camera's motion, as `Estimate` defines it."""

    pose: np.ndarray
    twist: np.ndarray
    covariance: np.ndarray
    twist_covariance: np.ndarray


class Step(NamedTuple):
    """From the last frame that had a pose to the present one."""

    last_from_new: UncertainPose
    elapsed: float
    staleness: np.ndarray
    """(6, 6) by which the twist may have wandered from its mean over the step."""
    scale: float = 1.0
    """Metres per map unit, as the filter has found since the last keyframe."""


class Motion:
    """Follows the estimated poses. Each frame ends with `report` or with `hold`."""

    def __init__(self) -> None:
        self.pose = np.eye(4)
        """world_from_view at the last tracked frame."""
        self.odom_from_world = np.eye(4)
        self._shown = np.eye(4)
        """odom_from_view, as last reported."""
        self._view_from_camera = np.eye(4)
        self._scene_depth = 1.0
        self._is_held = False
        """Whether a frame since the last tracked one has no pose."""
        self._has_arrived = False
        """Whether the present frame was tracked, or began a map."""
        self._has_reported = False
        self.camera_from_plane: np.ndarray | None = None
        """If set, the reported steps keep to this frame's x and y."""
        self._reported_plane: np.ndarray | None = None
        """view_from_plane at the last report. It differs from the present one if the camera moves on the base."""
        self.stop()

    def stop(self) -> None:
        """Forget the time."""
        self._stamp = -math.inf
        self._step: Step | None = None

    def set_view(self, view_from_camera: np.ndarray) -> None:
        """Change the rectification; the camera stays where it is."""
        old_from_new = self._view_from_camera @ invert(view_from_camera)
        self.pose = self.pose @ old_from_new
        self._shown = self._shown @ old_from_new
        self._view_from_camera = view_from_camera

    def set_pose(self, odom_from_camera: np.ndarray) -> None:
        """Move the odometry frame so that the camera has this pose."""
        self._shown = orthonormal(odom_from_camera @ invert(self._view_from_camera))
        self._anchor_to(self.pose)

    def reported(self, world_from_view: np.ndarray) -> np.ndarray:
        """odom_from_camera."""
        return self.odom_from_world @ world_from_view @ self._view_from_camera

    @property
    def lag(self) -> np.ndarray:
        """(4, 4) the camera's estimated pose in the frame of its reported one: what the next steps make up for."""
        return invert(self._shown @ self._view_from_camera) @ self.reported(self.pose)

    def move_to(self, pose: np.ndarray, stamp: float, step: Step | None) -> None:
        """Take in a frame's pose. Without a step, or after a long gap, the motion that led to it is left out."""
        follows_gap = math.isinf(self._stamp) or (self._is_held and stamp - self._stamp > SHORT_GAP)
        self._step = None if follows_gap else step
        if self._step is None:
            self._anchor_to(pose)
        self.pose = pose
        self._stamp = stamp
        self._is_held = False
        self._has_arrived = True

    def correct(self, pose: np.ndarray, scale_correction: float, scene_depth: float) -> None:
        """A keyframe has moved the last frame to this pose, and the world around it was rescaled by a factor."""
        self._scene_depth = scene_depth
        if scale_correction != 1.0:
            self._rescale(scale_correction, pose)
        self.pose = pose

    def undo_drift(self, rotation: np.ndarray) -> None:
        """The map has rotated (3, 3) against the odometry's frame, which the next steps make up for."""
        position = self.pose[:3, 3]
        self.odom_from_world = orthonormal(self.odom_from_world @ rigid(rotation.T, position - position @ rotation))

    def hold(self) -> MotionReport:
        """Take in a frame without a pose, and report it: the pose stays, and nothing is claimed of the motion."""
        if self._has_arrived:  # The way to a map that has begun at a guess is never made up for.
            self.odom_from_world[:3, 3] += (self._shown - self.odom_from_world @ self.pose)[:3, 3]
        self._is_held = not self._has_arrived  # If a map has begun at it, the step from it to the next is measured.
        self._has_arrived = False
        self._step = None
        return MotionReport(
            pose=self._shown @ self._view_from_camera,
            twist=np.zeros(6),
            covariance=np.eye(6) * LOST_VARIANCE,
            twist_covariance=np.eye(6) * LOST_VARIANCE,
        )

    def report(self, scale_sigma: float) -> MotionReport:
        """The motion at the frame that was just tracked. Lengths are uncertain by the fraction `scale_sigma`."""
        if self._step is None:
            twist = np.zeros(6)
            covariance = shared_errors(np.zeros(6), self._scene_depth)  # The first pose is the origin.
            if self._has_reported:  # In a gap, anything may have happened.
                covariance = np.diag(per_axis(self._scene_depth, 1.0) ** 2)
            twist_covariance = np.eye(6) * UNKNOWN_VARIANCE
        else:
            in_map, elapsed, staleness, scale = self._step
            measured, covariance = in_map.rescaled(scale)
            self.odom_from_world[:3, 3] += self._shown[:3, :3] @ (measured - in_map.mean)[:3, 3]
            made_up = self._catch_up(measured)
            step = measured @ se3_exp(made_up)
            if self.camera_from_plane is not None:
                step = self._keep_to_plane(step, self._view_from_camera @ self.camera_from_plane)
            self._shown = orthonormal(self._shown @ step)
            along = np.concatenate([measured[:3, :3].T @ measured[:3, 3], np.zeros(3)])
            covariance = covariance + np.outer(made_up, made_up) + scale_sigma**2 * np.outer(along, along)
            twist = se3_log(step) / elapsed
            twist_covariance = covariance / elapsed**2 + staleness
        self._step = None
        self._has_arrived = False
        self._has_reported = True
        if self.camera_from_plane is not None:
            self._reported_plane = self._view_from_camera @ self.camera_from_plane

        pose = self._shown @ self._view_from_camera
        to_camera = adjoint(invert(self._view_from_camera))
        to_odom = adjoint(rigid(pose[:3, :3])) @ to_camera
        return MotionReport(
            pose=pose,
            twist=to_camera @ twist,
            covariance=to_odom @ covariance @ to_odom.T,
            twist_covariance=to_camera @ twist_covariance @ to_camera.T,
        )

    def _catch_up(self, step: np.ndarray) -> np.ndarray:
        """The twist that takes the reported pose, after this step, towards the map's."""
        reached = self._shown @ step
        lag = se3_log(invert(reached) @ self.odom_from_world @ self.pose)
        length, angle = twist_lengths(se3_log(step))
        lag_length, lag_angle = twist_lengths(lag)
        allowed = _CATCH_UP * (angle + length / self._scene_depth) * per_axis(self._scene_depth, 1.0)
        return lag * np.minimum(1.0, allowed / (per_axis(lag_length, lag_angle) + 1e-15))

    def forget_plane(self) -> None:
        """The plane's frame was only assumed so far, so its change is no motion."""
        self._reported_plane = None

    def refine_plane(self, change: np.ndarray) -> None:
        """The plane's frame has proved to lie off by this much (4, 4), which is no motion either."""
        if self.camera_from_plane is not None:
            self.camera_from_plane = self.camera_from_plane @ change
        if self._reported_plane is not None:
            self._reported_plane = self._reported_plane @ change

    def _keep_to_plane(self, step: np.ndarray, view_from_plane: np.ndarray) -> np.ndarray:
        """The step without what leaves the plane. The map is moved by that, so that it is never made up for."""
        step = flattened(step, view_from_plane, self._reported_plane)
        reached = self._shown @ step
        lag = flattened(invert(reached) @ self.odom_from_world @ self.pose, view_from_plane)
        self.odom_from_world = orthonormal(reached @ lag @ invert(self.pose))
        return step

    def _rescale(self, scale_correction: float, pose: np.ndarray) -> None:
        """The present step is taken at the new scale. The path behind it stays as it was reported."""
        reached = self._shown
        if self._step is not None:
            self._step = self._step._replace(
                last_from_new=self._step.last_from_new.rescaled(scale_correction), scale=1.0
            )
            reached = self._shown @ self._step.last_from_new.mean
        if abs(math.log(scale_correction)) > _CATCH_UP:
            self.odom_from_world[:3, 3] += reached[:3, 3] - (self.odom_from_world @ pose)[:3, 3]

    def _anchor_to(self, pose: np.ndarray) -> None:
        """From now on, this pose in the map is the one that was last reported."""
        self.odom_from_world = orthonormal(self._shown @ invert(pose))
