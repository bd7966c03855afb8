"""The filter's update: one frame's measurements, weighed by their information. Those that disagree are rejected."""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.factors.extrinsics import corrected
from voldor_ros.estimator.factors.factor import Factor, Linearization, ResidualFactor
from voldor_ros.estimator.factors.imu_preintegration import ImuPreintegration
from voldor_ros.estimator.factors.relative_pose import AbsolutePose, RelativePose, UncertainPose, relative_pose
from voldor_ros.estimator.factors.standstill import Standstill
from voldor_ros.estimator.frame_filter import FrameFilter
from voldor_ros.estimator.gating import Posterior, chi_square_limit, reject_outliers
from voldor_ros.estimator.link import INERTIAL, Link, Source
from voldor_ros.estimator.marginalization import MarginalizationPrior
from voldor_ros.estimator.state import BASE_EXTRINSICS, LOG_SCALE, WHEEL_GAINS, Key, pose_key, velocity_key
from voldor_ros.geometry.lie import invert, per_axis, rigid, scaled, se3_exp, se3_log
from voldor_ros.sensors.imu.model import ImuModel

PROPAGATING = frozenset({Source.IMU, Source.WHEELS})
SENSORS = PROPAGATING | {Source.VISION, Source.GEOMETRY, Source.GYROSCOPE}

# -2 log of the odds that each is at fault. They decide where the data cannot: between only two.
_TRUST = {
    Source.CONSTANT_VELOCITY: 0.0,
    Source.STANDSTILL: 0.0,
    Source.FLOOR: 10.0,
    Source.GEOMETRY: 14.0,
    Source.WHEELS: 18.0,
    Source.IMU: 26.0,
    Source.GYROSCOPE: 26.0,
}
_SLIPPING_WHEELS = 10.0  # The same for wheels that have just failed the gate, since a slip lasts.
_UNCONFIRMED_IMU = 14.0  # And beside wheels, for an IMU whose horizontal axes may yet turn out to be exchanged.
_DOUBTFUL_VISION = 6.0
_BEST_VISION = 34.0
_PER_WEAKNESS = 8.0  # By which that falls with the logarithm of vision's weakness: to the IMU's at 2, the wheels' at 6.
_STRONG = 2.0  # The weakness up to which vision's covariance is trusted.
_YIELDING = 10.0  # Times vision's doubt, added to constant velocity: a guess must not outweigh a doubtful measurement.
_NEARLY_AT_REST = 0.1  # m/s, under which a standstill is put to the test.


class VisualPose(NamedTuple):
    """Vision's measurement of a frame's pose, in the map's world."""

    fit: UncertainPose
    shared: np.ndarray
    """(6, 6) a further covariance, for what the camera's calibration, shutter and stamps leave in every pose."""
    doubt: np.ndarray
    """(6, 6) the same for an error that its own residuals do not show."""
    is_sound: bool
    """Whether nothing but its weakness speaks against it."""
    weakness: float
    """The variance of the error that its inliers share, over that of its fit."""
    has_position: bool
    """False while a monocular camera has no depth."""

    @property
    def is_strong(self) -> bool:
        """Whether it has enough support for its covariance to be trusted."""
        return self.is_sound and self.weakness < _STRONG

    @property
    def trust(self) -> float:
        """At the gate."""
        return max(_DOUBTFUL_VISION, (_BEST_VISION - _PER_WEAKNESS * math.log1p(self.weakness)) * self.is_sound)


class Fusion:
    """The update for one link, which has the readings of the IMU and the wheels.

    `update` may be called again with more measurements.
    """

    def __init__(
        self,
        last: FrameFilter,
        link: Link,
        imu: ImuModel | None,
        extrapolated: UncertainPose,
        is_slipping: bool = False,
    ) -> None:
        self._trust = dict(_TRUST)
        if is_slipping:
            self._trust[Source.WHEELS] = _SLIPPING_WHEELS
        if Source.WHEELS in link.sources and not link.are_imu_axes_confirmed:
            self._trust[Source.IMU] = _UNCONFIRMED_IMU
        self.link = link
        self._prior = last.prior
        self._extrapolated = extrapolated
        self._poses = (pose_key(link.first.number), pose_key(link.second.number))
        self._known: dict[Factor, Linearization] = {}
        self._values = last.extended(link.second, extrapolated.mean)
        self._readings = link.factors(self._values, imu)
        self._readings[Source.CONSTANT_VELOCITY] = RelativePose(link.first.number, link.second.number, extrapolated)
        if isinstance(inertial := self._readings.get(Source.IMU), ImuPreintegration):
            self._values |= inertial.propagated(self._values)
        elif link.wheels and Source.WHEELS in link.sources:
            self._values[self._poses[1]] = last.pose @ self._rolled(link.wheels.step.mean)
        if isinstance(gyroscope := self._readings.get(Source.GYROSCOPE), ImuPreintegration):
            rotated = gyroscope.propagated(self._values)[self._poses[1]]
            self._values[self._poses[1]] = rigid(rotated[:3, :3], self._values[self._poses[1]][:3, 3])
        self.factors = self._readings
        """All that were put to the test."""
        self.sources = frozenset(self.factors)
        """Those that have passed it."""
        self.values = self._values
        if link.sources & (PROPAGATING | INERTIAL):
            self._solve(self._prior, self._trust)
        self.predicted = self.pose
        """The pose without the cameras."""
        self.propagated_by = self.sources & PROPAGATING

    @property
    def pose(self) -> np.ndarray:
        """world_from_body."""
        return self.values[self._poses[1]]

    def update(self, vision: VisualPose | None, geometry: UncertainPose | None, last_doubt: np.ndarray) -> None:
        """Fuse what the cameras have measured. `last_doubt` is that of the last frame's visual pose.

        Only another sensor can tell that a doubtful pose is off. Without one, the pose stands in the map, and the
        doubt falls on the step that led to it.
        """
        first, second = self.link.first, self.link.second
        self.factors = factors = dict(self._readings)
        trust = dict(self._trust)
        prior = self._prior
        if geometry:
            factors[Source.GEOMETRY] = RelativePose(first.number, second.number, geometry)
        if vision:
            covariance = vision.fit.covariance
            if self.is_checked or Source.FLOOR in factors:
                covariance = covariance + vision.shared
            if self.is_checked:
                covariance = covariance + vision.doubt
                extrapolated = self._extrapolated._replace(
                    covariance=self._extrapolated.covariance + _YIELDING * vision.doubt
                )
                factors[Source.CONSTANT_VELOCITY] = RelativePose(first.number, second.number, extrapolated)
            elif (doubt := vision.doubt + last_doubt).any():
                variances, directions = np.linalg.eigh(doubt)
                prior = prior.with_process_noise({self._poses[0]: directions * np.sqrt(np.abs(variances))})
            factors[Source.VISION] = AbsolutePose(second.number, UncertainPose(vision.fit.mean, covariance))
            trust[Source.VISION] = vision.trust
            if self.propagated_by == PROPAGATING and self.link.wheels and self.link.wheels.by_time_offset.any():
                # While their speed changes, wheels can side with a wrong vision too, by shifting their time offset.
                trust[Source.IMU] = _TRUST[Source.IMU] + trust[Source.WHEELS]
        if self._may_stand and not (vision and vision.is_strong):
            factors[Source.STANDSTILL] = Standstill(first, second)
        sensors = factors.keys() & SENSORS or {Source.CONSTANT_VELOCITY}
        if len(sensors) == 1:
            trust[sensors.pop()] = math.inf  # The only sensor is never rejected by a model of the motion.
        if factors.keys() != self._readings.keys() or not self.propagated_by:
            self._solve(prior, trust)

    @property
    def is_checked(self) -> bool:
        """Whether another sensor can check vision. A model of the motion cannot."""
        return bool(self.factors.keys() & SENSORS - {Source.VISION})

    def step(self) -> UncertainPose:
        """last_from_present. What the present frame has taught of the last one's pose is no part of it."""
        mean, jacobian = relative_pose(*(self.values[key] for key in self._poses))
        columns = self.posterior.equations.columns(self._poses)
        covariance = jacobian @ self.posterior.covariance[columns[:, None], columns] @ jacobian.T
        return UncertainPose(mean, 0.5 * (covariance + covariance.T))

    def sigmas(self, key: Key) -> np.ndarray:
        """The standard deviations of a shared variable; infinite if nothing has ever measured it."""
        if key not in self.posterior.equations.keys:
            return np.full(len(self.values[key]), math.inf)
        return np.sqrt(np.abs(self.posterior.covariance.diagonal()[self.posterior.equations.columns([key])]))

    def residual(self, source: Source) -> tuple[np.ndarray, np.ndarray] | None:
        """See `Posterior.residual`. None if that source was rejected."""
        return self.posterior.residual(self.factors[source]) if source in self.sources else None

    def leading_sensor(self) -> Source:
        """The one that has the largest part in the step's covariance, and so counts most."""
        equations = self.posterior.equations
        _, jacobian = relative_pose(*(self.values[key] for key in self._poses))
        shared = jacobian @ self.posterior.covariance[equations.columns(self._poses)]
        information = np.linalg.inv(self.step().covariance)

        def part(source: Source) -> float:
            factor = self.factors[source]
            own = shared[:, equations.columns(factor.keys)]
            return float(np.trace(information @ own @ equations.parts[factor].hessian @ own.T))

        return max(sorted(self.sources & SENSORS, key=lambda source: source.value), key=part)

    @property
    def _may_stand(self) -> bool:
        """Not while the IMU's readings change. A standstill would pass then too, by shifting their time offset."""
        inertial = self._readings.get(Source.IMU)
        if not (isinstance(inertial, ImuPreintegration) and Source.IMU in self.propagated_by):
            return False
        velocity = self.values[velocity_key(self.link.second.number)]
        speed = math.exp(self.values[LOG_SCALE][0]) * float(np.linalg.norm(velocity))
        return speed < _NEARLY_AT_REST and inertial.normalized_change < chi_square_limit(6)

    def _rolled(self, measured: np.ndarray) -> np.ndarray:
        """The body's step for the wheels' motion."""
        motion = se3_exp(se3_log(measured) * np.exp(-per_axis(*self._values[WHEEL_GAINS][:2])))
        nodes = (self.link.first, self.link.second)
        first, second = (corrected(invert(node.body_from_base), self._values[BASE_EXTRINSICS]) for node in nodes)
        in_metres = invert(first) @ motion @ second
        return scaled(in_metres, math.exp(-self._values[LOG_SCALE][0]))

    def _solve(self, prior: MarginalizationPrior, trust: dict[Source, float]) -> None:
        trusted: dict[ResidualFactor, float] = {factor: trust[source] for source, factor in self.factors.items()}
        self.posterior: Posterior = reject_outliers([prior], trusted, self._values, self._known)
        equations = self.posterior.equations
        self.sources = frozenset(source for source, factor in self.factors.items() if factor in equations.parts)
        self.values = equations.after(self.posterior.step)
