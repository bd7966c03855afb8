"""The IMU as the estimator's input: it waits for its initialization, runs, and starts anew if it keeps failing."""

import logging
import math
from collections import deque

import numpy as np

from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.gating import Record
from voldor_ros.estimator.initialization.inertial import InertialInitializer
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.geometry.lie import invert
from voldor_ros.sensors.excitation import Excitation
from voldor_ros.sensors.imu import Imu
from voldor_ros.sensors.imu_check import ImuCheck
from voldor_ros.sensors.mounted_imu import MountedImu

_KEPT = 12.0  # Seconds of poses from which the initialization is tried.
_LEVEL_MEMORY = 20.0  # Seconds over which accelerations are averaged for gravity, until then.
_FIRST_WEIGHT = 0.05  # Seconds for which the first frame's acceleration counts in that.
_LONGEST_FAULT = 0.6  # Seconds of failures at the gate, after which the IMU's state itself is taken to be wrong.
_NO_EXTRINSICS = (
    "the IMU is not used, because its mount is missing: give the transform from the camera to it on /tf_static, or "
    "T_cam_imu in imu.calibration"
)

logger = logging.getLogger(__name__)


class ImuInput:
    """For one IMU at a time."""

    def __init__(self) -> None:
        self.check = ImuCheck()
        self.imu = Imu()
        self.mounted: MountedImu | None = None
        self._initializer: InertialInitializer | None = None
        self.time_offset: float | None = None
        """The latest estimate."""
        self.stop()

    @property
    def fault(self) -> str:
        """Why an IMU that has been heard is not used."""
        if not self.check.inflow.is_heard:
            return ""
        own = self._initializer.fault if self._initializer else _NO_EXTRINSICS
        return self.check.inflow.fault or self.check.fault or own

    @property
    def averaged_gravity(self) -> np.ndarray | None:
        """Its direction in the world while the IMU does not run, unless something speaks against the IMU."""
        return self._gravity if self.check.feels_gravity and not self.fault and self._gravity.any() else None

    def mount(self, imu: Imu, body_from_camera: np.ndarray) -> None:
        """Start anew with this IMU."""
        self.imu = imu
        self.mounted = self._initializer = None
        if imu.camera_from_imu is not None:
            self.mounted = MountedImu(self.check.inflow.samples, imu, body_from_camera @ imu.camera_from_imu)
            self._initializer = InertialInitializer(self.mounted, self.check, imu.time_offset)
        self.stop()

    def stop(self, gravity: np.ndarray | None = None) -> None:
        """The poses so far say nothing of the next. Gravity (3,) in the world is kept for a while, if it is given."""
        self.is_running = False
        self.excitation = Excitation()
        self._record = Record(_LONGEST_FAULT, _LONGEST_FAULT)
        self._tracked: deque[TrackedPose] = deque()
        self._gravity = np.zeros(3) if gravity is None else gravity

    def watch(self, stamp: float) -> None:
        """Call it for each frame, before that is tracked."""
        self.check.watch(stamp)
        if self.check.inflow.is_heard and self.mounted is None:
            self.check.inflow.tell_once("place", _NO_EXTRINSICS)
        if self.check.inflow.fault:
            self.stop()

    def covers(self, start: float, end: float) -> bool:
        """Whether it runs, and has readings between two frames."""
        return self.is_running and start < end and self.check.inflow.reaches(start) and self.check.inflow.reaches(end)

    def tested(self, has_passed: bool, seconds: float, gravity: np.ndarray) -> None:
        """Take in the gate's result for a step."""
        self._record.add(has_passed, seconds)
        if self._record.is_refuted:
            logger.info("the IMU starts anew")
            self.stop(gravity)

    def take_back(self, stamp: float) -> None:
        """The last frame had a stray stamp, and lay at about this one."""
        while self._tracked and self._tracked[-1].stamp > stamp:
            self._tracked.pop()

    def correct(self, before: np.ndarray, after: np.ndarray, factor: float) -> None:
        """A keyframe has moved from one pose to another, and the map has grown around it by a factor."""
        if self._tracked:
            old_from_world = invert(before)
            self._tracked = deque(each.corrected(old_from_world, after, factor) for each in self._tracked)

    def initialize(self, node: int, pose: TrackedPose, scene_depth: float, log_scale: float | None) -> list[Prior]:
        """Take in a frame's pose while the IMU does not run. See `InertialInitializer.attempt`."""
        if not (
            self.mounted and self._initializer and self.check.feels_gravity and self.check.inflow.reaches(pose.stamp)
        ):
            return []
        elapsed = pose.stamp - self._tracked[-1].stamp if self._tracked else _FIRST_WEIGHT
        force = self.mounted.reading_at(pose.stamp + (self.time_offset or self.imu.time_offset))[3:]
        self._gravity = (
            self._gravity * math.exp(-elapsed / _LEVEL_MEMORY) - pose.world_from_view[:3, :3] @ force * elapsed
        )
        self._tracked.append(pose)
        while pose.stamp - self._tracked[0].stamp > _KEPT:
            self._tracked.popleft()
        priors = self._initializer.attempt(node, list(self._tracked), scene_depth, log_scale)
        self.time_offset = self._initializer.time_offset
        if priors:
            self._tracked.clear()
            self.is_running = True
        return priors
