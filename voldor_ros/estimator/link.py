"""All that was measured between two nodes. The filter takes one link for each frame, and the window joins them."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.factors.extrinsics import BaseMotion, observed_by
from voldor_ros.estimator.factors.factor import ResidualFactor
from voldor_ros.estimator.factors.floor import Floor
from voldor_ros.estimator.factors.imu_preintegration import ImuPreintegration
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.factors.relative_pose import RelativePose, UncertainPose
from voldor_ros.estimator.factors.standstill import Standstill
from voldor_ros.estimator.factors.wheel_odometry import WheelMeasurement, WheelOdometry
from voldor_ros.estimator.state import BIAS, GRAVITY_VECTOR, WHEEL_GAINS, Key, Node, Values, pose_key
from voldor_ros.sensors.imu.model import ImuModel

_LONGEST = 0.5  # Seconds of an IMU or wheels in one link. It bounds the rotation, and what one fault can cost.
_WINDOW_LOSS_WIDTH = 3.0  # Over the usual one. Each frame has passed the gate, so only a gross error is discounted.
_GAIN_WALKS = np.diag(
    [3e-4, 1.5e-3, 1e-4]
)  # Per √s. The load changes the wheels' radius, and the floor their skidding.
_GRAVITY_WALK = 3e-4 * np.eye(3)  # m/s² per √s, for a tilt of the map that its landmarks do not show.


class Source(Enum):
    """Where a measurement comes from: a sensor, or a model of the motion."""

    VISION = auto()
    GEOMETRY = auto()
    """A depth camera's or a LiDAR's."""
    IMU = auto()
    GYROSCOPE = auto()
    """Of an IMU whose accelerometer is missing, or of no use."""
    WHEELS = auto()
    FLOOR = auto()
    STANDSTILL = auto()
    CONSTANT_VELOCITY = auto()


INERTIAL = frozenset({Source.IMU, Source.GYROSCOPE})


class TrackedMeasurement(NamedTuple):
    """Vision's pose of a link's second node."""

    keyframe: int
    keyframe_from_body: UncertainPose


@dataclass(frozen=True, eq=False)
class Link:
    """The measurements between two nodes. Nothing changes a link, so the keyframe thread can be handed it."""

    first: Node
    second: Node
    sources: frozenset[Source] = frozenset()
    """Those that count. Each has its measurement below, or needs none."""
    tracked: TrackedMeasurement | None = None
    geometry: UncertainPose | None = None
    wheels: WheelMeasurement | None = None
    base_step: np.ndarray = field(default_factory=lambda: np.zeros(6))
    """A rough twist of the base's motion, which says what it observes of the extrinsics."""
    floor_variances: np.ndarray | None = None
    observes_scale: bool = False
    """Whether the IMU has felt enough acceleration for that."""
    are_imu_axes_confirmed: bool = True
    """Whether the motion has shown that the IMU's horizontal axes are not exchanged."""
    wheels_give_metres: bool = True
    """Whether no other sensor does."""
    values: Values = field(default_factory=dict)
    """The filter's estimate at the second node, from which the window starts."""
    initialized: tuple[Prior, ...] = ()
    """Variables that start anew at the second node: all that was known of them is forgotten."""

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.second.stamp - self.first.stamp

    def factors(
        self, values: Values, imu: ImuModel | None, scene_depth: float | None = None
    ) -> dict[Source, ResidualFactor]:
        """`scene_depth` is given for the window, in metres.

        Only there does the IMU observe the scale. In the filter, constant velocity would push a vague one about.
        """
        first, second = self.first, self.second
        width = None if scene_depth is None else _WINDOW_LOSS_WIDTH
        observes_scale = self.observes_scale and scene_depth is not None
        factors: dict[Source, ResidualFactor] = {}
        if Source.VISION in self.sources and self.tracked:
            factors[Source.VISION] = RelativePose(self.tracked.keyframe, second.number, self.tracked.keyframe_from_body)
        if Source.GEOMETRY in self.sources and self.geometry:
            factors[Source.GEOMETRY] = RelativePose(first.number, second.number, self.geometry)
        if imu and first.number >= imu.first_node:
            for source in self.sources & INERTIAL:
                factors[source] = ImuPreintegration(
                    first,
                    second,
                    imu,
                    values,
                    observes_scale=observes_scale,
                    is_gyroscope_alone=source is Source.GYROSCOPE,
                    scene_depth=scene_depth,
                    width=width,
                )
        if self.sources & {Source.WHEELS, Source.FLOOR}:
            motion = self.base_motion(values)
            if Source.WHEELS in self.sources and self.wheels:
                factors[Source.WHEELS] = WheelOdometry(
                    motion, self.wheels, values, width, gives_metres=self.wheels_give_metres
                )
            if Source.FLOOR in self.sources and self.floor_variances is not None:
                factors[Source.FLOOR] = Floor(motion, self.floor_variances, values, width)
        if Source.STANDSTILL in self.sources:
            factors[Source.STANDSTILL] = Standstill(first, second)
        return factors

    def base_motion(self, values: Values) -> BaseMotion:
        """For extrinsics near these."""
        return BaseMotion(self.first, self.second, values, observed_by(self.base_step / self.duration))

    def process_noise(self, imu: ImuModel | None) -> dict[Key, np.ndarray]:
        """Roots of the covariances by which the shared variables wander meanwhile."""
        walks: dict[Key, np.ndarray] = {}
        if self.sources & INERTIAL and imu:
            walks |= {BIAS: np.diag(imu.walks), GRAVITY_VECTOR: _GRAVITY_WALK}
        if Source.WHEELS in self.sources:
            walks[WHEEL_GAINS] = _GAIN_WALKS
        return {key: walk * self.duration**0.5 for key, walk in walks.items()}

    def rescaled(self, factor: float) -> "Link":
        """In a map that is `factor` times as large. Only vision measures in map units."""
        if self.tracked is None:
            return self
        return replace(
            self, tracked=TrackedMeasurement(self.tracked.keyframe, self.tracked.keyframe_from_body.rescaled(factor))
        )

    def moved(self, correction: np.ndarray) -> "Link":
        """Vision has revised the second node's pose by a motion (4, 4) on its right."""
        key = pose_key(self.second.number)
        tracked = self.tracked
        if tracked:
            mean, covariance = tracked.keyframe_from_body
            tracked = TrackedMeasurement(tracked.keyframe, UncertainPose(mean @ correction, covariance))
        return replace(self, tracked=tracked, values=self.values | {key: self.values[key] @ correction})

    def then(self, later: "Link") -> "Link | None":
        """The two as one. None if that would lose a measurement, or be too long."""
        if self.initialized or self.second.stamp != later.first.stamp:
            return None
        if self.sources | later.sources <= {Source.VISION}:
            return replace(later, first=self.first)
        if self.sources != later.sources or self.duration + later.duration > _LONGEST:
            return None
        floor = later.floor_variances
        if floor is not None and self.floor_variances is not None:
            floor = np.append(floor[:4] + self.floor_variances[:4], floor[4:])
        return replace(
            later,
            first=self.first,
            geometry=self.geometry and later.geometry and self.geometry.then(later.geometry),
            wheels=self.wheels and later.wheels and self.wheels.then(later.wheels),
            base_step=self.base_step + later.base_step,
            floor_variances=floor,
            observes_scale=self.observes_scale or later.observes_scale,
        )
