"""The IMU and the wheels, as the main loop sees them. Without either, every call does next to nothing."""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import FrameError
from voldor_ros.estimate import ScaleSource
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert, scaled, se3_log, twist_lengths
from voldor_ros.inertial.chain import Chain
from voldor_ros.inertial.fusion import Fusion
from voldor_ros.inertial.imu import Imu
from voldor_ros.inertial.reckoning import MeasuredScale, Reckoning
from voldor_ros.inertial.trail import Drift, Fix
from voldor_ros.inertial.wheels import Wheels
from voldor_ros.pipeline.forecast import Inertia

# How far the map drifts at each keyframe, beside that keyframe's own correction.
_POSITION_DRIFT = 5e-4  # Scene depths.
_TURN_DRIFT = 5e-4  # Radians.
_UNIT_DRIFT = 0.004  # Of one camera's scale, as a share.
_RECKONED_RESTART = 0.1  # The same for a new map whose first step has its length from the IMU or the wheels.
_BLIND_RESTART = 0.5  # And for any other new map.
_SURE_SCALE = 0.1  # The share to which a map's metres must be known, for the IMU and the wheels to build on them.
_OWN_SCALE_SIGMA = 0.02  # The share by which any other source's metres may differ from theirs.


class Aid(NamedTuple):
    """What the keyframe's branch is handed. Nothing changes it."""

    chain: Chain | None = None
    by_imu: MeasuredScale | None = None
    by_wheels: MeasuredScale | None = None


class Aids:
    """For each frame: `begin`; then `placed`, `carried` or `missed`; and then `end`."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.fusion = Fusion()
        self._wheels = Wheels()
        self._view_from_camera = np.eye(4)
        self.camera_from_base = invert(LOOKING_FORWARD)
        self.reckoning: Reckoning | None = None
        """To the present frame."""
        self._last_stamp: float | None = None
        """Of the last frame, if it has a pose."""
        self._drift = Drift()
        self._source = ScaleSource.ARBITRARY
        self._scale_sigma = math.inf

    @property
    def is_heard(self) -> bool:
        """Whether either has ever sent a reading."""
        return self.fusion.check.inflow.is_heard or self._wheels.inflow.is_heard

    @property
    def fault(self) -> str:
        """Why one that has been heard is not used."""
        return self.fusion.fault or self._wheels.fault

    def inertia(self, stamp: float) -> Inertia | None:
        """At the frame that was just answered, if the filter runs."""
        follower = self.fusion.follower
        if follower is None or self._last_stamp is None:
            return None
        return Inertia(follower.at(stamp), self.fusion.imu, self._view_from_camera, self.fusion.check.gains.copy())

    def add_imu(self, stamp: float, angular_velocity: np.ndarray, acceleration: np.ndarray) -> None:
        """Take in a reading."""
        if self._config.imu.enabled:
            self.fusion.check.add(float(stamp), _joined(angular_velocity, acceleration))

    def add_wheels(self, stamp: float, linear: np.ndarray, angular: np.ndarray) -> None:
        """Take in a reading."""
        if self._config.wheels.enabled:
            self._wheels.add(float(stamp), _joined(linear, angular))

    def set_view(self, view_from_camera: np.ndarray) -> None:
        """Change the rectification."""
        self._view_from_camera = view_from_camera
        self.set_imu(self.fusion.imu)
        self.set_mount(self.camera_from_base)

    def set_imu(self, imu: Imu) -> None:
        """The IMU starts anew."""
        self.fusion.mount(imu, self._view_from_camera)

    def set_mount(self, camera_from_base: np.ndarray, has_moved: bool = False) -> None:
        """Say where the wheels' frame lies. It `has_moved` there since the last frame, or else it has always been."""
        self.camera_from_base = camera_from_base
        self._wheels.view_from_base = self._view_from_camera @ camera_from_base
        if not has_moved:
            self._wheels.last_mount = self._wheels.view_from_base
            self._wheels.interrupt()

    def end(self) -> None:
        """The frame is answered."""
        self._wheels.last_mount = self._wheels.view_from_base

    def reset(self) -> None:
        """The map is forgotten, and the time may have jumped."""
        self.fusion.forget()
        self.missed()

    def begin(self, stamp: float, true_last_stamp: float | None) -> None:
        """Look at the readings, and reckon the step to this frame. The last frame's stamp may have been a stray."""
        self.reckoning = None
        if not self.is_heard:
            return
        if true_last_stamp is not None:
            self.fusion.take_back(true_last_stamp)
            self._wheels.interrupt()
            self._last_stamp = None
        self.fusion.watch(stamp)
        self._wheels.inflow.watch(stamp)
        if self._last_stamp is None:
            return
        follower = self.fusion.follower
        if follower and self.fusion.can_reckon(stamp):
            self.reckoning = follower.reckon(self._last_stamp, stamp)
        else:
            self.reckoning = self._wheels.reckon(self._last_stamp, stamp)

    def placed(self, fix: Fix) -> None:
        """Vision has placed the frame."""
        self._last_stamp = fix.stamp
        if not self.is_heard:
            return
        fix = fix._replace(drift=self._drift)
        self._drift = Drift()
        is_sure = self._scale_sigma < _SURE_SCALE
        is_in_metres = is_sure and self._source not in (ScaleSource.ARBITRARY, ScaleSource.CARRIED)
        has_sigma = is_in_metres and self._source is not ScaleSource.IMU
        self.fusion.placed(fix, math.hypot(self._scale_sigma, _OWN_SCALE_SIGMA) if has_sigma else None)
        self._wheels.placed(fix, is_in_metres and self._source is not ScaleSource.WHEELS)

    def carried(self, stamp: float) -> None:
        """Another sensor than the camera has placed the frame. The wheels then keep the IMU's velocity true."""
        follower = self.fusion.follower
        if follower and self._last_stamp is not None and self.fusion.can_reckon(stamp):
            follower.coast(stamp, self._wheels.velocity(self._last_stamp, stamp))
        self._wheels.interrupt()
        self._last_stamp = stamp

    def missed(self) -> None:
        """The frame has no pose."""
        self._wheels.interrupt()
        self._last_stamp = None

    def for_keyframe(self, stamp: float, scene_depth: float) -> Aid:
        """For the frame that has just been placed."""
        follower = self.fusion.follower
        chain = follower.chain(scene_depth) if follower else None
        return Aid(chain, by_imu=self.fusion.scale, by_wheels=self._wheels.scale(stamp))

    def keyframe_finished(
        self,
        before: np.ndarray,
        after: np.ndarray,
        *,
        growth: float,
        scene_depth: float,
        starts_map: bool,
        source: ScaleSource,
        sigma: float,
    ) -> None:
        """A keyframe has moved from one pose to another, and the map has grown and has this source of scale."""
        was_sensed = self._source.is_depth_sensor
        self._source = source
        self._scale_sigma = sigma
        if not self.is_heard:
            return
        to_keyframe = invert(before)

        def moved(pose: np.ndarray) -> np.ndarray:
            return after @ scaled(to_keyframe @ pose, growth)

        if self.reckoning:  # The frame in hand may have waited for this keyframe.
            self.reckoning = self.reckoning.grown(growth)
        self.fusion.move(moved, growth)
        self._wheels.move(moved, growth)
        if source.is_depth_sensor:
            unit = 0.0 if was_sensed else _BLIND_RESTART
        elif starts_map:
            unit = _RECKONED_RESTART if self.reckoning else _BLIND_RESTART
        else:
            unit = _UNIT_DRIFT
        shift, turn = twist_lengths(se3_log(to_keyframe @ after))
        self._drift = Drift(
            position=math.hypot(growth * shift, _POSITION_DRIFT * scene_depth),
            turn=math.hypot(turn, _TURN_DRIFT),
            unit=math.hypot(self._drift.unit, unit),
        )


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    try:
        return np.array([first, second], float).reshape(6)
    except (TypeError, ValueError) as error:
        raise FrameError(f"a reading must be two vectors of three numbers, not {first!r} and {second!r}") from error
