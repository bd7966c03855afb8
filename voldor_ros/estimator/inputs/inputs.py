"""The IMU, the wheels and the floor: what each measures of a step, and what each learns from its fusion."""

import math

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import FrameError
from voldor_ros.estimator.calibration.base_extrinsics import BaseExtrinsics
from voldor_ros.estimator.factors.imu_preintegration import ImuPreintegration
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.estimator.fusion import SENSORS, Fusion, VisualPose
from voldor_ros.estimator.initialization.imu_rotation import Upright
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.estimator.inputs.floor import FloorInput
from voldor_ros.estimator.inputs.imu import ImuInput
from voldor_ros.estimator.inputs.wheels import WheelInput
from voldor_ros.estimator.link import INERTIAL, Link, Source
from voldor_ros.estimator.state import (
    BASE_EXTRINSICS,
    GRAVITY_VECTOR,
    IMU_EXTRINSICS,
    LOG_SCALE,
    TIME_OFFSET,
    WHEEL_GAINS,
    WHEEL_TIME_OFFSET,
    Key,
    Node,
    pose_key,
)
from voldor_ros.geometry.lie import adjoint, invert, se3_log, so3_exp, twist_lengths
from voldor_ros.sensors.imu.parameters import Imu

_MOVING = 0.02  # m/s and rad/s. A robot that stands tells nothing of its wheels or its floor.
_WITHOUT_METRES = frozenset({Source.VISION, Source.GYROSCOPE})
_NOISE_MEMORY = 1.5  # Seconds of motion, over which a noise is estimated.


class Inputs:
    """All inputs beside vision. Without an IMU, wheels and the base's extrinsics, every call does next to nothing."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.imu = ImuInput(config.extrinsics.refine)
        self.base = BaseExtrinsics(config.extrinsics.refine)
        self.wheels = WheelInput()
        self._floor = FloorInput()
        self.body_from_camera = np.eye(4)
        self.estimates: dict[Key, tuple[np.ndarray, np.ndarray]] = {}
        """The latest value and deviations of each variable that calibrates the IMU or the wheels."""
        self.reset()

    @property
    def body_from_base(self) -> np.ndarray:
        """(4, 4) without `BASE_EXTRINSICS`."""
        return self.body_from_camera @ self.base.nominal

    @property
    def upright(self) -> Upright:
        """What the base's extrinsics say of gravity."""
        return Upright(self.body_from_base[:3, 2], self.base.is_given, self.wheels.wheels.buffer.is_heard)

    @property
    def is_heard(self) -> bool:
        """Whether the IMU or the wheels have ever sent a reading."""
        return self.imu.check.buffer.is_heard or self.wheels.wheels.buffer.is_heard

    @property
    def fault(self) -> str:
        """Why one that has been heard is not used."""
        return self.imu.fault or self.wheels.fault

    def add_imu(self, stamp: float, angular_velocity: np.ndarray, acceleration: np.ndarray | None) -> None:
        """Take in a reading."""
        if self._config.imu.enabled:
            self.imu.check.add(
                float(stamp), _joined(angular_velocity, np.zeros(3) if acceleration is None else acceleration)
            )

    def add_wheels(self, stamp: float, linear: np.ndarray, angular: np.ndarray) -> None:
        """Take in a reading."""
        if self._config.wheels.enabled:
            self.wheels.wheels.add(float(stamp), _joined(linear, angular))

    def set_view(self, view_from_camera: np.ndarray) -> None:
        """Change the rectification, and with it the body's frame."""
        self.body_from_camera = view_from_camera
        self.set_imu(self.imu.given)

    def set_imu(self, imu: Imu) -> None:
        """The IMU starts anew."""
        self.imu.use_imu(imu, self.body_from_camera)
        self.estimates.pop(IMU_EXTRINSICS, None)

    def reset(self) -> None:
        """The state is forgotten, and the time may have jumped."""
        self.imu.interrupt()
        self.base.restart()
        self.wheels.reset()
        self.set_scale(is_known=True, by_others=False)

    def set_scale(self, is_known: bool, by_others: bool) -> None:
        """Say whether the map's scale is known or free; and whether another sensor than the wheels measures it."""
        self.is_scale_known = is_known
        self._has_scale_by_others = by_others

    def watch(self, stamp: float) -> None:
        """Call it for each frame."""
        self.imu.watch(stamp)
        self.wheels.wheels.buffer.watch(stamp)

    def tell_what_is_pending(self) -> None:
        """The run ends, so no more motion will sharpen a figure, or show what the IMU waits for."""
        self.imu.tell_of_waiting()
        self.base.tell()

    def link(self, first: Node, second: Node, guess: np.ndarray) -> Link:
        """Their measurements between two frames. `guess` is a rough step of the body."""
        sources = set()
        if self.imu.source and self.imu.covers(first.stamp, second.stamp):
            sources.add(self.imu.source)
        wheels = self.wheels.measure(first, second)
        if wheels and self.is_scale_known and not self.wheels.is_refuted:
            sources.add(Source.WHEELS)
        floor = None
        step = np.zeros(6)
        seconds = second.stamp - first.stamp
        has_wheels = Source.WHEELS in sources
        may_be_on_floor = has_wheels or (self.base.is_given and self._has_scale_by_others)
        if wheels and has_wheels:
            step = se3_log(wheels.step.mean)
        elif may_be_on_floor:
            step = adjoint(invert(second.body_from_base)) @ se3_log(guess)
        if 0 < seconds < math.inf and may_be_on_floor and not self.wheels.wheels.is_spatial:
            sources.add(Source.FLOOR)
            floor = self._floor.variances(seconds, sum(twist_lengths(step)), has_wheels)
        return Link(
            first,
            second,
            frozenset(sources),
            wheels=wheels,
            base_step=step,
            floor_variances=floor,
            observes_scale=self.imu.excitation.tells_scale,
            are_imu_axes_confirmed=self.imu.are_axes_confirmed,
            wheels_give_metres=not self._has_scale_by_others,
        )

    def learn(
        self, fusion: Fusion, step: UncertainPose, vision: VisualPose | None, scene_depth: float
    ) -> tuple[Prior, ...]:
        """Take in a frame's result. Returns the priors of any variables that can be initialized now."""
        link = fusion.link
        if not (self.is_heard or link.sources) or not fusion.sources & SENSORS:
            return tuple(self.base.new_priors())
        if Source.VISION not in fusion.sources:
            vision = None
        if link.sources & {Source.WHEELS, Source.FLOOR}:
            self._learn_from_base(fusion, vision)
        for source in link.sources & INERTIAL:
            self._learn_from_imu(fusion, source)
        log_scale = float(fusion.values[LOG_SCALE][0])
        priors: list[Prior] = []
        if link.wheels and Source.WHEELS not in link.sources:
            seen = step.mean if vision and vision.has_position else None
            by_others = log_scale if self._has_scale_by_others else None
            priors = self.wheels.initialize(link, seen, bool(vision and vision.is_strong), scene_depth, by_others)
        if self.imu.check.buffer.is_heard:
            has_position = bool(vision and vision.has_position) or bool(fusion.sources & SENSORS - _WITHOUT_METRES)
            doubt = vision.doubt if vision and not fusion.is_checked else 0.0  # Constant velocity lessens none of it.
            pose = TrackedPose(link.second.stamp, fusion.pose, step.covariance + doubt, has_position)
            known = log_scale if self.is_scale_known else None
            is_sure = bool(vision and vision.is_strong)
            self.imu.check_extrinsics(pose, is_sure, None if known is None else math.exp(known), self.upright)
            if not self.imu.has_estimate:
                self.estimates.pop(IMU_EXTRINSICS, None)
            if not (self.imu.is_running or priors):
                priors = self.imu.initialize(link.second.number, pose, scene_depth, known, self.upright)
        self.is_scale_known |= any(prior.keys[0] == LOG_SCALE for prior in priors)
        return (*priors, *self.base.new_priors())

    def compare_with_wheels(self, start: float, end: float, seen: np.ndarray) -> bool:
        """Take in vision's own motion of the body between two frames, for a camera that has no transform.

        Returns whether `body_from_base` has changed.
        """
        offset = self.wheels.time_offset
        rolled = self.wheels.wheels.integrated(start + offset, end + offset).motion
        has_rotated = self.base.compare(invert(self.body_from_camera) @ seen @ self.body_from_camera, rolled)
        if has_rotated:
            self.wheels.start_anew()
        return has_rotated

    def _keep_estimates(self, fusion: Fusion, *keys: Key) -> None:
        self.estimates |= {key: (fusion.values[key], fusion.sigmas(key)) for key in keys}

    def _learn_from_imu(self, fusion: Fusion, source: Source) -> None:
        factor = fusion.factors[source]
        assert isinstance(factor, ImuPreintegration)
        gravity = fusion.values[GRAVITY_VECTOR]
        self.imu.time_offset = float(fusion.values[TIME_OFFSET][0])
        self._keep_estimates(fusion, IMU_EXTRINSICS, TIME_OFFSET)
        if Source.IMU in fusion.sources:
            body_from_world = fusion.values[pose_key(fusion.link.first.number)][:3, :3].T
            correction = so3_exp(fusion.values[IMU_EXTRINSICS][3:])
            self.imu.excitation.add(factor.motion, correction.T @ body_from_world @ gravity)
        self.imu.tested(source in fusion.sources, fusion.link.duration, gravity)
        self.imu.follow(fusion.values[IMU_EXTRINSICS])

    def _learn_from_base(self, fusion: Fusion, vision: VisualPose | None) -> None:
        link = fusion.link
        has_wheels = Source.WHEELS in link.sources
        if has_wheels:
            self.wheels.time_offset = float(fusion.values[WHEEL_TIME_OFFSET][0])
            self._keep_estimates(fusion, WHEEL_GAINS, WHEEL_TIME_OFFSET)
        if has_wheels or self._floor.is_kept:
            self.base.follow(fusion.values[BASE_EXTRINSICS], fusion.sigmas(BASE_EXTRINSICS), link.duration, has_wheels)
        motion, _ = link.base_motion(fusion.values).at(fusion.values, fusion.values[LOG_SCALE][0])
        steps = [motion, link.wheels.step.mean] if link.wheels else [motion]
        if max(max(twist_lengths(se3_log(step))) for step in steps) < _MOVING * link.duration:
            return
        has_rejected_wheels = vision and Source.WHEELS in link.sources - fusion.sources
        if not (has_rejected_wheels or (vision and vision.is_strong) or fusion.sources & {*INERTIAL, Source.GEOMETRY}):
            return
        gain = min(1.0, link.duration / _NOISE_MEMORY)
        if Source.FLOOR in link.sources:
            self._floor.learn(fusion.residual(Source.FLOOR), gain, has_wheels)
        if has_wheels:
            has_passed = Source.WHEELS in fusion.sources
            self.wheels.learn_noise(fusion.residual(Source.WHEELS), gain)
            self.wheels.tested(link, has_passed, metres=float(np.linalg.norm(motion[:3, 3])))
            gains, sigmas = self.estimates[WHEEL_GAINS]
            self.wheels.check_radius(gains[0], sigmas[0])


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    try:
        return np.array([first, second], float).reshape(6)
    except (TypeError, ValueError) as error:
        raise FrameError(f"a reading must be two vectors of three numbers, not {first!r} and {second!r}") from error
