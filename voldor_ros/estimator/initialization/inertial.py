"""Tries now and then to initialize the IMU from the latest poses, and names what keeps it from that."""

import logging
import math

import numpy as np

from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.initialization.alignment import ACCELEROMETER_BIAS, Alignment, InitialState
from voldor_ros.estimator.initialization.rates import MAX_OFFSET, RateFit, RotationPairs
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose, spaced
from voldor_ros.estimator.state import BIAS, GRAVITY_VECTOR, IMU_EXTRINSICS, LOG_SCALE, TIME_OFFSET, velocity_key
from voldor_ros.sensors.imu.check import ImuCheck
from voldor_ros.sensors.imu.model import ImuModel
from voldor_ros.sensors.imu.parameters import GRAVITY

_MIN_SPAN = 1.0  # Seconds of poses.
_MIN_POSES = 5  # With fewer, any motion fits.
_SPACING = 0.15  # Seconds between the poses that are aligned, at least.
_MAX_ALIGNED = 30  # Poses, which bounds the cost.
_PAUSE = 0.2  # Seconds between two attempts, at least.
_PAUSE_FRACTION = 0.07  # Of the poses' span, if that is longer: a little more adds little to it.
_OBSERVABLE = 0.05  # The fraction to which the scale must be known before it is called metres.
_DEGREES = (45.0, 70.0)  # Gains of a gyroscope that reads degrees.
# Attempts in a row that disagree, before the user is told. Vision may be at fault for a moment.
_FAILURES_BEFORE_WARNING = 4

_VELOCITY_SIGMA = 0.05  # m/s, and as a fraction of the speed.
_GRAVITY_SIGMA = 0.2  # m/s² across it, which the accelerometer's bias may hide.
_LENGTH_SIGMA = 0.01  # m/s² along it.
_GYROSCOPE_BIAS_SIGMA = 0.01  # rad/s.

logger = logging.getLogger(__name__)


class InertialInitializer:
    """Initializes one IMU. `extrinsics_sigmas` (6,) are those of the prior on `IMU_EXTRINSICS`."""

    def __init__(self, imu: ImuModel, check: ImuCheck, guessed_offset: float, extrinsics_sigmas: np.ndarray) -> None:
        self._imu = imu
        self._check = check
        self._guessed_offset = guessed_offset
        self._extrinsics_sigmas = extrinsics_sigmas
        self.likely_offset = guessed_offset
        """The time offset, even if the rates fit only with other extrinsics."""
        self._tried_at = -math.inf
        self._disagreements = 0
        self.fault = ""
        self.time_offset: float | None = None
        """As the rates alone have told it."""

    def attempt(
        self, node: int, tracked: list[TrackedPose], scene_depth: float, log_scale: float | None, may_start: bool
    ) -> list[Prior]:
        """The first values at the node of the last pose, if they can be told. `log_scale` is the map's, if known.

        Unless it `may_start`, only the gyroscope's unit and time offset are sought.
        """
        span = tracked[-1].stamp - tracked[0].stamp
        if span < _MIN_SPAN or abs(tracked[-1].stamp - self._tried_at) < max(_PAUSE, _PAUSE_FRACTION * span):
            return []
        self._tried_at = tracked[-1].stamp
        rates = self._fit_rates(self._covered(tracked, self._guessed_offset), may_start)
        if rates is None or not may_start:
            return []
        if not self._check.feels_gravity:
            self._agree()
            return self._shared_priors(rates, np.zeros(3))
        with_position = [each for each in self._covered(tracked, rates.time_offset) if each.has_position]
        with_position = with_position[:1] + spaced(with_position[1:], max(_SPACING, span / _MAX_ALIGNED))
        if len(with_position) < _MIN_POSES:
            return []
        alignment = Alignment(self._imu, with_position, rates)
        if log_scale is None:
            start = alignment.with_scale(scene_depth)
            if start.scale_sigma > _OBSERVABLE:
                return []
        else:
            start = alignment.at_scale(log_scale, 0.0)
        if not start.agrees:
            self._disagree("its accelerations do not fit the camera's path. Check its mount, signs and stamps")
            return []
        self._agree()
        return self._priors(node, with_position, tracked[-1], rates, start)

    def _shared_priors(self, rates: RateFit, accelerometer_bias: np.ndarray) -> list[Prior]:
        bias_sigmas = np.repeat([_GYROSCOPE_BIAS_SIGMA, ACCELEROMETER_BIAS], 3)
        return [
            Prior.with_sigmas(BIAS, np.append(rates.bias, accelerometer_bias), bias_sigmas),
            Prior.with_sigmas(TIME_OFFSET, np.array([rates.time_offset]), 2.0 * rates.offset_sigma),
            Prior.with_sigmas(IMU_EXTRINSICS, np.zeros(6), self._extrinsics_sigmas),
        ]

    def _priors(
        self, node: int, aligned: list[TrackedPose], newest: TrackedPose, rates: RateFit, start: InitialState
    ) -> list[Prior]:
        """The readings may not reach to the newest pose yet, so the velocity is propagated to it."""
        bias = np.append(rates.bias, start.accelerometer_bias)
        rest = self._imu.integrated(aligned[-1].stamp + rates.time_offset, newest.stamp + rates.time_offset, bias)
        first, last = (each.world_from_view[:3, :3] for each in (aligned[0], aligned[-1]))
        gravity = first @ start.gravity
        velocity = first @ start.velocity + gravity * rest.duration + last @ rest.velocity
        velocity_sigma = _VELOCITY_SIGMA * (1.0 + np.linalg.norm(velocity)) + math.sqrt(rest.covariance[6, 6])
        per_metre = math.exp(-start.log_scale)
        along = np.outer(gravity, gravity) / GRAVITY**2
        across_sigma = math.hypot(_GRAVITY_SIGMA, 2.0 * GRAVITY * self._extrinsics_sigmas[3])
        priors = [
            Prior.with_sigmas(
                velocity_key(node), per_metre * velocity @ newest.world_from_view[:3, :3], per_metre * velocity_sigma
            ),
            Prior(GRAVITY_VECTOR, gravity, (np.eye(3) - along) / across_sigma + along / _LENGTH_SIGMA),
            *self._shared_priors(rates, start.accelerometer_bias),
        ]
        if start.scale_sigma:
            priors.append(Prior.with_sigmas(LOG_SCALE, np.array([start.log_scale]), start.scale_sigma))
        return priors

    def _covered(self, tracked: list[TrackedPose], offset: float) -> list[TrackedPose]:
        samples = self._imu.samples
        return [each for each in tracked if samples.oldest <= each.stamp + offset <= samples.newest]

    def _fit_rates(self, tracked: list[TrackedPose], may_blame: bool) -> RateFit | None:
        if len(tracked) < _MIN_POSES:
            return None
        pairs = RotationPairs(self._imu, tracked, self._guessed_offset)
        rates = pairs.fit()
        if rates.agrees:
            self.time_offset = self.likely_offset = rates.time_offset
            return rates
        if rates.is_undecided:
            return None
        free = pairs.fit_freely()
        if free.agrees:
            self.likely_offset = free.time_offset
        if free.agrees and _DEGREES[0] < free.gain < _DEGREES[1]:
            self._check.correct_degrees()
            self._tried_at = -math.inf
        elif may_blame:
            self._disagree(
                "its rates do not fit the camera's turns. Check its mount, that they are in rad/s, and that its "
                f"stamps lie within {MAX_OFFSET} s of the camera's clock"
            )
        return None

    def _agree(self) -> None:
        self._disagreements = 0
        self.fault = ""

    def _disagree(self, cause: str) -> None:
        self._disagreements += 1
        if self._disagreements >= _FAILURES_BEFORE_WARNING and not self.fault:
            self.fault = f"the IMU is not used, because {cause}"
            logger.warning("%s", self.fault)
