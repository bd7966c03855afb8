"""The wheels' travel over vision's on a short stretch, from which the scale or their gain starts."""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import so3_log

_MIN_TRAVEL = 0.03  # Scene depths of travel, over which vision's length is good to a few per cent.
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
        self._visual = np.eye(4)
        self._of_wheels = np.eye(4)
        self.is_strong = True
        """Whether vision has been so at every step."""

    def add(self, visual: np.ndarray, of_wheels: np.ndarray, is_strong: bool) -> None:
        """Take in a step of the body by vision, and of the base by the wheels."""
        self._visual = self._visual @ visual
        self._of_wheels = self._of_wheels @ of_wheels
        self.is_strong &= is_strong

    def is_long_enough(self, scene_depth: float) -> bool:
        """Whether `compare` may be called."""
        return bool(np.linalg.norm(self._visual[:3, 3]) > _MIN_TRAVEL * scene_depth)

    def compare(self, body_from_base: np.ndarray) -> Comparison | None:
        """None if the robot has mostly turned on the spot, which says little of the wheels' radius."""
        to_body = self._first_extrinsics[:3, :3]
        rotation, visual = self._visual[:3, :3], self._visual[:3, 3]
        of_wheels = to_body @ self._of_wheels[:3, 3]
        lever_motion = self._first_extrinsics[:3, 3] - rotation @ body_from_base[:3, 3]
        if np.linalg.norm(lever_motion) >= 0.5 * np.linalg.norm(of_wheels):
            return None
        expected = of_wheels + lever_motion
        expected_length, visual_length = np.linalg.norm([expected, visual], axis=1)
        visual_yaw = so3_log(to_body.T @ rotation @ body_from_base[:3, :3])[2]
        rotates_alike = abs(so3_log(self._of_wheels[:3, :3])[2] - visual_yaw) < _ROTATION_SLACK + abs(visual_yaw)
        is_aligned = visual @ expected > math.cos(_MAX_ANGLE) * visual_length * expected_length
        return Comparison(math.log(expected_length / visual_length), bool(is_aligned and rotates_alike))
