"""The distances between a rig's cameras as a source of metric scale."""

import math
from collections.abc import Sequence

from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics

_APART = 0.02  # Metres between two cameras, from which they have a lever arm.
_TURN_WALK = 0.3  # Of the scale's logarithm, over a radian's turn in which at most one camera sees well.
_TURN_MEMORY = 0.3  # Radians of a turn in which two see well, over which that is forgotten.


class LeverArms:
    """They measure the scale only while two cameras see.

    One camera's lever arm stays tied to the scale all the same, since that keeps the map's size through a turn on the
    spot. But the window then only confirms the scale that it was given, and its deviation is too small.
    """

    def __init__(self, extra_cameras: Sequence[CameraExtrinsics]) -> None:
        self.exist = any(camera.distance > _APART for camera in extra_cameras)
        self.least_sigma = 0.0
        """Of the scale's logarithm: its drift since it was last measured. It is 0 while two cameras see."""
        self.turn_sigma = 0.0
        """The same from turns with weak vision. They renew each camera's landmarks, and the lever arms tell only the
        sum of the cameras' travels, not where the turn's axis lies. So one map can grow as the other shrinks."""
        self.refuted: set[int] = set()
        """The window's keyframes in which the ground has shown them to give a wrong scale."""

    def add_turn(self, angle: float, confidence: float) -> None:
        """Since the last keyframe. `confidence` is that of the camera which sees second best."""
        kept = self.turn_sigma**2 * math.exp(-angle * confidence**2 / _TURN_MEMORY)
        self.turn_sigma = math.sqrt(kept + angle * (_TURN_WALK * (1 - confidence)) ** 2)

    def add_keyframe(self, seeing: int, scale_walk: float, sigma_before: float) -> None:
        """So many cameras have a part in it, and no other sensor gives metres."""
        is_carried = self.exist and seeing < 2
        self.least_sigma = math.hypot(self.least_sigma or sigma_before, scale_walk) if is_carried else 0.0
