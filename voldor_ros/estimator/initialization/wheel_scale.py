"""The wheels' travel over vision's on a short stretch, from which the scale or their gain starts."""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import so3_log

_STRETCH = 0.03  # Scene depths of travel, over which vision's length is good to a few per cent.
_MAX_ANGLE = math.radians(35)  # Between the two directions of travel. Guessed extrinsics are off by less.
_ROTATION_SLACK = 0.15  # Radians by which the two rotations may differ, beside the whole of vision's.


class Comparison(NamedTuple):
    """The wheels' motion beside vision's, over one stretch."""

    log_ratio: float
    """Of the wheels' length to that in the map."""
    has_same_shape: bool
    """Whether both agree on the direction and on the rotation."""


class WheelScaleInitializer:
    """Gathers one stretch of motion, which begins where the camera has these extrinsics."""

    def __init__(self, body_from_base: np.ndarray) -> None:
        self._first_extrinsics = body_from_base
        self._seen = np.eye(4)
        self._rolled = np.eye(4)
        self.is_strong = True
        """Whether vision has been so at every step."""

    def add(self, seen: np.ndarray, rolled: np.ndarray, is_strong: bool) -> None:
        """Take in a step of the body by vision, and of the base by the wheels."""
        self._seen = self._seen @ seen
        self._rolled = self._rolled @ rolled
        self.is_strong &= is_strong

    def is_long_enough(self, scene_depth: float) -> bool:
        """Whether `compare` may be called."""
        return bool(np.linalg.norm(self._seen[:3, 3]) > _STRETCH * scene_depth)

    def compare(self, body_from_base: np.ndarray) -> Comparison | None:
        """None if the robot has mostly turned on the spot, which says little of the wheels' radius."""
        to_body = self._first_extrinsics[:3, :3]
        rotation, seen = self._seen[:3, :3], self._seen[:3, 3]
        rolled = to_body @ self._rolled[:3, 3]
        swing = self._first_extrinsics[:3, 3] - rotation @ body_from_base[:3, 3]
        if np.linalg.norm(swing) >= 0.5 * np.linalg.norm(rolled):
            return None
        felt = rolled + swing
        felt_length, seen_length = np.linalg.norm([felt, seen], axis=1)
        seen_yaw = so3_log(to_body.T @ rotation @ body_from_base[:3, :3])[2]
        rotates_alike = abs(so3_log(self._rolled[:3, :3])[2] - seen_yaw) < _ROTATION_SLACK + abs(seen_yaw)
        is_aligned = seen @ felt > math.cos(_MAX_ANGLE) * seen_length * felt_length
        return Comparison(math.log(felt_length / seen_length), bool(is_aligned and rotates_alike))
