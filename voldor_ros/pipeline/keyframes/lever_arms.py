"""The distances between a rig's cameras as a source of metric scale, and what they cannot tell of it."""

import math
from collections.abc import Sequence

from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics
from voldor_ros.estimator.factors.ground_height import GroundHeight
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.landmarks.local_map import LocalMap
from voldor_ros.estimator.state import LOG_SCALE
from voldor_ros.estimator.window import SlidingWindow

GUESSED_SCALE = 1.0  # The deviation of the logarithm of a new map's scale. Lever arms need some scale at once.
_APART = 0.02  # Metres between two cameras, from which they have a lever arm.
_TURN_WALK = 0.3  # Of the scale's logarithm, over a radian's turn in which at most one camera sees well.
_TURN_MEMORY = 0.3  # Radians of a turn in which two see well, over which that is forgotten.


class LeverArms:
    """They measure the scale only while two cameras see.

    One camera's lever arm stays tied to the scale all the same, since that keeps the map's size through a turn on the
    spot. But the window then only confirms the scale that it was given, and its deviation is too small.
    """

    def __init__(
        self, window: SlidingWindow, extra_cameras: Sequence[CameraExtrinsics], local_maps: Sequence[LocalMap]
    ) -> None:
        self._window = window
        self._cameras = extra_cameras
        self._maps = local_maps
        self.exist = bool(local_maps) and any(camera.distance > _APART for camera in extra_cameras)
        self.least_sigma = 0.0
        """Of the scale's logarithm: its drift since it was last measured. It is 0 while two cameras see."""
        self.turn_sigma = 0.0
        """The same from turns with weak vision. They renew each camera's landmarks, and the lever arms tell only the
        sum of the cameras' travels, not where the turn's axis lies. So one map can grow as the other shrinks."""
        self._refuted_in: set[int] = set()
        """The window's keyframes in which the ground has shown them to give a wrong scale."""

    @property
    def are_refuted(self) -> bool:
        """Their lengths are then free, and say nothing of the true extrinsics."""
        return bool(self._refuted_in)

    @property
    def priors(self) -> list[Prior]:
        """On each extra camera's extrinsics."""
        return [camera.loose_prior if self.are_refuted else camera.prior for camera in self._cameras]

    def add_keyframe(self, scale_walk: float, sigma_before: float, *, is_vision_alone: bool, has_ground: bool) -> None:
        """The window has a new one. `is_vision_alone` says that no depth sensor, wheels or IMU give metres."""
        self._let_wander(scale_walk)
        self._refuted_in &= set(self._window.keyframes)
        self.hold_if_in_one_spot()
        if not (self.exist and is_vision_alone):
            self.least_sigma = self.turn_sigma = 0.0
            return
        present = [each for each in self._maps if self._window.newest.number in each.numbers]
        confidences = sorted([0.0, 0.0, *(each.keyframes[-1].confidence for each in present)])
        self._follow_turn(confidences[-2], scale_walk)
        if not has_ground:
            self._follow_drift(sum(each.is_newest_covisible() for each in present), scale_walk, sigma_before)

    def bound_drift(self, ground: GroundHeight) -> None:
        """By a measurement that has passed the gate. A vague one may lie far off, and bounds it no closer than that."""
        self.turn_sigma = min(self.turn_sigma, math.hypot(ground.sigma, ground.log_error(self._window.values)))

    def refute(self) -> None:
        """The ground has replaced their scale. They count again once the present keyframes have left."""
        if self.exist:
            self._refuted_in = set(self._window.keyframes)
            self._let_wander(0.0)

    def hold_if_in_one_spot(self) -> None:
        """Such cameras must not observe the scale: their least error would pass for a lever arm in a tiny world."""
        for local_map in () if self.exist else self._maps:
            local_map.held = {LOG_SCALE: self._window.values[LOG_SCALE]}

    def _let_wander(self, scale_walk: float) -> None:
        """What keyframes with refuted lever arms leave of the extrinsics is forgotten at once."""
        if walk := GUESSED_SCALE if self.are_refuted else scale_walk:
            for camera in self._cameras:
                self._window.let_wander(camera.key, camera.walks(walk))

    def _follow_turn(self, confidence: float, scale_walk: float) -> None:
        """With the confidence of the camera that sees second best. As far as that is missing, the scale also walks as
        one camera's does: before bare walls, the lever arms fit a tiny scene as well as the true one.
        """
        _, angle = self._window.last_motion()
        kept = self.turn_sigma**2 * math.exp(-angle * confidence**2 / _TURN_MEMORY)
        self.turn_sigma = math.sqrt(kept + (angle * _TURN_WALK**2 + scale_walk**2) * (1 - confidence) ** 2)

    def _follow_drift(self, seeing: int, scale_walk: float, sigma_before: float) -> None:
        """When two cameras see again, the scale is as vague as it has become."""
        window, drift = self._window, self.least_sigma
        if seeing < 2:
            self.least_sigma = math.hypot(drift or min(sigma_before, GUESSED_SCALE), scale_walk)
            return
        self.least_sigma = 0.0
        if drift > sigma_before:
            window.initialize([Prior.with_sigmas(LOG_SCALE, window.values[LOG_SCALE], min(drift, GUESSED_SCALE))])
