"""The IMU's life beside vision: it waits for a start, is followed, and starts anew if it fails."""

import logging
import math
from collections import deque

import numpy as np

from voldor_ros.inertial import belief as parts
from voldor_ros.inertial.follower import Follower
from voldor_ros.inertial.imu import Imu
from voldor_ros.inertial.imu_check import ImuCheck
from voldor_ros.inertial.mounted_imu import MountedImu
from voldor_ros.inertial.reckoning import MeasuredScale
from voldor_ros.inertial.starter import Starter
from voldor_ros.inertial.trail import Fix, Moved

_TRAIL = 12.0  # Seconds of fixes from which a start is tried.
_LONGEST_ALONE = 3.0  # Seconds for which the IMU carries the pose by itself.
_LEVEL_MEMORY = 20.0  # Seconds over which accelerations are averaged for gravity, until the filter runs.
_FIRST_WEIGHT = 0.05  # Seconds for which the first frame's acceleration counts in that.
_NO_PLACE = (
    "the IMU is not used, because its mount is missing: give the transform from the camera to it on /tf_static, or "
    "T_cam_imu in imu.calibration"
)

logger = logging.getLogger(__name__)


class Fusion:
    """Takes the IMU's readings and vision's fixes."""

    def __init__(self) -> None:
        self.check = ImuCheck()
        self.imu = Imu()
        self.mounted: MountedImu | None = None
        self._starter: Starter | None = None
        self._follower: Follower | None = None
        self._trail: deque[Fix] = deque()
        """Only until the start."""
        self._felt = np.zeros(3)
        """The accelerations' weighted sum, along the world's axes."""
        self.time_offset: float | None = None
        """The latest estimate."""

    @property
    def follower(self) -> Follower | None:
        """The filter, if it can be asked."""
        return self._follower if self._follower and self._follower.is_up_to_date else None

    @property
    def fault(self) -> str:
        """Why an IMU that has been heard is not used."""
        if not self.check.inflow.is_heard:
            return ""
        return self.check.inflow.fault or self.check.fault or (self._starter.fault if self._starter else _NO_PLACE)

    @property
    def is_usable(self) -> bool:
        """Whether nothing speaks against the IMU so far."""
        return self.check.feels_gravity and not self.fault

    @property
    def scale(self) -> MeasuredScale | None:
        """By the filter."""
        if self.follower is None:
            return None
        belief = self.follower.belief
        return MeasuredScale(math.exp(-belief.log_unit), belief.sigma(parts.UNIT))

    @property
    def down(self) -> np.ndarray | None:
        """Gravity's direction in the map's world."""
        if self.follower:
            down = self.follower.belief.world_from_view[:3, :3] @ self.follower.belief.gravity
        elif self.is_usable and self._felt.any():
            down = -self._felt
        else:
            return None
        return down / np.linalg.norm(down)

    def mount(self, imu: Imu, view_from_camera: np.ndarray) -> None:
        """Start anew with this IMU."""
        self.imu = imu
        self.mounted = self._starter = None
        if imu.camera_from_imu is not None:
            self.mounted = MountedImu(self.check.inflow.samples, imu, view_from_camera @ imu.camera_from_imu)
            self._starter = Starter(self.mounted, self.check, imu.time_offset)
        self.forget()

    def forget(self) -> None:
        """The fixes so far say nothing of the next."""
        self._follower = None
        self._trail.clear()
        self._felt = np.zeros(3)

    def watch(self, stamp: float) -> None:
        """Call it for each frame, before it is placed."""
        self.check.watch(stamp)
        if self.check.inflow.is_heard and self.mounted is None:
            self.check.inflow.tell_once("place", _NO_PLACE)
        if self.check.inflow.fault:
            self.forget()

    def can_reckon(self, stamp: float) -> bool:
        """Whether the filter and the readings reach to this frame."""
        follower = self.follower
        is_recent = follower is not None and 0 < stamp - follower.anchored_at <= _LONGEST_ALONE
        return is_recent and self.check.inflow.reaches(stamp)

    def placed(self, fix: Fix, scale_sigma: float | None) -> None:
        """Take in a placed frame. `scale_sigma` is the map's, if something else has given it metres."""
        if self._follower and (self._follower.is_refuted or fix.stamp - self._follower.anchored_at > _LONGEST_ALONE):
            logger.info("the IMU starts anew")
            self._stop(self._follower)
        if self._follower:
            self._follower.add(fix)
            self.time_offset = self._follower.belief.time_offset
        elif self.check.feels_gravity and self.check.inflow.reaches(fix.stamp):
            self._await_start(fix, scale_sigma)

    def take_back(self, stamp: float) -> None:
        """The last frame had a stray stamp, and lay at about this one."""
        if self._follower:
            self._follower.take_back(stamp)
        while self._trail and self._trail[-1].stamp > stamp:
            self._trail.pop()

    def move(self, moved: Moved, growth: float) -> None:
        """The map has changed, and with it each pose."""
        self._trail = deque(fix.moved(moved, growth) for fix in self._trail)
        if self._follower:
            self._follower.move(moved, growth)

    def _stop(self, follower: Follower) -> None:
        """Gravity's direction is kept for a while."""
        self.forget()
        self._felt = -follower.belief.world_from_view[:3, :3] @ follower.belief.gravity

    def _await_start(self, fix: Fix, scale_sigma: float | None) -> None:
        if self.mounted is None or self._starter is None:
            return
        if fix.starts_map:
            self.forget()
        elapsed = fix.stamp - self._trail[-1].stamp if self._trail else _FIRST_WEIGHT
        felt = self.mounted.reading_at(fix.stamp + (self.time_offset or self.imu.time_offset))[3:]
        self._felt = self._felt * math.exp(-elapsed / _LEVEL_MEMORY) + fix.world_from_view[:3, :3] @ felt * elapsed
        self._trail.append(fix)
        while fix.stamp - self._trail[0].stamp > _TRAIL:
            self._trail.popleft()
        started = self._starter.attempt(list(self._trail), fix.scene_depth, scale_sigma)
        self.time_offset = self._starter.time_offset
        if started is not None:
            first, belief = started
            *earlier, newest = (each for each in self._trail if each.number >= first.number)
            self._follower = Follower(self.mounted, belief, earlier)
            self._follower.add(newest)
            self._trail.clear()
