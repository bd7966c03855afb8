"""Runs registration and loop closure beside the odometry, and adds their corrections to each estimate."""

import logging
from pathlib import Path

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import SettingError
from voldor_ros.estimate import Estimate
from voldor_ros.mapping.frame_input import FrameInput
from voldor_ros.mapping.grid.submap import Submaps
from voldor_ros.mapping.lidar.client import RegistrationClient
from voldor_ros.mapping.loop_client import LoopClient
from voldor_ros.mapping.places.localization import Localization
from voldor_ros.mapping.places.query import InitialPose, MapInfo, SaveResult
from voldor_ros.mapping.storage.map_file import check_writable
from voldor_ros.mapping.storage.replacement import MapFiles, is_write_protected
from voldor_ros.sensors.depth.sensor import DepthSensor
from voldor_ros.tracking.pose_measurement import PoseMeasurement

logger = logging.getLogger(__name__)


class Corrections:
    """Both stages, either of which may be off."""

    def __init__(self, config: Config, background: bool) -> None:
        self._config = config
        self._background = background
        if config.grid.min_height >= config.grid.max_height:
            raise SettingError("grid.min_height must be less than grid.max_height")
        if config.map.initial_pose and not config.map.load:
            logger.warning("map.initial_pose has no effect without map.load: a new map begins where the robot is")
        if config.map.save:
            _check_target(config)
        self._loops = LoopClient(config, background) if config.remembers_places else None
        self._sweeps = None
        try:
            self._sweeps = RegistrationClient(config, background) if config.lidar.register else None
        except BaseException:
            self.close()
            raise

    @property
    def loaded(self) -> MapInfo | None:
        """Of the map that `map.load` names."""
        return self._loops.localization.info if self._loops and self._loops.localization else None

    @property
    def grid_version(self) -> object:
        """It changes with `submaps`."""
        return self._loops and (self._loops, self._loops.grid_version)

    def submaps(self) -> Submaps | None:
        """The grid's, if there is any. Any thread may ask."""
        return self._loops.submaps() if self._loops else None

    def pose_by_lidar(self, last_pose: np.ndarray, stamp: float) -> PoseMeasurement | None:
        """A frame that vision cannot place, from the last frame's pose and the LiDAR's velocity."""
        return self._sweeps.extrapolate(last_pose, stamp) if self._sweeps else None

    def mark_gap(self) -> None:
        """The odometry has lost track of some motion."""
        if self._loops:
            self._loops.mark_gap()

    def set_pose(self, pose: np.ndarray) -> None:
        """The odometry goes on from this pose, and `map` starts anew there. But a map that is kept in a file stays."""
        if self._sweeps:
            self._sweeps.stage.close()
            self._sweeps = RegistrationClient(self._config, self._background)
        if self._loops and (self._config.map.load or self._config.map.save):
            self._loops.keyframe_path.go_on_from(pose)
        elif self._loops:
            self._loops.close()
            self._loops = LoopClient(self._config, self._background)

    def give_hint(self, map_from_camera: np.ndarray, radius: float) -> None:
        """About where the camera is in the loaded map."""
        self._localization("a hint").give_hint(map_from_camera, radius)

    def give_initial_pose(self, initial: InitialPose) -> None:
        """Where the camera is in the loaded map."""
        self._localization("an initial pose").give_initial(initial)

    def apply(self, estimate: Estimate, sensor: DepthSensor | None, frame: FrameInput) -> Estimate:
        """The estimate with its corrected poses."""
        if self._sweeps:
            estimate = self._sweeps.update(estimate, sensor)
        if self._loops:
            estimate = self._loops.update(estimate, frame)
        return estimate

    def save(self, file: str | Path, upright_from_map: np.ndarray) -> SaveResult:
        """Write the map. In the background, any thread may call this."""
        if self._loops is None or not file:
            raise SettingError("there is no map to save, or no file for it: set map.save")
        path = Path(file).expanduser().absolute()
        check_writable(path)
        result: SaveResult = self._loops.stage.call("save", path, upright_from_map, self._loops.submaps())
        logger.info("saved the map %s: %s", result.other_name or path, result.info)
        if result.other_name:
            logger.warning("%s is write-protected, so the map is in %s", path, result.other_name)
        if result.earlier:
            logger.warning("the map that was in %s is kept as %s", path, result.earlier)
        if result.left_out:
            logger.warning("%d new places are not in the saved map: the robot was not localised there", result.left_out)
        if result.info.parts > 1:
            logger.warning("the saved map has %d parts, between which tracking was lost", result.info.parts)
        return result

    def close(self) -> None:
        """End the stages' processes."""
        if self._sweeps:
            self._sweeps.stage.close()
        if self._loops:
            self._loops.close()

    def _localization(self, what: str) -> Localization:
        if self._loops is None or self._loops.localization is None:
            raise SettingError(f"{what} needs a map: set map.load")
        return self._loops.localization


def _check_target(config: Config) -> None:
    path = Path(config.map.save).expanduser()
    check_writable(path)
    loaded = Path(config.map.load).expanduser() if config.map.load else None
    if is_write_protected(path):
        logger.warning("%s is write-protected, so the map will be saved beside it", path)
    elif MapFiles(loaded).is_foreign(path):
        logger.warning(
            "map.save will replace the map %s, and keep that beside it: to add to it, name it in map.load too", path
        )
