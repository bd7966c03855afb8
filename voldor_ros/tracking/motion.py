"""The camera's pose and velocity, and how they are reported.

Inside, poses are those of the rectified view in the map's world. Outside, they are those of the camera itself in the
odometry frame, which stays put when the map starts anew or finds itself again after a gap.
"""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import adjoint, invert, orthonormal, per_axis, rigid, scaled, se3_log, twist_lengths
from voldor_ros.geometry.placement import Placement
from voldor_ros.tracking.twist_filter import TwistFilter

LOST_VARIANCE = 9999.0  # So large that a filter downstream ignores the held pose.
_SHORT_GAP = 0.5  # Seconds of lost frames. Motion during a longer gap is left out, for it would come as a jump.

# The fit's own covariance knows nothing of errors that all points share, such as those of the calibration, the shutter
# and the stamps. These constants are set against the true frame-to-frame errors of real recordings.
_INFLATION = 4.0  # Of the fit's covariance.
_SKEW = 0.013  # Seconds. A shutter's roll and a stamp's error turn each change of velocity into a false step.
_SKEW_MEMORY = 0.7  # The share of that which lasts from one frame to the next.
_STEP_SHARES = per_axis(0.012, 0.01)  # Of the step's length, and of its angle.
_FLOORS = per_axis(1.5e-4, 2e-4)  # In scene depths, and in radians.


class Reported(NamedTuple):
    """The camera's motion, as `Estimate` defines it."""

    pose: np.ndarray
    twist: np.ndarray
    covariance: np.ndarray
    twist_covariance: np.ndarray


def _lengths(twist: np.ndarray) -> np.ndarray:
    """The translation's length three times, then the rotation's."""
    linear, angular = twist_lengths(twist)
    return per_axis(linear, angular)


class Motion:
    """Follows the placed frames, and predicts the next."""

    def __init__(self) -> None:
        self.pose = np.eye(4)
        """world_from_view at the last placed frame."""
        self.odom_from_world = np.eye(4)
        self._view_from_camera = np.eye(4)
        self._scene_depth = 1.0
        self._is_held = False
        self.stop()

    @property
    def twist(self) -> np.ndarray:
        """The view's velocity (6,)."""
        return self._filter.twist

    def stop(self) -> None:
        """Forget the velocity and the time."""
        self._filter = TwistFilter()
        self._stamp = -math.inf
        self._jolt = np.zeros(6)
        self._covariance = np.diag((_FLOORS * per_axis(self._scene_depth, 1.0)) ** 2)

    def set_view(self, view_from_camera: np.ndarray) -> None:
        """Change the rectification; the camera stays where it is."""
        self.pose = self.pose @ self._view_from_camera @ invert(view_from_camera)
        self._view_from_camera = view_from_camera

    def set_pose(self, odom_from_camera: np.ndarray) -> None:
        """Move the odometry frame so that the camera has this pose."""
        self.odom_from_world = orthonormal(odom_from_camera @ invert(self.pose @ self._view_from_camera))

    def reported(self, world_from_view: np.ndarray) -> np.ndarray:
        """odom_from_camera."""
        return self.odom_from_world @ world_from_view @ self._view_from_camera

    def predicted_step(self, stamp: float) -> np.ndarray:
        """last_from_new."""
        return np.eye(4) if self._follows_long_gap(stamp) else self._filter.predict(stamp - self._stamp)

    def predicted(self, stamp: float) -> np.ndarray:
        """world_from_view."""
        return self.pose @ self.predicted_step(stamp)

    def start_at(self, pose: np.ndarray, stamp: float) -> None:
        """A new map begins at this pose."""
        if self._follows_long_gap(stamp):
            self.stop()
        self._arrive(pose, stamp)

    def move_to(self, placement: Placement, stamp: float) -> None:
        """Take in a placed frame."""
        if self._follows_long_gap(stamp):
            self.odom_from_world = orthonormal(self.odom_from_world @ self.pose @ invert(placement.world_from_camera))
            self.stop()
        else:
            step = invert(self.pose) @ placement.world_from_camera
            elapsed = max(stamp - self._stamp, 1e-6)
            units = per_axis(self._scene_depth, 1.0)
            change = _lengths(se3_log(step) - self.twist * elapsed) / units * min(1.0, _SKEW / elapsed)
            self._jolt = _SKEW_MEMORY * self._jolt + (1.0 - _SKEW_MEMORY) * change**2
            shared = (_STEP_SHARES * _lengths(se3_log(step))) ** 2 + (_FLOORS**2 + self._jolt) * units**2
            self._covariance = _INFLATION * placement.covariance + np.diag(shared)
            self._filter.update(step, self._covariance, elapsed, self._scene_depth)
        self._arrive(placement.world_from_camera, stamp)

    def correct(self, before: np.ndarray, after: np.ndarray, growth: float, scene_depth: float) -> None:
        """A keyframe has moved from one pose to another, and the world around it has grown by a factor."""
        self.pose = orthonormal(after @ scaled(invert(before) @ self.pose, growth))
        stretch = per_axis(growth, 1.0)
        self._covariance = self._covariance * np.outer(stretch, stretch)
        self._scene_depth = scene_depth
        self._filter.rescale(growth)

    def hold(self) -> Reported:
        """Take in a frame that nothing placed, and report it: the pose stays, and nothing is claimed of the motion."""
        self._is_held = True
        return Reported(
            pose=self.reported(self.pose),
            twist=np.zeros(6),
            covariance=np.eye(6) * LOST_VARIANCE,
            twist_covariance=np.eye(6) * LOST_VARIANCE,
        )

    def report(self) -> Reported:
        """The motion at the last placed frame."""
        pose = self.reported(self.pose)
        to_camera = adjoint(invert(self._view_from_camera))
        to_odom = adjoint(rigid(pose[:3, :3])) @ to_camera
        return Reported(
            pose=pose,
            twist=to_camera @ self.twist,
            covariance=to_odom @ self._covariance @ to_odom.T,
            twist_covariance=to_camera @ self._filter.covariance @ to_camera.T,
        )

    def _arrive(self, pose: np.ndarray, stamp: float) -> None:
        self.pose = pose
        self._stamp = stamp
        self._is_held = False

    def _follows_long_gap(self, stamp: float) -> bool:
        return math.isinf(self._stamp) or (self._is_held and stamp - self._stamp > _SHORT_GAP)
