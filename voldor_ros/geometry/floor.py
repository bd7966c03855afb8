"""The floor's plane, as one view sees it."""

from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import rigid

_THICKNESS = 0.15  # Of the camera's height. A point of the floor itself may seem so far under it.
_SLOPE = 0.015  # And so much further for each unit of its depth: the robot rocks, and floors are not flat.


class Floor(NamedTuple):
    """In the rectified view's frame, and at the scale of its depth."""

    plane: np.ndarray
    """(4,) a point's height is this times (x, y, z, 1)."""
    is_driven_on: bool
    """Whether the robot is known to drive on it. A drone or a hand-held camera may well see things lower down."""

    @property
    def camera_height(self) -> float:
        """The view's own height above it."""
        return float(self.plane[3])

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Of points (..., 3); NaN for those that are not finite."""
        with np.errstate(invalid="ignore"):
            return points @ self.plane[:3] + self.plane[3]

    def are_reflections(self, points: np.ndarray) -> np.ndarray:
        """Which points (..., 3) lie under it. A glossy floor mirrors things to there."""
        tolerance = np.hypot(_THICKNESS * self.camera_height, _SLOPE * points[..., 2])
        return self.is_driven_on & (self.heights(points) < -tolerance)

    def view_from_floor(self) -> np.ndarray:
        """The frame on the floor under the camera, with z up and x along the view's heading."""
        up = self.plane[:3]
        left = np.cross(up, (0.0, 0.0, 1.0) if abs(up[2]) < abs(up[:2]).max() else (0.0, -1.0, 0.0))
        left /= np.linalg.norm(left)
        return rigid(np.column_stack([np.cross(left, up), left, up]), -self.camera_height * up)

    def seen_from(self, view_from_other: np.ndarray) -> "Floor":
        """The same floor in another view's frame."""
        return self._replace(plane=self.plane @ view_from_other)

    def scaled(self, factor: float) -> "Floor":
        """The same in a world that is `factor` times as large."""
        return self._replace(plane=self.plane * (1.0, 1.0, 1.0, factor))
