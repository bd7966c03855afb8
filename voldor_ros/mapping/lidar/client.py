"""The odometry's side of registration: it hands sweeps to that stage, and follows the poses that come back."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config, Mode
from voldor_ros.errors import SettingError, WorkerError
from voldor_ros.estimate import Estimate
from voldor_ros.geometry.lie import invert, orthonormal, per_axis, se3_exp, se3_log
from voldor_ros.mapping.stage import Stage, require
from voldor_ros.sensors.depth.lidar import Scan
from voldor_ros.sensors.depth.sensor import DepthSensor
from voldor_ros.tracking.pose_measurement import PoseMeasurement, PoseSource

_SILENCE = 0.5  # Seconds for which the LiDAR's last velocity may carry the pose: a few sweeps.
_EXTRAPOLATION_SIGMAS = per_axis(0.05, 0.01)  # Metres and radians, of a step that this velocity predicts.


class _Sweep(NamedTuple):
    stamp: float
    pose: np.ndarray


class RegistrationClient:
    """Keeps registered_from_odom, which is the registration's correction."""

    def __init__(self, config: Config, background: bool) -> None:
        if config.wanted_mode is not Mode.LIDAR:
            raise SettingError(f"lidar.register needs the mode lidar, not {config.mode}")
        require("small_gicp", "lidar.register", "align")
        from voldor_ros.mapping.lidar.registration import Registration

        self.stage = Stage("sweeps", partial(Registration, config.lidar.voxel), background)
        self._registered_from_odom = np.eye(4)
        self._count = 0
        self._under_way = _Sweep(-math.inf, np.eye(4))
        """With the odometry's pose."""
        self._last_registered = _Sweep(-math.inf, np.eye(4))
        """With its registered pose."""
        self._twist = np.zeros(6)
        self._last_frame_stamp = -math.inf

    def extrapolate(self, last_pose: np.ndarray, stamp: float) -> PoseMeasurement | None:
        """The last frame's pose, moved on to this stamp; None unless the LiDAR's velocity is up to date."""
        if not 0 <= stamp - self._last_registered.stamp < _SILENCE:
            return None
        # The last stamp may have been a stray, far ahead.
        step = se3_exp(self._twist * max(0.0, stamp - self._last_frame_stamp))
        return PoseMeasurement(last_pose @ step, np.diag(_EXTRAPOLATION_SIGMAS**2), PoseSource.LIDAR)

    def update(self, estimate: Estimate, sensor: DepthSensor | None) -> Estimate:
        """Register the frame's sweep, if it has one and there is time."""
        self._collect()
        can_deskew = math.isfinite(self._last_frame_stamp)  # The first frame has no velocity.
        self._last_frame_stamp = estimate.stamp
        if isinstance(sensor, Scan) and can_deskew and not self.stage.worker.busy:
            self._under_way = _Sweep(estimate.stamp, estimate.pose)
            guess = self._registered_from_odom @ estimate.pose
            self.stage.submit("register", lambda: (sensor.deskewed(estimate.twist), guess))
            self._collect()
        pose = self._registered_from_odom @ estimate.pose
        return replace(estimate, registered_pose=pose, map_pose=pose, registered_scans=self._count)

    def _collect(self) -> None:
        try:
            pose = self.stage.worker.collect()
        except WorkerError:  # The next sweep begins a new local map, at the present pose.
            return
        if pose is None:
            return
        elapsed = self._under_way.stamp - self._last_registered.stamp
        if 0 < elapsed < _SILENCE:
            self._twist = se3_log(invert(self._last_registered.pose) @ pose) / elapsed
        self._registered_from_odom = orthonormal(pose @ invert(self._under_way.pose))
        self._last_registered = _Sweep(self._under_way.stamp, pose)
        self._count += 1
