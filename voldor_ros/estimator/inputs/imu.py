"""The IMU as the estimator's input: it waits for its initialization, runs, and starts anew if it keeps failing."""

import logging
import math
from collections import deque
from dataclasses import replace
from itertools import pairwise

import numpy as np

from voldor_ros.estimator.calibration.imu_extrinsics import Correction, ImuExtrinsicsCheck
from voldor_ros.estimator.calibration.priors import GIVEN_EXTRINSICS, HELD_EXTRINSICS
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.gating import GateHistory
from voldor_ros.estimator.initialization.imu_rotation import Upright
from voldor_ros.estimator.initialization.inertial import InertialInitializer
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.estimator.link import Source
from voldor_ros.geometry.lie import invert, per_axis, rigid
from voldor_ros.sensors.imu.check import ImuCheck
from voldor_ros.sensors.imu.excitation import Excitation
from voldor_ros.sensors.imu.model import ImuModel
from voldor_ros.sensors.imu.parameters import Imu

_KEPT = 12.0  # Seconds of poses from which the initialization is tried.
_LEVEL_MEMORY = 20.0  # Seconds over which accelerations are averaged for gravity, until then.
_FIRST_WEIGHT = 0.05  # Seconds for which the first frame's acceleration counts in that.
_LONGEST_FAULT = 0.6  # Seconds of failures at the gate, after which the IMU's state itself is taken to be wrong.
_STEEPEST_RAMP = math.radians(12)  # A base that the IMU finds nearer to level than this bears its extrinsics out.
_UPRIGHT = math.radians(35)  # The same for a camera that is only assumed to be level. No base tilts further.
_WARNING_DELAY = 15.0  # Seconds for which the IMU may wait for a motion, before the user is told.
_FOUND_EXTRINSICS = per_axis(0.1, 0.1)  # Metres and radians: the deviations of those that only the motion has given.
_MISSING = (
    "the IMU is not used, because its mount is missing: give the transform from the camera to it on /tf_static, or "
    "T_cam_imu in imu.calibration"
)
_SHOW_IT = "Or else turn, speed up and brake before a scene with texture, from which it is found"
_REFUTED = "the IMU is not used, because its readings do not fit its mount: check its transform and its signs"
_NOT_UPRIGHT = "the IMU is not used yet, because it feels gravity {:.0f} degrees off the base's z: check its mount"

logger = logging.getLogger(__name__)


class ImuInput:
    """One IMU at a time. Unless the input `refines` the extrinsics, they stay as they are given."""

    def __init__(self, refines: bool) -> None:
        self._refines = refines
        self.check = ImuCheck()
        self.time_offset: float | None = None
        """The latest estimate."""
        self.is_running = False
        self._has_accelerometer = False
        self._extrinsics_fault = ""
        self._waits_since: float | None = None
        self.use_imu(Imu(), np.eye(4))

    @property
    def fault(self) -> str:
        """Why an IMU that has been heard is not used, or only its gyroscope."""
        if not self.check.buffer.is_heard:
            return ""
        return self.check.buffer.fault or self._extrinsics_fault or self._initializer.fault or self.check.fault

    @property
    def source(self) -> Source | None:
        """What of it runs."""
        if not self.is_running:
            return None
        return Source.IMU if self._has_accelerometer else Source.GYROSCOPE

    @property
    def averaged_gravity(self) -> np.ndarray | None:
        """Its direction in the world while the IMU does not run, unless something speaks against the IMU."""
        return self._gravity if self.check.feels_gravity and not self.fault and self._gravity.any() else None

    @property
    def is_tilt_checked(self) -> bool:
        """Whether the base's extrinsics or the motion bear out where the IMU feels gravity."""
        return self._has_been_upright or self._extrinsics.is_tilt_confirmed

    @property
    def are_axes_confirmed(self) -> bool:
        """See `ImuExtrinsicsCheck`."""
        return self._extrinsics.are_axes_confirmed

    @property
    def has_estimate(self) -> bool:
        """Whether the last estimate of `IMU_EXTRINSICS` refers to the extrinsics in use, and those still stand."""
        return self.model.first_node < math.inf and not self._extrinsics.is_refuted

    @property
    def extrinsics_sigmas(self) -> np.ndarray:
        """(6,) the prior's, on `IMU_EXTRINSICS`."""
        if not self._refines:
            return HELD_EXTRINSICS
        if self.given.camera_from_imu is None:
            return _FOUND_EXTRINSICS
        return GIVEN_EXTRINSICS if self.imu is self.given else np.append(GIVEN_EXTRINSICS[:3], _FOUND_EXTRINSICS[3:])

    def use_imu(self, imu: Imu, body_from_camera: np.ndarray) -> None:
        """Start anew with this IMU."""
        self.given = imu
        self._body_from_camera = body_from_camera
        self.check.set_signs(np.ones(6))
        self._use(imu)
        self.stop()

    def stop(self, gravity: np.ndarray | None = None) -> None:
        """The poses so far say nothing of the next. Gravity (3,) in the world is kept for a while, if it is given."""
        self._pause()
        self._tracked: deque[TrackedPose] = deque()
        self._gravity = np.zeros(3) if gravity is None or not self._has_accelerometer else gravity
        self._has_accelerometer = self.check.feels_gravity

    def interrupt(self) -> None:
        """The next pose does not go on from the last."""
        self.stop()
        self._extrinsics.interrupt()

    def watch(self, stamp: float) -> None:
        """Call it for each frame, before that is tracked."""
        self.check.watch(stamp)
        if self.check.buffer.fault or self.check.feels_gravity != self._has_accelerometer:
            self.interrupt()
        if not (self.check.buffer.is_heard and self._extrinsics_fault):
            self._waits_since = stamp
        elif not self._refines or abs(stamp - (self._waits_since or stamp)) > _WARNING_DELAY:
            self.tell_of_waiting()
        self._waits_since = self._waits_since or stamp

    def tell_of_waiting(self) -> None:
        """Warn once, if it has been heard and its extrinsics keep it from being used."""
        if self.check.buffer.is_heard and self._extrinsics_fault:
            self.check.buffer.tell_once("extrinsics", self._extrinsics_fault)

    def covers(self, start: float, end: float) -> bool:
        """Whether it runs, and has readings between two frames."""
        return self.is_running and start < end and self.check.buffer.reaches(start) and self.check.buffer.reaches(end)

    def tested(self, has_passed: bool, seconds: float, gravity: np.ndarray) -> None:
        """Take in the gate's result for a step."""
        self._history.add(has_passed, seconds)
        if self._history.is_refuted:
            logger.info("the IMU starts anew")
            self._extrinsics.is_confirmed = False
            self.stop(gravity)

    def follow(self, extrinsics: np.ndarray) -> None:
        """Take in the estimate of `IMU_EXTRINSICS`."""
        self._extrinsics.follow(extrinsics[3:])
        if self._extrinsics.is_refuted:
            self._extrinsics_fault = _REFUTED
            self.stop()

    def take_back(self, stamp: float) -> None:
        """The last frame had a stray stamp, and lay at about this one."""
        self._extrinsics.interrupt()
        while self._tracked and self._tracked[-1].stamp > stamp:
            self._tracked.pop()

    def correct(self, before: np.ndarray, after: np.ndarray, factor: float) -> None:
        """A keyframe has moved from one pose to another, and the map was rescaled around it by a factor."""
        self._extrinsics.correct(before, after, factor)
        if self._tracked:
            old_from_world = invert(before)
            self._tracked = deque(each.corrected(old_from_world, after, factor) for each in self._tracked)

    def check_extrinsics(self, pose: TrackedPose, is_sure: bool, scale: float | None, upright: Upright) -> None:
        """Take in any frame's pose. It `is_sure` if strong vision has a part in it. `scale` is the map's, if known."""
        if not (self.check.is_checked and self._extrinsics.add(pose, is_sure)):
            return
        offset = self.time_offset if self.is_running else self._initializer.likely_offset
        correction = self._extrinsics.test(offset or 0.0, scale if self._has_accelerometer else 0.0, upright)
        is_missing = self.imu.camera_from_imu is None
        if correction and self._refines:
            self._take(correction)
        elif self._extrinsics.is_refuted and not is_missing:
            self._extrinsics_fault = f"the IMU is not used, because {correction}" if correction else _REFUTED
            if self.is_running:
                self.stop()
        elif not is_missing and self.is_tilt_checked:
            self._extrinsics_fault = ""

    def initialize(
        self, node: int, pose: TrackedPose, scene_depth: float, log_scale: float | None, upright: Upright
    ) -> list[Prior]:
        """Take in a frame's pose while the IMU does not run. See `InertialInitializer.attempt`."""
        if not (self.check.is_checked and self.check.buffer.reaches(pose.stamp)):
            return []
        if self._has_accelerometer:
            self._average_gravity(pose, pose.stamp - self._tracked[-1].stamp if self._tracked else _FIRST_WEIGHT)
            self._check_upright(pose, upright)
        self._tracked.append(pose)
        while pose.stamp - self._tracked[0].stamp > _KEPT:
            self._tracked.popleft()
        priors = self._initializer.attempt(
            node, list(self._tracked), scene_depth, log_scale, may_start=not self._extrinsics_fault
        )
        self.time_offset = self._initializer.time_offset
        if priors:
            self._tracked.clear()
            self.is_running = True
            self.model.first_node = min(self.model.first_node, node)
        return priors

    def _pause(self) -> None:
        self.is_running = False
        self.excitation = Excitation()
        self._history = GateHistory(_LONGEST_FAULT, _LONGEST_FAULT)

    def _use(self, imu: Imu) -> None:
        self.imu = imu
        """As it is used: with any gross error corrected."""
        is_given = imu.camera_from_imu is not None
        camera_from_imu = np.eye(4) if imu.camera_from_imu is None else imu.camera_from_imu
        self.model = ImuModel(self.check.buffer.samples, imu, self._body_from_camera @ camera_from_imu)
        self.model.first_node = math.inf
        self._initializer = InertialInitializer(self.model, self.check, imu.time_offset, self.extrinsics_sigmas)
        self._extrinsics = ImuExtrinsicsCheck(self.model, is_given)
        self._extrinsics_fault = "" if is_given else f"{_MISSING}. {_SHOW_IT}" if self._refines else _MISSING
        self._waits_since = None
        self._has_been_upright = False
        self._gravity = np.zeros(3)
        self._pause()

    def _take(self, correction: Correction) -> None:
        """The poses so far stay, so that the initialization can follow at once."""
        before = self.imu.camera_from_imu
        after = (np.eye(4) if before is None else before) @ rigid(correction.rotation)
        self.check.set_signs(self.check.signs * correction.signs)
        self._use(replace(self.imu, camera_from_imu=after))
        self._extrinsics.mark_as_found()
        if self._has_accelerometer:
            for earlier, pose in pairwise(self._tracked):
                self._average_gravity(pose, pose.stamp - earlier.stamp)
        if before is None:
            text = f"the IMU's extrinsics are missing: from the motion, {correction.as_found()}"
        else:
            text = f"the IMU's extrinsics are corrected, because {correction}. Mend its transform or its driver"
        logger.warning("%s", text)

    def _average_gravity(self, pose: TrackedPose, elapsed: float) -> None:
        force = self.model.reading_at(pose.stamp + (self.time_offset or self.imu.time_offset))[3:]
        rotation = pose.world_from_view[:3, :3]
        self._gravity = self._gravity * math.exp(-elapsed / _LEVEL_MEMORY) - rotation @ force * elapsed

    def _check_upright(self, pose: TrackedPose, upright: Upright) -> None:
        """An IMU that finds the base on its side or its head must wait until the motion has borne that out."""
        if self._extrinsics.is_refuted or self.is_tilt_checked:
            return
        up = pose.world_from_view[:3, :3] @ upright.up
        tilt = math.atan2(np.linalg.norm(np.cross(self._gravity, up)), -self._gravity @ up)
        self._has_been_upright = tilt < (_STEEPEST_RAMP if upright.is_given else _UPRIGHT)
        self._extrinsics_fault = _NOT_UPRIGHT.format(math.degrees(tilt)) if upright.is_given and tilt > _UPRIGHT else ""
