"""A pose of the base on the floor of `map`, as a user gives it, made into the camera's in the map's own frame."""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.errors import SettingError
from voldor_ros.geometry.base_plane import planar_pose, with_planar
from voldor_ros.geometry.lie import adjoint, invert, rigid
from voldor_ros.mapping.places.query import InitialPose

_DEFAULT_SIGMAS = (0.5, 0.5, math.radians(15))  # Of x, y and yaw, as RViz sends them.
_LEAST_SIGMAS = (0.01, 0.01, math.radians(0.5))  # No one knows a pose better, and the graph needs a finite weight.
_OFF_FLOOR_SIGMAS = (0.1, 0.05, 0.05)  # Of the base's height, roll and pitch, which the user does not give.
_MAX_VALUE = 1e9  # Beyond, it is no place on Earth.


class PlanarPose(NamedTuple):
    """In ROS's `map`, which has z up."""

    x: float
    y: float
    yaw: float
    covariance: np.ndarray
    """(3, 3) of x, y and yaw."""

    @classmethod
    def checked(cls, x: float, y: float, yaw: float, covariance: np.ndarray | None = None) -> "PlanarPose":
        """A covariance that is missing or all zeros, as many programs leave it, is taken to be RViz's."""
        try:
            values = np.array([x, y, yaw], float)
            given = np.zeros((3, 3)) if covariance is None else np.array(covariance, float).reshape(3, 3)
        except (TypeError, ValueError) as error:
            raise SettingError(f"an initial pose is x, y and yaw, with a covariance (3, 3): {error}") from error
        if not ((np.abs(values) < _MAX_VALUE).all() and (np.abs(given) < _MAX_VALUE).all()):
            raise SettingError(f"an initial pose and its covariance must be finite, not {values} and {given.tolist()}")
        variances, axes = np.linalg.eigh((given + given.T) / 2 if given.any() else np.diag(np.square(_DEFAULT_SIGMAS)))
        given = (axes * np.abs(variances)) @ axes.T
        given += np.diag(np.maximum(np.square(_LEAST_SIGMAS) - given.diagonal(), 1e-9))
        return cls(float(x), float(y), float(yaw), given)

    def of_camera(self, upright_from_map: np.ndarray, camera_from_base: np.ndarray) -> InitialPose:
        """For a loaded map, and the camera's extrinsics."""
        map_from_base = planar_pose(self.x, self.y, self.yaw)
        covariance = with_planar(self.covariance, _OFF_FLOOR_SIGMAS)
        to_camera = adjoint(camera_from_base) @ adjoint(rigid(map_from_base[:3, :3].T))
        pose = invert(upright_from_map) @ map_from_base @ invert(camera_from_base)
        return InitialPose(pose, to_camera @ covariance @ to_camera.T)
