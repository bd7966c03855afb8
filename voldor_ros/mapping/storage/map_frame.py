"""Where a map's frame, which is a camera's, lies in ROS's `map`, for a map that is made without the node."""

import numpy as np

from voldor_ros.estimate import Estimate
from voldor_ros.geometry.base_plane import LOOKING_FORWARD, rotation_to_level
from voldor_ros.geometry.lie import invert, rigid, so3_exp


class MapFrame:
    """Follows ROS's `map` as the node would have it: the base at the first frame, level if an IMU tells how."""

    def __init__(self, is_planar: bool) -> None:
        self._is_planar = is_planar
        self._base_from_map = LOOKING_FORWARD
        self._down: np.ndarray | None = None
        """In the map's frame."""

    def set_first_extrinsics(self, camera_from_base: np.ndarray) -> None:
        """Until then, the camera is taken to look straight ahead."""
        self._base_from_map = invert(camera_from_base)

    def add(self, estimate: Estimate) -> None:
        """Take in a corrected estimate."""
        if estimate.gravity is not None and not self._is_planar:
            self._down = estimate.map_pose[:3, :3] @ estimate.pose[:3, :3].T @ estimate.gravity

    def from_map(self) -> np.ndarray:
        """upright_from_map."""
        if self._down is None:
            return self._base_from_map
        return rigid(so3_exp(rotation_to_level(self._base_from_map[:3, :3] @ self._down))) @ self._base_from_map
