"""The IMU's extrinsics before the estimator refines them: checked against vision, and corrected if grossly wrong."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.estimator.gating import chi_square_limit
from voldor_ros.estimator.initialization.imu_rotation import RotationFit, Upright, fit_rotation
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.geometry.lie import invert, to_roll_pitch_yaw
from voldor_ros.sensors.imu.model import ImuModel

_SPACING = 0.19  # Seconds between the poses that are compared, at least.
_LONGEST_SPACING = 0.6  # And at most.
_KEPT = 12.0  # Seconds of them.
_MIN_SAMPLES = 4
_EVIDENCE = 30.0  # Variances by which another rotation must explain the readings better,
_EXPLAINED = 0.5  # and the fraction of the present loss that it may leave.
_GROSS = math.radians(12)  # The estimator refines what is less.
_DIVERGED = math.radians(20)  # If it moves them further, they are grossly wrong, and it cannot be sure how.
_KNOWN = math.radians(8)  # The deviation with which it can take over.
_KNOWN_AT_RIGHT_ANGLES = math.radians(20)  # The same if it only has to choose among right angles.
_ASKEW = math.radians(3)  # By which an IMU at right angles to its camera misses them.
_RIGHT_ANGLES = Rotation.create_group("O")


class Correction(NamedTuple):
    """Of an IMU that is given wrongly."""

    signs: np.ndarray
    """(6,) by which its readings are to be multiplied."""
    rotation: np.ndarray
    """(3, 3) on the right of camera_from_imu."""

    def __str__(self) -> str:
        rotation = Rotation.from_matrix(self.rotation)
        parts = []
        if rotation.magnitude() > math.radians(1):
            x, y, z = rotation.as_rotvec() / rotation.magnitude() + 0.0
            angle = math.degrees(rotation.magnitude())
            parts.append(f"its mount is wrong by {angle:.0f} degrees about its own axis ({x:.2f}, {y:.2f}, {z:.2f})")
        return ", and ".join([*parts, *self._reversed()])

    def as_found(self) -> str:
        """In words, for an IMU that had no extrinsics."""
        roll, pitch, yaw = np.degrees(to_roll_pitch_yaw(self.rotation))
        angles = (
            f"its roll, pitch and yaw in the camera's optical frame are {roll:.0f}, {pitch:.0f} and {yaw:.0f} degrees"
        )
        return ", and ".join([angles, *self._reversed()])

    def _reversed(self) -> Iterator[str]:
        for name, signs in (("gyroscope", self.signs[:3]), ("accelerometer", self.signs[3:])):
            if axes := [axis for axis, sign in zip("xyz", signs, strict=True) if sign < 0]:
                yield f"its {name} has the wrong sign on {', '.join(axes)}"


class ImuExtrinsicsCheck:
    """Checks one guess at the extrinsics, until the motion has confirmed it about every axis."""

    def __init__(self, imu: ImuModel, is_given: bool) -> None:
        self._imu = imu
        self._is_given = is_given
        self._poses: deque[TrackedPose] = deque()
        self._are_sure: deque[bool] = deque()
        """Whether strong vision has seen all the way to each."""
        self._is_sure = False
        self.is_confirmed = False
        self.is_tilt_confirmed = False
        """Whether it is right about the horizontal axes, so that gravity's direction can be trusted."""
        self.are_axes_confirmed = False
        """Whether it is right about the vertical too, at least to well within a right angle."""
        self.is_refuted = not is_given
        self.was_known = False
        """Whether the motion has given or confirmed the rotation before. Then no vague fit refutes it."""
        self._has_diverged = False

    def mark_as_found(self) -> None:
        """The guess is itself a `Correction`, so the motion has already borne it out."""
        self.is_tilt_confirmed = self.are_axes_confirmed = self.was_known = True

    def follow(self, estimate: np.ndarray) -> None:
        """Take in the estimator's correction of the rotation (3,). It hears of an error where vision is weak, too."""
        if np.linalg.norm(estimate) > _DIVERGED:
            self._has_diverged = self.is_refuted = True
            self.is_confirmed = False

    def interrupt(self) -> None:
        """The poses so far say nothing of the next."""
        self._poses.clear()
        self._are_sure.clear()

    def correct(self, before: np.ndarray, after: np.ndarray, factor: float) -> None:
        """See `ImuInput.correct`."""
        if self._poses:
            old_from_world = invert(before)
            self._poses = deque(each.corrected(old_from_world, after, factor) for each in self._poses)

    def add(self, pose: TrackedPose, is_sure: bool) -> bool:
        """Take in a frame's pose. Whether there is enough that is new for `test`."""
        self._is_sure &= is_sure
        elapsed = pose.stamp - self._poses[-1].stamp if self._poses else math.inf
        if self.is_confirmed or 0 <= elapsed < _SPACING:
            return False
        if elapsed < 0:
            self.interrupt()
        self._poses.append(pose)
        self._are_sure.append(self._is_sure and elapsed < _LONGEST_SPACING)
        self._is_sure = is_sure
        while pose.stamp - self._poses[0].stamp > _KEPT:
            self._poses.popleft()
            self._are_sure.popleft()
        return self._are_sure[-1]

    def test(self, time_offset: float, scale: float | None, upright: Upright) -> Correction | None:
        """What the extrinsics lack, if they are wrong and the motion has shown how. See `fit_rotation`."""
        samples = self._imu.samples
        stamps = np.array([each.stamp for each in self._poses]) + time_offset
        has_travel = np.array(self._are_sure) & [each.has_position or scale == 0 for each in self._poses]
        is_sure = has_travel[1:-1] & has_travel[2:] & (stamps[:-2] >= samples.oldest) & (stamps[2:] <= samples.newest)
        if np.count_nonzero(is_sure) < _MIN_SAMPLES:
            return None
        fit = fit_rotation(self._imu, self._poses, is_sure, time_offset, scale, upright)
        rotation = Rotation.from_matrix(self._imu.rotation.T @ fit.body_from_imu)
        has_wrong_signs = (fit.signs < 0).any()
        is_off = has_wrong_signs or rotation.magnitude() > _GROSS
        is_known = (fit.tilt_sigma if scale == 0 else fit.sigma) < _KNOWN
        if self._has_diverged:
            is_wrong = (_explains_better(fit) if has_wrong_signs else is_off) or not is_known
        else:
            is_wrong = is_off and _explains_better(fit) and (is_known or not self.was_known)
        if self._is_given and not is_wrong:
            self.is_refuted = self._has_diverged = False
            is_near = fit.present_loss - fit.loss < _EVIDENCE or not is_off
            self.is_tilt_confirmed |= is_near and fit.tilt_sigma < _KNOWN
            self.are_axes_confirmed |= not is_off and fit.sigma < _KNOWN_AT_RIGHT_ANGLES
            self.is_confirmed = not is_off and fit.motion_sigma < _KNOWN
            if self.is_confirmed:
                self.was_known = True
                self.interrupt()
            return None
        self.is_refuted = True
        drawn = _drawn_to_right_angles(rotation, self._imu.rotation.T @ fit.information @ self._imu.rotation)
        if is_known:
            return Correction(fit.signs, (rotation if drawn is None else drawn).as_matrix())
        has_exchanged_axes = self._is_given and is_off and _explains_better(fit) and not has_wrong_signs
        if has_exchanged_axes and drawn is not None and fit.sigma < _KNOWN_AT_RIGHT_ANGLES:
            return Correction(fit.signs, drawn.as_matrix())
        return None


def _explains_better(fit: RotationFit) -> bool:
    return fit.present_loss - fit.loss > _EVIDENCE and fit.loss < _EXPLAINED * fit.present_loss


def _drawn_to_right_angles(rotation: Rotation, information: np.ndarray) -> Rotation | None:
    """Most such errors are of about right angles: the fit with that as a prior, or None if it lies far from them."""
    gaps = _RIGHT_ANGLES * rotation.inv()
    gap = gaps[int(gaps.magnitude().argmin())].as_rotvec()
    prior = np.eye(3) / _ASKEW**2
    step = np.linalg.solve(information + prior, prior @ gap)
    is_near = gap @ information @ step < chi_square_limit(3) and np.linalg.norm(gap) < _DIVERGED
    return Rotation.from_rotvec(step) * rotation if is_near else None
