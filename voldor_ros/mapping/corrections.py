"""Runs registration and loop closure beside the odometry, and adds their corrections to each estimate."""

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate
from voldor_ros.geometry.placement import Placement
from voldor_ros.mapping.loop_closing import LoopClosing, Outlook
from voldor_ros.mapping.sweep_following import SweepFollowing
from voldor_ros.scale.sensor import DepthSensor


class Corrections:
    """Both stages, either of which may be off."""

    def __init__(self, config: Config, background: bool) -> None:
        self._sweeps = SweepFollowing(config, background) if config.lidar.register else None
        self._loops = LoopClosing(config, background) if config.loop_closure.enabled else None

    def place_by_lidar(self, last_pose: np.ndarray, stamp: float) -> Placement | None:
        """A frame that vision cannot place, from the last frame's pose and the LiDAR's velocity."""
        return self._sweeps.coast(last_pose, stamp) if self._sweeps else None

    def mark_gap(self) -> None:
        """The odometry has lost track of some motion."""
        if self._loops:
            self._loops.mark_gap()

    def apply(self, estimate: Estimate, sensor: DepthSensor | None, outlook: Outlook) -> Estimate:
        """The estimate with its corrected poses."""
        if self._sweeps:
            estimate = self._sweeps.update(estimate, sensor)
        if self._loops:
            estimate = self._loops.update(estimate, outlook)
        return estimate

    def close(self) -> None:
        """End the stages' processes."""
        if self._sweeps:
            self._sweeps.stage.close()
        if self._loops:
            self._loops.stage.close()
