"""Small errors that calibrations leave, and that bundle adjustment can see.

- The `Intrinsics`, which are variables of the estimator. A few pixels of radial error at the edge make mono's scale
  drift by 20 % in 400 m.
- An offset in a sensor's inverse depth, as when a stereo rig's cameras have turned a little against each other.
"""

import logging
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimator.calibration import OBSERVED
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.factors.reprojection import Measurements
from voldor_ros.estimator.state import INTRINSICS
from voldor_ros.geometry import bundle
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.intrinsics import Intrinsics, at_middle_row
from voldor_ros.geometry.lie import per_axis
from voldor_ros.runtime.jit import kernel

_FOCAL_SIGMA = 0.005  # Of a calibration.
_GUESSED_FOCAL_SIGMA = 0.05  # Of a field of view from a data sheet.
_RADIAL_SIGMA = 0.01  # Of k r² in the image's corner.
_READOUT_SIGMA = 0.005  # Seconds.
_ROBUST_WIDTH = 0.5  # Of the loss on each of these, in deviations.
_WALK = np.array([0.2, 0.2, 0.1])  # Of each of these, at every keyframe.
_REFUTED_WALK = np.array([0.6, 0.6, 0.1])  # The same once what was learnt rests on a wrong lens.
_STEP = 0.6  # Of the first two: the deviation of one keyframe's change.
_WIDEST = np.array([0.05, 0.02, 0.02])  # The deviations of all three among cameras, with those that are far off.
_MODEL_ERROR = np.array([0.008, 0.002, 0.001])  # By which what the model leaves out biases each.
_SIGNIFICANT = 3.0  # Deviations.
_HELD = 1e-4  # The deviation of a focal length that is held.
_LEAST_KEYFRAMES = 5  # That must have observed it before it is refuted,
_REMEMBERED = 200  # and the most that count.
_LIMITS = (0.25, 0.1, 0.2)  # Of the same three. More calls for a new calibration.
_OFFSET_LIMIT = 0.03  # Of the scene's typical inverse depth.
_PROBE = 0.1  # Of that limit: the step of the finite differences, and the most that the offset moves at once.
_FIRST_GAIN = 1.5  # Of one window's own step, which its fixed keyframes make too short.
_LAST_GAIN = 0.3  # The same in the end, when noise matters more than speed.
_SENSED_SHARE = 0.2  # Of the points. With more, a sensor holds the scale.
_MEMORY = 10  # Windows after which the gain has halved.
_PRIOR = 1.0  # A window whose loss a probe changes by less than this says little.

logger = logging.getLogger(__name__)


class Problem(NamedTuple):
    """One window's measurements, as the images have them."""

    points: bundle.Points
    seen: bundle.Observations
    is_sensed: np.ndarray
    """(M,) whether a point's prior is a sensor's."""
    inverse_depth: np.ndarray
    """(M,) as it is known so far."""
    twists: np.ndarray
    """(C, 6) of the cameras."""
    confidence: np.ndarray
    """(K,) see `Bearings`."""

    @property
    def has_sensor(self) -> bool:
        """Whether a sensor gives much of the depth."""
        return bool(len(self.is_sensed) and self.is_sensed.mean() > _SENSED_SHARE)


class SelfCalibration:
    """For one rig. Each error starts at zero, and the readout at the rig's."""

    def __init__(self, camera: Camera, config: Config, readout: float = 0.0) -> None:
        self._camera = camera
        self._is_enabled = config.tracker.self_calibrate
        self._has_readout = bool(config.camera.readout)
        corner_radius_squared = ((camera.width / camera.fx) ** 2 + (camera.height / camera.fy) ** 2) / 4
        self._units = np.array([1.0, 1.0 / corner_radius_squared, 1.0])
        self._is_guessed = bool(config.camera.fov and not config.calibration)
        self.has_wheels_or_imu = False
        """Whether wheels or an IMU measure the motion too."""
        self.is_refuted = False
        """Whether the motion has shown the calibration's focal length to be wrong."""
        self._focal_estimates: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED)
        """Each keyframe's, with its deviation, until the calibration is refuted."""
        self._has_told = False
        focal_sigma = _GUESSED_FOCAL_SIGMA if self._is_guessed else _FOCAL_SIGMA
        self.prior_sigmas = self._units * (focal_sigma, _RADIAL_SIGMA, _READOUT_SIGMA)
        self.given = np.array([0.0, 0.0, config.camera.readout or readout])
        self.intrinsics = Intrinsics(*self.given.tolist())
        self.widest_sigmas = self._units * _WIDEST
        self.deviations = np.full(3, math.inf)
        """Of the best estimate so far."""
        self.has_had_sensor = False
        self.offset = 0.0
        self._offset_updates = 0

    @property
    def priors(self) -> list[Prior]:
        """For the next keyframe.

        What was given has a robust loss: most calibrations are good, and some far off. And the lens may move only by
        small steps, because matches along edges bear out whatever lens predicted them: one poor window's leap would
        last.
        """
        whitening = np.diag(1.0 / self.prior_sigmas)
        of_given = [Prior(INTRINSICS, self.given, row[None], width=_ROBUST_WIDTH) for row in whitening]
        steps = whitening[:2] / _STEP
        if self.is_refuted:
            of_given[:2] = [Prior(INTRINSICS, self.given, np.diag(1.0 / self.widest_sigmas)[:2])]
        if self._holds_focal:
            steps[0, 0] = 1.0 / _HELD
        return [*of_given, Prior(INTRINSICS, np.array(self.intrinsics), steps)]

    @property
    def _holds_focal(self) -> bool:
        """On real images, the focal length that fits best is off by up to 2 %, which makes every turn wrong by as much.

        So with a camera alone, a calibration's is held until it is off by more than that explains.
        """
        return not (self._is_guessed or self.has_wheels_or_imu or self.is_refuted)

    @property
    def widest_prior(self) -> Prior:
        """Under which the measurements alone decide."""
        return Prior.with_sigmas(INTRINSICS, self.given, self.widest_sigmas)

    @property
    def estimate(self) -> np.ndarray:
        """(3,) the intrinsics; but for a focal length that is held, what the measurements say of it."""
        estimate = np.array(self.intrinsics)
        if self._holds_focal and self._focal_estimates:
            estimate[0] = self._mean_focal()
        return estimate

    @property
    def walks(self) -> np.ndarray:
        """(3,) by which the intrinsics may change at each keyframe, so that what biases one view fades."""
        return (_REFUTED_WALK if self.is_refuted else _WALK) * self.prior_sigmas

    @property
    def is_observed(self) -> np.ndarray:
        """(3,) for each of the intrinsics."""
        return self.deviations < OBSERVED * self.widest_sigmas

    @property
    def is_significant(self) -> np.ndarray:
        """(3,) whether each differs from what was given by more than its own error."""
        return np.abs(self.intrinsics - self.given) > _SIGNIFICANT * self.deviations

    def free(self, problem: Problem) -> np.ndarray:
        """(3,) which of the intrinsics these measurements may move. A sensor's depth would bias the lens's."""
        has_own_depth = not problem.has_sensor
        self.has_had_sensor |= problem.has_sensor
        return self._is_enabled * np.array([has_own_depth, has_own_depth, not self._has_readout], float)

    def follow(self, value: np.ndarray, unheld: np.ndarray, sigmas: np.ndarray) -> None:
        """Take in the estimate of `INTRINSICS`; and that under the `widest_prior`, with its deviations."""
        limits = np.maximum(self._units * _LIMITS, np.abs(self.given))
        focal, radial, readout = np.clip(value, -limits, limits).tolist()
        self.intrinsics = Intrinsics(self.intrinsics.focal if self._holds_focal else focal, radial, readout)
        self.deviations = np.minimum(self.deviations, np.hypot(sigmas, self._units * _MODEL_ERROR))
        if not (self._is_guessed or self.is_refuted) and sigmas[0] < OBSERVED * self.widest_sigmas[0]:
            self._focal_estimates.append((unheld[0], sigmas[0]))
            is_wrong = abs(self._mean_focal()) > _SIGNIFICANT * max(_MODEL_ERROR[0], sigmas[0])
            self.is_refuted = bool(is_wrong and len(self._focal_estimates) >= _LEAST_KEYFRAMES)
        self._check_focal_length(unheld[0])

    def _mean_focal(self) -> float:
        values, sigmas = np.transpose(self._focal_estimates)
        return float(np.average(values, weights=sigmas**-2))

    def _check_focal_length(self, unheld: float) -> None:
        has_settled = abs(unheld - self.intrinsics.focal) < _MODEL_ERROR[0] / 2
        if self.is_refuted and self.is_significant[0] and has_settled and not self._has_told:
            self._has_told = True
            logger.warning(
                "the focal length is %.2f times the calibration's, by the motion so far. The odometry corrects that, "
                "but the depth does not: calibrate the camera again",
                1.0 / (1.0 - self.intrinsics.focal),
            )

    def measurements(self, problem: Problem, value: np.ndarray, offset: float | None = None) -> Measurements:
        """The problem without the errors, for a value of `INTRINSICS`.

        Only rotation observes the readout. At a steady speed, travel bends each image as a lens's error would.
        """
        intrinsics = Intrinsics(*value.tolist())
        offset = self.offset if offset is None else offset
        points, seen = problem.points, problem.seen
        camera = self._camera
        per_y, at_zero = camera.fy / camera.height, (camera.cy + 0.5) / camera.height - 0.5
        host_rows = per_y * points.ray[:, 1] + at_zero
        rays = intrinsics.straightened(points.ray)
        by_rays = np.zeros((len(rays), 3, 3))
        by_rays[:, 0, :2] = -points.ray[:, :2]
        by_rays[:, 1] = by_rays[:, 0] * (points.ray[:, 0] ** 2 + points.ray[:, 1] ** 2)[:, None]
        rates = problem.twists[:, 3:].copy()
        by_rays[:, 2] = host_rows[:, None] * np.cross(rates[points.host], rays)
        motions = problem.twists * per_axis(self.intrinsics.readout, intrinsics.readout)
        lifted = at_middle_row(np.column_stack([rays, problem.inverse_depth]), host_rows, motions[points.host])
        points = points._replace(ray=lifted[:, :3].copy(), prior=points.prior + offset * problem.is_sensed)
        errors = (intrinsics.focal, intrinsics.radial, offset)
        measured, weight, by_seen = _corrected(seen, problem.inverse_depth, motions, (per_y, at_zero), errors)
        bearings = bundle.Bearings.of(seen._replace(measured=measured, weight=weight), problem.confidence)
        return Measurements(points, bearings, bundle.ByIntrinsics(by_rays, by_seen, rates))

    def refine_offset(self, solution: bundle.Equations, free: np.ndarray, problem: Problem) -> None:
        """A damped Newton step, from an adjusted window's least loss at three offsets."""
        if not (self._is_enabled and problem.has_sensor):
            return
        limit = _OFFSET_LIMIT * float(np.median(solution.inverse_depth))
        probe = _PROBE * limit
        trials = (
            self.measurements(problem, np.array(self.intrinsics), self.offset + step) for step in (-probe, 0.0, probe)
        )
        below, loss, above = (
            bundle.least_loss(solution.poses, free, solution.inverse_depth, trial.points, trial.seen)
            for trial in trials
        )
        gain = max(_LAST_GAIN, _FIRST_GAIN / (1.0 + self._offset_updates / _MEMORY))
        step = gain * 0.5 * (below - above) / (max(0.0, below + above - 2.0 * loss) + _PRIOR)
        limit = max(limit, abs(self.offset))
        self.offset = float(np.clip(self.offset + probe * np.clip(np.nan_to_num(step), -1.0, 1.0), -limit, limit))
        self._offset_updates += 1


@kernel
def _corrected(
    seen: bundle.Observations,
    inverse_depth: np.ndarray,
    motions: np.ndarray,
    row_of_y: tuple[float, float],
    errors: tuple[float, float, float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`measured` and `weight` of these observations without the errors, and `ByIntrinsics.seen`.

    The errors are the focal length's, the radial term and the offset; `motions` (C, 6) are as in `at_middle_row`, for
    which a landmark's inverse depth in its host stands in where no sensor has measured one. The weights still measure
    errors in the image: else shrinking the rays would pay.
    """
    focal, radial, offset = errors
    measured = np.empty_like(seen.measured)
    weight = np.zeros_like(seen.weight)
    by_seen = np.empty((len(measured), 3))
    for k in range(len(measured)):
        x, y, sensed = seen.measured[k, 0], seen.measured[k, 1], seen.measured[k, 2] + offset
        squared = x * x + y * y
        inward = 1.0 - focal - radial * squared
        outward = 2.0 * radial / (inward * (inward - 2.0 * radial * squared))
        row = row_of_y[0] * y + row_of_y[1]
        vx, vy, vz, wx, wy, wz = motions[seen.camera[k]]
        d = sensed if seen.weight[k, 2, 2] > 0 else inverse_depth[seen.point[k]]
        u, v = inward * x, inward * y
        z = 1.0 + row * (wx * v - wy * u + vz * d)
        measured[k, 0] = (u + row * (wy - wz * v + vx * d)) / z
        measured[k, 1] = (v + row * (wz * u - wx + vy * d)) / z
        measured[k, 2] = sensed / z
        for index in range(2):
            a, b = seen.weight[k, index, 0], seen.weight[k, index, 1]
            weight[k, index, 0] = a / inward + outward * (a * x + b * y) * x
            weight[k, index, 1] = b / inward + outward * (a * x + b * y) * y
        weight[k, 2, 2] = seen.weight[k, 2, 2]
        by_seen[k, 0], by_seen[k, 1], by_seen[k, 2] = 1.0 / inward, 1.0 / inward**3, row
    return measured, weight, by_seen
