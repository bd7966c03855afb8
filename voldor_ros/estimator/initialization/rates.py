"""The gyroscope against the rotations that vision sees: the time offset, the bias, and whether the two agree at all."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.sensors.imu.model import ImuModel

MAX_OFFSET = 0.2  # Seconds from the guess, either way.
_OFFSETS = np.linspace(-MAX_OFFSET, MAX_OFFSET, 81)  # 5 ms apart.
_OFFSET_SIGMA = 0.07  # Seconds, before any rotation has observed it.
_EVIDENCE = 0.75  # Of one step, under a Cauchy loss: three axes, of which four neighbouring steps share the errors.
_MIN_FITTING = 0.6  # The fraction of the steps that must fit.
_MAX_BIAS = 0.15  # rad/s. The cheapest parts stay under it.
# Of the changes in the rotations. A rolling shutter leaves less; extrinsics 20 degrees off, more.
_MISFIT_FRACTION = 0.3
_MISFIT_SIGMAS = 3.0  # The misfit must also be this many times vision's own error.


class RateFit(NamedTuple):
    """The fit of the gyroscope with its present extrinsics."""

    time_offset: float
    offset_sigma: float
    bias: np.ndarray
    agrees: bool
    is_undecided: bool = False
    """Whether all that is amiss is a bias which vision is too weak to tell."""


class FreeFit(NamedTuple):
    """The gyroscope with any gain, any rotation and any signs."""

    gain: float
    """Its rotations over the camera's."""
    time_offset: float
    agrees: bool


class RotationPairs:
    """Each step's rotation by vision, and by the gyroscope for every time offset."""

    def __init__(self, imu: ImuModel, tracked: Sequence[TrackedPose], guessed_offset: float) -> None:
        stamps = np.array([each.stamp for each in tracked])
        rotations = np.array([each.world_from_view[:3, :3] for each in tracked])
        self._offsets = guessed_offset + _OFFSETS
        self._periods = np.diff(stamps)[:, None]
        self._visual = Rotation.from_matrix(rotations[:-1].transpose(0, 2, 1) @ rotations[1:]).as_rotvec()
        self._variances = np.array([np.trace(each.covariance[3:, 3:]) for each in tracked[1:]])

        start = stamps[0] + self._offsets[0]
        durations, values, _ = imu.samples.between(start, stamps[-1] + self._offsets[-1])
        times = np.append(0.0, np.cumsum(durations))
        angles = np.vstack([np.zeros(3), np.cumsum(imu.rotated(values)[:, :3] * durations[:, None], axis=0)])
        wanted = (stamps - start) + self._offsets[:, None]
        self._inertial = np.diff(np.stack([np.interp(wanted, times, axis) for axis in angles.T], axis=-1), axis=1)
        """(offsets, steps, 3)."""

    def fit(self) -> RateFit:
        """The offset is the mean of all by their likelihood, so it stays near the guess until the rates change."""
        differences = self._inertial - self._visual
        biases = self._usual_rate(differences)
        errors = ((differences - self._periods * biases[:, None]) ** 2).sum(axis=-1)
        usual = np.median(errors, axis=1).min() + np.median(self._variances)
        losses = _EVIDENCE * np.log1p(errors / (usual + self._variances)).sum(axis=1)
        losses += 0.5 * (_OFFSETS / _OFFSET_SIGMA) ** 2
        weights = np.exp(losses.min() - losses)
        weights /= weights.sum()
        offset = float(weights @ self._offsets)
        sigma = math.hypot(math.sqrt(weights @ (self._offsets - offset) ** 2), _OFFSETS[1] - _OFFSETS[0])
        best = int(losses.argmin())
        bias = biases[best]
        excess = float(np.abs(bias).max()) - _MAX_BIAS
        rate_sigma = float(np.median(np.sqrt(self._variances) / self._periods[:, 0]))
        fits = self._is_small(errors[best])
        is_undecided = fits and 0 <= excess < _MISFIT_SIGMAS * rate_sigma
        return RateFit(offset, sigma, bias, agrees=fits and excess < 0, is_undecided=is_undecided)

    def fit_freely(self) -> FreeFit:
        """For a gyroscope that does not agree as it is."""
        visual = self._varying(self._visual)
        inertial = self._varying(self._inertial)
        left, _, right = np.linalg.svd(visual.T @ inertial)
        rotated = inertial @ (left @ right).transpose(0, 2, 1)
        gains = (inertial**2).sum(axis=(1, 2)) / ((rotated * visual).sum(axis=(1, 2)) + 1e-20) + 1e-20
        errors = ((rotated / gains[:, None, None] - visual) ** 2).sum(axis=-1)
        best = int(np.median(errors, axis=1).argmin())
        has_rotated = np.median((visual**2).sum(axis=-1)) > _MISFIT_SIGMAS**2 * np.median(self._variances)
        agrees = bool(has_rotated) and self._is_small(errors[best])
        return FreeFit(float(gains[best]), float(self._offsets[best]), agrees)

    def _usual_rate(self, rotation_vectors: np.ndarray) -> np.ndarray:
        """Over the surer half of the steps. Weak vision can be off by a third for a whole turn."""
        is_sure = self._variances <= np.median(self._variances)
        return np.median((rotation_vectors / self._periods)[..., is_sure, :], axis=-2)

    def _varying(self, rotation_vectors: np.ndarray) -> np.ndarray:
        """Without their steady part, which a bias could explain."""
        return rotation_vectors - self._periods * (rotation_vectors.sum(axis=-2, keepdims=True) / self._periods.sum())

    def _is_small(self, squared_errors: np.ndarray) -> bool:
        signal = (self._varying(self._visual) ** 2).sum(axis=-1).mean()
        allowed = _MISFIT_FRACTION**2 * signal + _MISFIT_SIGMAS**2 * self._variances
        return bool(np.mean(squared_errors < allowed) > _MIN_FITTING)
