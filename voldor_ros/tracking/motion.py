"""The camera's pose and velocity, and how they are reported.

Inside, poses are those of the rectified view in the map's world. Outside, they are those of the camera itself in the
odometry frame, which stays put when the map starts anew, changes its scale or finds itself again after a gap.

The reported pose moves by the measured steps. When a keyframe corrects the map, the pose makes up for that over the
next steps, so that it never jumps. The twist is the reported step over its time: the two cannot disagree.
"""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.base_plane import flattened
from voldor_ros.geometry.lie import (
    adjoint,
    invert,
    orthonormal,
    per_axis,
    rigid,
    scaled,
    se3_exp,
    se3_log,
    twist_lengths,
)
from voldor_ros.geometry.placement import Doubt, Placement
from voldor_ros.tracking.step_noise import StepNoise
from voldor_ros.tracking.twist_filter import UNKNOWN_VARIANCE, TwistFilter

LOST_VARIANCE = 9999.0  # So large that a filter downstream ignores the held pose.
_SHORT_GAP = 0.5  # Seconds of lost frames. Motion during a longer gap is left out, for it would come as a jump.
_CATCH_UP = 0.15  # The share of a step by which the pose may make up for a correction. A standing robot's stays put.
_MAX_LAG = 0.02  # Scene depths. A correction beyond this, and beyond a step, would falsify the speed for too long.
_ACCELERATION = 0.2  # Scene depths per second squared, that a doubtful step may claim.
_BORNE_OUT = 3  # Steps in a row that make a speed believed, however doubtful. A jump there and back takes two.
_THAW_SLACK = 0.1  # Scene depths. After frozen images, a longer step than the last speed allows by this is a jump.


class Reported(NamedTuple):
    """The camera's motion, as `Estimate` defines it."""

    pose: np.ndarray
    twist: np.ndarray
    covariance: np.ndarray
    twist_covariance: np.ndarray


class _Step(NamedTuple):
    """As measured, from the last placed frame to the present one."""

    last_from_new: np.ndarray
    covariance: np.ndarray
    elapsed: float


class Motion:
    """Follows the placed frames, and predicts the next. Each frame ends with `report` or with `hold`."""

    def __init__(self) -> None:
        self.pose = np.eye(4)
        """world_from_view at the last placed frame."""
        self.odom_from_world = np.eye(4)
        self._shown = np.eye(4)
        """odom_from_view, as last reported."""
        self._view_from_camera = np.eye(4)
        self._scene_depth = 1.0
        self._is_held = False
        """Whether a frame since the last placed one has no pose."""
        self._has_arrived = False
        """Whether the present frame was placed, or began a map."""
        self._has_reported = False
        self.camera_from_plane: np.ndarray | None = None
        """If set, the reported steps keep to this frame's x and y."""
        self._reported_plane: np.ndarray | None = None
        """view_from_plane at the last report. It differs from the present one if the camera moves on its mount."""
        self.stop()

    @property
    def twist(self) -> np.ndarray:
        """The view's smoothed velocity (6,)."""
        return self._filter.twist

    @property
    def pace(self) -> float:
        """About the radians per second at which the scene moves in the image."""
        linear, angular = twist_lengths(self.twist)
        return linear / self._scene_depth + angular

    @property
    def step_covariance(self) -> np.ndarray:
        """(6, 6) of the step to the frame that was just placed."""
        if self._step is None or self._step.covariance[0, 0] >= LOST_VARIANCE:
            return self._noise.without_step(self._scene_depth, follows_gap=False)
        return self._step.covariance

    def stop(self) -> None:
        """Forget the velocity and the time."""
        self._filter = TwistFilter()
        self._noise = StepNoise()
        self._stamp = -math.inf
        self._step: _Step | None = None
        self._speed = math.inf
        """Over the last step, as far as that was believed."""
        self._measured_speeds = np.zeros(_BORNE_OUT)
        """Over the last few steps, as they were measured."""
        self._was_doubtful = False

    def restamp(self, stamp: float) -> None:
        """The last frame's stamp lay too far ahead, and this is a better one. The velocity goes back to before it."""
        if stamp < self._stamp:
            self._stamp = stamp
            self._speed = math.inf
            self._filter.undo()

    def set_view(self, view_from_camera: np.ndarray) -> None:
        """Change the rectification; the camera stays where it is."""
        old_from_new = self._view_from_camera @ invert(view_from_camera)
        self.pose = self.pose @ old_from_new
        self._shown = self._shown @ old_from_new
        self._view_from_camera = view_from_camera

    def set_pose(self, odom_from_camera: np.ndarray) -> None:
        """Move the odometry frame so that the camera has this pose."""
        self._shown = orthonormal(odom_from_camera @ invert(self._view_from_camera))
        self._tie_to(self.pose)

    def reported(self, world_from_view: np.ndarray) -> np.ndarray:
        """odom_from_camera."""
        return self.odom_from_world @ world_from_view @ self._view_from_camera

    def predicted(self, stamp: float) -> np.ndarray:
        """world_from_view."""
        return self.pose if self._follows_long_gap(stamp) else self.pose @ self._filter.predict(stamp - self._stamp)

    def start_at(self, pose: np.ndarray, stamp: float) -> None:
        """A new map begins at this pose, which is the predicted one."""
        if self._follows_long_gap(stamp):
            self.stop()
        elif stamp > self._stamp:  # Else the LiDAR has just carried the pose to this very frame.
            step = invert(self.pose) @ pose
            self._step = _Step(step, np.eye(6) * LOST_VARIANCE, stamp - self._stamp)
        self._arrive(pose, stamp)

    def move_to(self, placement: Placement, stamp: float, reckoned_length: float = 0.0) -> None:
        """Take in a placed frame. An IMU or wheels may have reckoned the length of the step to it."""
        step = invert(self.pose) @ placement.world_from_camera
        elapsed = max(stamp - self._stamp, 1e-6)
        if self._follows_long_gap(stamp) or self._jumps_on_thawing(placement, step, elapsed):
            self._tie_to(placement.world_from_camera)
            self.stop()
        else:
            is_frozen = placement.doubt is Doubt.FROZEN
            believed = step if is_frozen else self._believed(step, elapsed, placement.doubt, reckoned_length)
            covariance = self._noise.covariance(placement, se3_log(step), self.twist, elapsed, self._scene_depth)
            self._step = _Step(believed, covariance, elapsed)
            self._filter.update(step, self._noise.of_fit, elapsed, self._scene_depth)
        self._arrive(placement.world_from_camera, stamp)

    def return_to(self, placement: Placement, reckoned: Placement, stamp: float) -> None:
        """Take in the first placed frame after reckoned ones. What they have strayed by is a correction, no step."""
        self.move_to(reckoned, stamp)
        self.pose = placement.world_from_camera

    def correct(self, before: np.ndarray, after: np.ndarray, growth: float, scene_depth: float) -> None:
        """A keyframe has moved from one pose to another, and the world around it has grown by a factor."""
        pose = orthonormal(after @ scaled(invert(before) @ self.pose, growth))
        self._scene_depth = scene_depth
        if growth != 1.0:
            self._rescale(growth, pose)
        self.pose = pose

    def hold(self) -> Reported:
        """Take in a frame that nothing placed, and report it: the pose stays, and nothing is claimed of the motion."""
        self._is_held = not self._has_arrived  # If a map has begun at it, the step from it to the next is measured.
        self._has_arrived = False
        self._step = None
        return Reported(
            pose=self._shown @ self._view_from_camera,
            twist=np.zeros(6),
            covariance=np.eye(6) * LOST_VARIANCE,
            twist_covariance=np.eye(6) * LOST_VARIANCE,
        )

    def report(self, scale_sigma: float) -> Reported:
        """The motion at the frame that was just placed. Lengths are uncertain by the share `scale_sigma`."""
        if self._step is None:
            twist = np.zeros(6)
            covariance = self._noise.without_step(self._scene_depth, follows_gap=self._has_reported)
            twist_covariance = np.eye(6) * UNKNOWN_VARIANCE
        else:
            measured, covariance, elapsed = self._step
            made_up = self._catch_up(measured)
            step = measured @ se3_exp(made_up)
            if self.camera_from_plane is not None:
                step = self._keep_to_plane(step, self._view_from_camera @ self.camera_from_plane)
            self._shown = orthonormal(self._shown @ step)
            along = np.concatenate([measured[:3, :3].T @ measured[:3, 3], np.zeros(3)])
            covariance = covariance + np.outer(made_up, made_up) + scale_sigma**2 * np.outer(along, along)
            twist = se3_log(step) / elapsed
            twist_covariance = covariance / elapsed**2 + self._filter.staleness
        self._step = None
        self._has_arrived = False
        self._has_reported = True
        if self.camera_from_plane is not None:
            self._reported_plane = self._view_from_camera @ self.camera_from_plane

        pose = self._shown @ self._view_from_camera
        to_camera = adjoint(invert(self._view_from_camera))
        to_odom = adjoint(rigid(pose[:3, :3])) @ to_camera
        return Reported(
            pose=pose,
            twist=to_camera @ twist,
            covariance=to_odom @ covariance @ to_odom.T,
            twist_covariance=to_camera @ twist_covariance @ to_camera.T,
        )

    def _believed(self, step: np.ndarray, elapsed: float, doubt: Doubt, reckoned_length: float) -> np.ndarray:
        """A step to or from a doubtful pose is no longer than is likely. The rest counts as a correction.

        The step to a new image holds the motion of all the repeated ones before it.
        """
        elapsed += self._noise.frozen_for
        length = float(np.linalg.norm(step[:3, 3]))
        self._measured_speeds = np.append(self._measured_speeds[1:], length / elapsed)
        if doubt is not Doubt.NONE or self._was_doubtful:
            speed = max(self._speed, self._measured_speeds.min())
            allowed = max(speed * elapsed, reckoned_length) + _ACCELERATION * self._scene_depth * elapsed**2
            step = scaled(step, min(1.0, allowed / (length + 1e-15)))
        self._speed = float(np.linalg.norm(step[:3, 3])) / elapsed
        self._was_doubtful = doubt is not Doubt.NONE
        return step

    def _catch_up(self, step: np.ndarray) -> np.ndarray:
        """The twist that takes the reported pose, after this step, towards the map's."""
        reached = self._shown @ step
        lag = se3_log(invert(reached) @ self.odom_from_world @ self.pose)
        length, angle = twist_lengths(se3_log(step))
        lag_length, lag_angle = twist_lengths(lag)
        if lag_length > max(length, _MAX_LAG * self._scene_depth):
            self.odom_from_world[:3, 3] += reached[:3, 3] - (self.odom_from_world @ self.pose)[:3, 3]
            lag[:3] = 0.0
        allowed = _CATCH_UP * per_axis(length, angle + length / self._scene_depth)
        return lag * np.minimum(1.0, allowed / (per_axis(lag_length, lag_angle) + 1e-15))

    def forget_plane(self) -> None:
        """The plane's frame was only assumed so far, so its change is no motion."""
        self._reported_plane = None

    def _keep_to_plane(self, step: np.ndarray, view_from_plane: np.ndarray) -> np.ndarray:
        """The step without what leaves the plane. The map is moved by that, so that it is never made up for."""
        step = flattened(step, view_from_plane, self._reported_plane)
        reached = self._shown @ step
        lag = flattened(invert(reached) @ self.odom_from_world @ self.pose, view_from_plane)
        self.odom_from_world = orthonormal(reached @ lag @ invert(self.pose))
        return step

    def _rescale(self, growth: float, pose: np.ndarray) -> None:
        """The present step is taken at the new scale. The path behind it stays as it was reported."""
        self._filter.rescale(growth)
        self._speed *= growth
        self._measured_speeds *= growth
        reached = self._shown
        if self._step is not None:
            stretch = per_axis(growth, 1.0)
            measured, covariance, elapsed = self._step
            self._step = _Step(scaled(measured, growth), covariance * np.outer(stretch, stretch), elapsed)
            reached = self._shown @ self._step.last_from_new
        if abs(math.log(growth)) > _CATCH_UP:
            self.odom_from_world[:3, 3] += reached[:3, 3] - (self.odom_from_world @ pose)[:3, 3]

    def _tie_to(self, pose: np.ndarray) -> None:
        """From now on, this pose in the map is the one that was last reported."""
        self.odom_from_world = orthonormal(self._shown @ invert(pose))

    def _arrive(self, pose: np.ndarray, stamp: float) -> None:
        self.pose = pose
        self._stamp = stamp
        self._is_held = False
        self._has_arrived = True

    def _follows_long_gap(self, stamp: float) -> bool:
        return math.isinf(self._stamp) or (self._is_held and stamp - self._stamp > _SHORT_GAP)

    def _jumps_on_thawing(self, placement: Placement, step: np.ndarray, elapsed: float) -> bool:
        """Whether frozen images have hidden a long gap. A simulated robot that merely sets off again makes no jump."""
        if placement.doubt is Doubt.FROZEN or self._noise.frozen_for <= _SHORT_GAP:
            return False
        allowed = self._noise.speed_before_freezing * elapsed + _THAW_SLACK * self._scene_depth
        return bool(np.linalg.norm(step[:3, 3]) > allowed)
