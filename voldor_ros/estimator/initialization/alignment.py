"""The first velocity, gravity and scale, from vision's positions against the twice integrated accelerations.

For a given scale the rest is linear. Both sides are noisy, so a plain regression would shrink the scale one way or
the other: each scale is tried with the noise that it implies.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar

from voldor_ros.estimator.initialization.rates import RateFit
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.sensors.imu.model import ImuModel
from voldor_ros.sensors.imu.parameters import GRAVITY
from voldor_ros.sensors.imu.preintegration import Preintegrated

ACCELEROMETER_BIAS = 0.15  # m/s², as a standard deviation over parts, with what a small error of the extrinsics adds.
_MAX_BIAS = 0.9  # m/s². A fit that needs more has wrong extrinsics or a wrong sign.
_TILT_DRIFT = 0.5  # The fraction of a step's rotation error that stays in the map.
_GRAVITY_SIGMA = 0.01  # m/s², of its length.
_DEPTHS = np.geomspace(0.05, 500.0, 17)  # Metres: the typical depths that a monocular camera's scene may have.
_SCALE_STEP = 0.05  # Of the logarithm, over which the loss's curvature is taken.
_MAX_MISFIT = 9.0  # Variances, for each coordinate.


class InitialState(NamedTuple):
    """The initial state, along the axes of the first pose. The velocity is that at the last pose, in m/s."""

    velocity: np.ndarray
    gravity: np.ndarray
    accelerometer_bias: np.ndarray
    log_scale: float
    scale_sigma: float
    agrees: bool


def _covariances(
    times: np.ndarray, tracked: Sequence[TrackedPose], links: list[Preintegrated], bias_walk: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of the positions (N, N) along any one axis: vision's in map units, and the IMU's in metres.

    Vision's are each off by themselves, and by all the steps before. An error in a link's velocity moves the later
    positions in step with the time since, and one in the bias or the tilt with its square.
    """
    periods = np.diff(times)
    has_ended = np.tri(len(times), len(links), -1)
    since = has_ended * (times[:, None] - times[1:] + 0.5 * periods)
    shifts = np.array([np.trace(each.covariance[:3, :3]) / 3 for each in tracked])
    leaks = GRAVITY**2 * np.array([np.trace(each.covariance[3:, 3:]) / 3 for each in tracked[:-1]])
    pushes = np.array([np.trace(link.covariance[6:, 6:]) / 3 for link in links]) + leaks * periods**2
    walks = bias_walk**2 * periods + _TILT_DRIFT**2 * leaks
    of_vision = np.diag(shifts) + has_ended * shifts[1:] @ has_ended.T
    return of_vision, since * pushes @ since.T + (since**2 / 2) * walks @ (since**2 / 2).T


class Alignment:
    """Visual-inertial alignment, for poses that lie a few tenths of a second apart."""

    def __init__(self, imu: ImuModel, tracked: Sequence[TrackedPose], rates: RateFit) -> None:
        poses = np.linalg.inv(tracked[0].world_from_view) @ np.array([each.world_from_view for each in tracked])
        rotations = poses[:, :3, :3]
        times = np.array([each.stamp - tracked[0].stamp for each in tracked])
        bias = np.append(rates.bias, np.zeros(3))
        links = [
            imu.integrated(first.stamp + rates.time_offset, second.stamp + rates.time_offset, bias)
            for first, second in itertools.pairwise(tracked)
        ]
        # Each link as it is, and by the accelerometer's bias: (links, 3, 4).
        pushes = rotations[:-1] @ [np.column_stack([each.velocity, each.by_bias[6:, 3:]]) for each in links]
        shifts = rotations[:-1] @ [np.column_stack([each.position, each.by_bias[:3, 3:]]) for each in links]
        coasting = np.maximum(times[:, None] - times[1:], 0.0)
        has_ended = np.tri(len(times), len(links), -1)
        inertial = np.tensordot(has_ended, shifts, 1) + np.tensordot(coasting, pushes, 1)
        self._duration = times[-1]
        self._whole_push = pushes.sum(axis=0)
        self._mean_down = -pushes[..., 0].sum(axis=0)

        of_vision, of_imu = _covariances(times, tracked, links, bias_walk=imu.walks[3])
        self._imu_variances, whitening = scipy.linalg.eigh(of_imu, of_vision)

        # The columns: the first position, the velocity, gravity and the bias.
        powers = np.column_stack([np.ones_like(times), times, 0.5 * times**2])
        design = np.concatenate([np.kron(powers, np.eye(3)).reshape(-1, 3, 9), inertial[..., 1:]], axis=-1)
        self._design = np.tensordot(whitening.T, design, 1).reshape(-1, 12)
        self._visual = (whitening.T @ poses[:, :3, 3]).ravel()
        self._inertial = (whitening.T @ (inertial[..., 0] + rotations @ imu.lever)).ravel()

    def at_scale(self, log_scale: float, scale_sigma: float) -> InitialState:
        """Where the scale is known."""
        loss, unknowns = self._solve(log_scale)
        gravity = GRAVITY * unknowns[6:9] / np.linalg.norm(unknowns[6:9])
        agrees = loss < _MAX_MISFIT * self._freedom and np.linalg.norm(unknowns[9:]) < _MAX_BIAS
        velocity = unknowns[3:6] + gravity * self._duration + self._whole_push @ np.append(1.0, unknowns[9:])
        return InitialState(velocity, gravity, unknowns[9:], log_scale, scale_sigma, agrees=bool(agrees))

    def with_scale(self, scene_depth: float) -> InitialState:
        """Where it is not. Without changes of velocity, `scale_sigma` is large."""
        tried = np.log(_DEPTHS / scene_depth)
        best = int(np.argmin([self._solve(log_scale)[0] for log_scale in tried]))
        if best in (0, len(tried) - 1):
            return self.at_scale(tried[best], math.inf)
        bounds = (tried[best - 1], tried[best + 1])
        found = minimize_scalar(lambda value: self._solve(value)[0], bounds=bounds, options={"xatol": 2e-3})
        rise = sum(self._solve(found.x + step)[0] - found.fun for step in (-_SCALE_STEP, _SCALE_STEP)) / 2
        variance_factor = max(1.0, found.fun / self._freedom)
        return self.at_scale(found.x, _SCALE_STEP * math.sqrt(variance_factor / rise) if rise > 0 else math.inf)

    @property
    def _freedom(self) -> int:
        return max(1, len(self._visual) - 9)

    def _solve(self, log_scale: float) -> tuple[float, np.ndarray]:
        """The loss and the unknowns (12,). Gravity's length is held along its direction, which each round improves."""
        metres = math.exp(log_scale)
        weights = np.repeat((metres**2 + np.maximum(self._imu_variances, 0.0)) ** -0.5, 3)
        design = np.vstack([self._design * weights[:, None], np.zeros((4, 12))])
        design[-4:-1, 9:] = np.eye(3) / ACCELEROMETER_BIAS
        wanted = np.append(
            (metres * self._visual - self._inertial) * weights, [0.0, 0.0, 0.0, GRAVITY / _GRAVITY_SIGMA]
        )
        gravity = self._mean_down
        for _ in range(2):
            design[-1, 6:9] = gravity / (np.linalg.norm(gravity) * _GRAVITY_SIGMA + 1e-12)
            unknowns = np.linalg.lstsq(design, wanted, rcond=None)[0]
            gravity = unknowns[6:9]
        return float(((design @ unknowns - wanted) ** 2).sum()), unknowns
