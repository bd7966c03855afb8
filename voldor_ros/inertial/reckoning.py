"""What the IMU and the wheels hand to the odometry."""

from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert, per_axis, rigid, scaled, se3_log, twist_lengths
from voldor_ros.geometry.placement import Doubt, PlacedBy, Placement

_CONTRADICTION = 36.0  # Variances between vision's step and the IMU's, beyond which one of them is wrong.
_STEP_SLACK = 0.03  # The share of the step by which the two may differ, as a standard deviation.
_SLACK = 0.002  # The same in scene depths and in radians, for a rolling shutter and uneven stamps: about a pixel.


class Reckoning(NamedTuple):
    """The step from the last frame to the present one, in the map's unit, without vision."""

    step: np.ndarray
    covariance: np.ndarray
    """(6, 6) of a twist in the view's frame."""
    by: PlacedBy

    @property
    def length(self) -> float:
        """Of the step."""
        return float(np.linalg.norm(self.step[:3, 3]))

    def from_pose(self, world_from_view: np.ndarray) -> Placement:
        """Where it leads from the last frame's pose."""
        return Placement(world_from_view @ self.step, self.covariance, self.by)

    def shows_motion(self, scene_depth: float) -> bool:
        """Whether a camera would see the step."""
        length, angle = twist_lengths(se3_log(self.step))
        return length / scene_depth + angle > _SLACK

    def witnessed(self, placement: Placement, last_pose: np.ndarray, scene_depth: float) -> Placement:
        """Vision's placement, in doubt if the IMU has reckoned another. Wheels are no witness, for they slip."""
        if self.by is not PlacedBy.IMU:
            return placement
        error = se3_log(invert(placement.world_from_camera) @ last_pose @ self.step)
        slack = _STEP_SLACK * per_axis(*twist_lengths(se3_log(self.step))) + _SLACK * per_axis(scene_depth, 1.0)
        expected = placement.covariance + self.covariance + np.diag(slack**2)
        if error @ np.linalg.solve(expected, error) < _CONTRADICTION:
            return placement
        return placement._replace(doubt=placement.doubt or Doubt.CONTRADICTED, rival=error)

    def completed(self, placement: Placement, last_pose: np.ndarray) -> Placement:
        """Vision's placement with the reckoned travel, if one camera without a depth has seen only the turn."""
        if placement.parallax > 0:
            return placement
        pose = rigid(placement.world_from_camera[:3, :3], (last_pose @ self.step)[:3, 3])
        return placement._replace(world_from_camera=pose, covariance=placement.covariance + self.covariance)

    def grown(self, growth: float) -> "Reckoning":
        """In a map that has grown by a factor."""
        stretch = per_axis(growth, 1.0)
        return Reckoning(scaled(self.step, growth), self.covariance * np.outer(stretch, stretch), self.by)


class MeasuredScale(NamedTuple):
    """How far the map is from metres."""

    growth: float
    """The factor by which it must grow."""
    sigma: float
    """The share by which that may be off."""
