"""The IMU's rotation against the camera, and the signs of its axes, without any guess at them.

The gyroscope's rates must match vision's, and the changes of the acceleration those of vision's path. A ground robot
turns about one axis only, so the rotation about that one comes from the accelerations alone. Each pattern of signs is
a hypothesis with a rotation of its own.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.estimator.initialization.wahba import best_rotation, rotation_information
from voldor_ros.sensors.imu.model import ImuModel

_RATE_NOISE = (0.02, 0.1)  # rad/s, and the fraction of a rate that its stamp and its gain leave open.
_FORCE_NOISE = (0.08, 0.25)  # The same in m/s².
_LEVER_SIGMA = 0.1  # Metres by which the IMU may lie elsewhere, so that a turn swings it otherwise.
_SWINGING = 0.3  # rad/s². All samples with more share the error of the lever arm, so together they count as one.
_UP_SIGMA = 0.1  # Radians by which a wheeled robot's floor slopes.
_LOSS_WIDTH = 9.0  # Variances at which a sample's weight has halved.
_ROUNDS = 3  # Gravity, the scale and the robust weights each follow from the last round's rotation.
_ODD_SIGNS = 8.0  # -2 log of the odds for each sensor whose axes have other signs than a rotation would give them.
_UPSIDE_DOWN = 10.0  # The same for a base that stands on its side or its head.

# Of the six channels. The first is that of a sound driver. A rotation does the rest of the accelerometer's.
_SIGNS = np.array([(*rates, *[force] * 3) for force in (1, -1) for rates in itertools.product((1, -1), repeat=3)])
_ODDITIES = (_SIGNS[:, 3] < 0) + (np.ptp(_SIGNS, axis=1) > 0) * 1.0 + 0.1 * (_SIGNS[:, :3] < 0).sum(axis=1)


class Upright(NamedTuple):
    """What the base's extrinsics say of gravity."""

    up: np.ndarray
    """(3,) the base's z in the body frame."""
    is_given: bool
    """If not, that is a guess."""
    has_wheels: bool
    """If so, the base keeps that axis near the vertical."""


class RotationFit(NamedTuple):
    """The best hypothesis."""

    signs: np.ndarray
    """(6,) by which the readings are to be multiplied."""
    body_from_imu: np.ndarray
    """(3, 3)."""
    loss: float
    present_loss: float
    """That of the present extrinsics."""
    information: np.ndarray
    """(3, 3) of its rotation, about the body's axes."""
    sigma: float
    """Radians, about the axis that is least known."""
    motion_sigma: float
    """The same without `Upright`."""
    tilt_sigma: float
    """And about the horizontal axes alone."""


class _Differences(NamedTuple):
    """A signal's first and second divided differences at the inner ones of N times."""

    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, times: np.ndarray) -> "_Differences":
        slopes = np.diff(values, axis=0) / np.diff(times)[:, None]
        return cls(slopes[1:], 2.0 * np.diff(slopes, axis=0) / (times[2:] - times[:-2])[:, None])


def fit_rotation(
    imu: ImuModel,
    tracked: Sequence[TrackedPose],
    is_sure: np.ndarray,
    time_offset: float,
    scale: float | None,
    upright: Upright,
) -> RotationFit:
    """From poses that lie some tenths of a second apart. `is_sure` (N - 2,) picks those inner ones that count.

    `scale` is in metres per map unit, if known; 0 leaves the accelerometer out.
    """
    times = np.array([each.stamp for each in tracked])
    poses = np.array([each.world_from_view for each in tracked])
    rotations = poses[1:-1, :3, :3][is_sure]
    periods = np.diff(times)[1:][is_sure]
    rotation_vectors = Rotation.from_matrix(poses[1:-1, :3, :3].transpose(0, 2, 1) @ poses[2:, :3, :3]).as_rotvec()
    visual_rates = _varying(rotation_vectors[is_sure] / periods[:, None])
    swings = _swings(poses, times)[is_sure]
    positions = poses[:, :3, 3] * (scale or 1.0) - bool(scale) * poses[:, :3, :3] @ imu.lever
    visual_forces = _varying((_Differences.of(positions, times).second[is_sure, None] @ rotations)[:, 0])
    rates, forces = (each[is_sure] for each in _imu_motion(imu, times + time_offset))

    signs = np.vstack([_SIGNS, _SIGNS[:1]])  # The last keeps the present rotation.
    rates = _varying(rates) * signs[:, None, :3]
    forces = forces * signs[:, None, 3:] * (scale != 0)
    rate_weights = 1.0 / _variances(_RATE_NOISE, visual_rates, rates[0])
    force_variances = _variances(_FORCE_NOISE, _varying(forces[0]), visual_forces * bool(scale))
    force_weights = (scale != 0) / (
        force_variances + (_LEVER_SIGMA * swings) ** 2 * np.count_nonzero(swings > _SWINGING)
    )
    ups = forces.mean(axis=1) / (np.linalg.norm(forces.mean(axis=1), axis=1, keepdims=True) + 1e-12)
    up = upright.up
    up_weight = (upright.is_given and upright.has_wheels and scale != 0) / _UP_SIGMA**2

    gains = np.full(len(signs), 1.0 if scale else _norm(_varying(forces[0])) / (_norm(visual_forces) + 1e-12))
    gravity = np.zeros_like(forces)
    robust = np.ones((2, *rates.shape[:2]))
    for _ in range(_ROUNDS):
        accelerations = gains[:, None, None] * visual_forces
        correlation = _correlation(rate_weights * robust[0], visual_rates, rates)
        correlation += _correlation(force_weights * robust[1], accelerations + gravity, _varying(forces))
        found = best_rotation(correlation + up_weight * up[:, None] * ups[:, None])
        found[-1] = imu.rotation
        rotated_rates, rotated_forces = (each @ found.transpose(0, 2, 1) for each in (rates, forces))
        in_world = np.einsum("nij,hnj->hi", rotations, rotated_forces) / len(rotations)
        gravity = _varying(np.einsum("hi,nij->hnj", in_world, rotations))
        inertial = _varying(rotated_forces) - gravity
        if scale is None:
            gains = np.maximum((inertial * visual_forces).sum(axis=(1, 2)), 0.0) / (_norm(visual_forces) ** 2 + 1e-24)
        errors = np.array(
            [
                rate_weights * ((rotated_rates - visual_rates) ** 2).sum(axis=-1),
                force_weights * ((inertial - gains[:, None, None] * visual_forces) ** 2).sum(axis=-1),
            ]
        )
        robust = 1.0 / (1.0 + errors / _LOSS_WIDTH)

    rotated_ups = (found @ ups[..., None])[..., 0]
    losses = _LOSS_WIDTH * np.log1p(errors / _LOSS_WIDTH).sum(axis=(0, 2))
    losses += up_weight * ((rotated_ups - up) ** 2).sum(axis=1)
    odds = _ODD_SIGNS * _ODDITIES + _UPSIDE_DOWN * (scale != 0) * (rotated_ups[:-1] @ up < 0.5)
    best = int((losses[:-1] + odds).argmin())

    correlation = _correlation(rate_weights * robust[0, best], visual_rates, rotated_rates[best])
    correlation += _correlation(force_weights * robust[1, best], gains[best] * visual_forces, inertial[best])
    information = rotation_information(correlation)
    vertical = np.outer(rotated_ups[best], rotated_ups[best])
    with_upright = information + up_weight * (np.eye(3) - vertical)
    return RotationFit(
        signs=signs[best],
        body_from_imu=found[best],
        loss=float(losses[best]),
        present_loss=float(losses[-1]),
        information=with_upright,
        sigma=_largest_sigma(with_upright),
        motion_sigma=_largest_sigma(information),
        tilt_sigma=_largest_sigma(information + vertical / _UP_SIGMA**4) if scale != 0 else _second_sigma(information),
    )


def _imu_motion(imu: ImuModel, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The raw rates and accelerations (N - 2, 3), smoothed as the differences of poses at these times are."""
    durations, values, _ = imu.samples.between(times[0], times[-1])
    impulses = values * durations[:, None]
    once = np.cumsum(impulses, axis=0)
    twice = np.cumsum((once - 0.5 * impulses)[:, 3:] * durations[:, None], axis=0)
    integrals = np.vstack([np.zeros(6), np.hstack([once[:, :3], twice])])
    edges = np.append(0.0, np.cumsum(durations))
    differences = _Differences.of(
        np.transpose([np.interp(times - times[0], edges, each) for each in integrals.T]), times
    )
    return differences.first[:, :3], differences.second[:, 3:]


def _swings(poses: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(N - 2,) the acceleration that turning gives a point for each metre of its lever arm."""
    return np.linalg.norm(_Differences.of(poses[:, :3, :3].reshape(-1, 9), times).second, axis=1) / math.sqrt(2.0)


def _varying(values: np.ndarray) -> np.ndarray:
    """(..., N, 3) without their mean, which a bias could explain."""
    return values - values.mean(axis=-2, keepdims=True)


def _norm(values: np.ndarray) -> float:
    return float(np.linalg.norm(values))


def _variances(noise: tuple[float, float], one: np.ndarray, other: np.ndarray) -> np.ndarray:
    least, fraction = noise
    return least**2 + fraction**2 * np.maximum((one**2).sum(axis=-1), (other**2).sum(axis=-1))


def _correlation(weights: np.ndarray, visual: np.ndarray, inertial: np.ndarray) -> np.ndarray:
    return np.swapaxes(weights[..., None] * visual, -1, -2) @ inertial


def _largest_sigma(information: np.ndarray) -> float:
    return 1.0 / math.sqrt(max(np.linalg.eigvalsh(information)[0], 1e-6))


def _second_sigma(information: np.ndarray) -> float:
    """A gyroscope alone takes the axis that it has rotated about for the vertical."""
    return 1.0 / math.sqrt(max(np.linalg.eigvalsh(information)[1], 1e-6))
