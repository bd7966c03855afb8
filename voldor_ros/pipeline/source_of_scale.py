"""What gives metres, and every transition between the sources.

| Event                                               | From              | To                 |
|-----------------------------------------------------|-------------------|--------------------|
| any source measures a keyframe                      | any               | that one           |
| none measures one                                   | WHEELS, IMU       | CARRIED            |
| the same                                            | CAMERAS           | CARRIED            |
| none measures two in a row, or a new map's first    | a sensor          | CARRIED            |
| a reset                                             | any but ARBITRARY | CARRIED            |
| wheels or an IMU give a step, and no map has depth  | no source         | that one           |

A frame reports the source of the newest keyframe, but CARRIED as soon as that sensor falls silent. While the
rig has a fault that spoils the metres, it reports ARBITRARY.
"""

import logging
import math
from typing import NamedTuple

from voldor_ros.estimate import ScaleSource
from voldor_ros.sensors.depth.plausibility import Fault
from voldor_ros.tracking.pose_measurement import PoseSource

ARBITRARY_NOTICE = "the scale is arbitrary, not metres: set camera_height, or add a second sensor, wheels or an IMU"
_SENSOR_NAMES = {
    ScaleSource.STEREO: "the right camera",
    ScaleSource.RGBD: "the depth camera",
    ScaleSource.LIDAR: "the LiDAR",
}
_OTHER_NAMES = {
    ScaleSource.CAMERA_HEIGHT: "the ground and camera_height",
    ScaleSource.WHEELS: "the wheels",
    ScaleSource.IMU: "the IMU",
    ScaleSource.CAMERAS: "the distances between the cameras",
}
_SURE = 0.1  # The fraction to which the scale is known once its first measurements are over.
_SILENCE = 0.5  # Seconds: longer than any sensor's period.
_GROUND_WARNING_FRAMES = 40  # Frames without a ground before the user is told. It takes a little travel to see one.
_METRES_WARNING_DELAY = 15.0  # Seconds, the same for the IMU and the wheels.
_MAX_UNSENSED = 5  # Keyframes. After more, the scale may have drifted, and the sensor's return starts a new map.
_DRIFT_SIGMA = 0.01  # The fraction by which a monocular camera's scale may drift from one keyframe to the next.
_RESTART_SIGMA = 0.3  # The fraction by which a monocular camera's scale may change from one map to the next.
_UNKNOWN_SIGMA = 1.0  # The same where metres are expected, and nothing gives them.
_LARGEST_SIGMA = 1.5  # Of the logarithm of a scale that was known once, at most.
_NEVER_SENSED = _MAX_UNSENSED + 1

logger = logging.getLogger(__name__)


class MapScale(NamedTuple):
    """Where the map's scale is from. Nothing changes it, so the keyframe thread can be handed it."""

    source: ScaleSource
    unsensed: int = _NEVER_SENSED
    """Keyframes since a sensor last measured one."""

    @property
    def fits_sensor(self) -> bool:
        """Whether the map is still so near to the sensor's scale that its depth can join it."""
        return self.unsensed <= _MAX_UNSENSED

    @property
    def needs_metres(self) -> bool:
        """Whether one more keyframe without a sensor should be scaled by the wheels, the ground or the IMU."""
        return self.unsensed >= _MAX_UNSENSED


def _relative_error(log_sigma: float) -> float:
    """The root mean square of a log-normal factor less one. A map may be a tenth of its size, which is 900 % off."""
    return math.sqrt(math.expm1(2.0 * log_sigma**2) - 2.0 * math.expm1(0.5 * log_sigma**2))


class SourceOfScale:
    """The one owner of the source. It also tells the user of each change."""

    def __init__(self, expects_ground: bool) -> None:
        self.of_map = MapScale(ScaleSource.ARBITRARY)
        self._of_newest_keyframe: ScaleSource | None = None
        """It outlives a reset, until the next map has a keyframe."""
        self._expects_ground = expects_ground
        self._sensor_heard_at = -math.inf
        self._announced: ScaleSource | None = None
        self._frames_without_ground = 0
        self._awaits_metres_since: float | None = None
        self.map_sigma = 0.0
        """Of the logarithm of the map's scale."""
        self._measured_depth = 0.0
        """The scene's, at the last keyframe that a source measured surely; or as surely as any before it."""
        self._least_sigma = math.inf
        self._shrinkage = 1.0
        """The factor by which it has since seemed to come nearer. Weak vision mostly shrinks a map."""
        self.has_been_sure = False
        """Whether metres have ever been known well."""
        self.sigma = 0.0
        """The fraction by which the last frame's lengths may be off."""

    def keyframe_finished(
        self, measured_by: ScaleSource | None, starts_map: bool, sigma: float = 0.0, scene_depth: float = 1.0
    ) -> None:
        """The map has a new keyframe, which a source may have measured, to within `sigma` in its scale's logarithm."""
        if measured_by is not None and sigma <= max(_SURE, self._least_sigma):
            self._measured_depth = scene_depth
            self._least_sigma = min(self._least_sigma, sigma)
        self._shrinkage = max(1.0, self._measured_depth / scene_depth)
        source = self.of_map.source
        if measured_by in _SENSOR_NAMES:
            unsensed = 0
        elif starts_map:
            unsensed = _NEVER_SENSED
        else:
            unsensed = self.of_map.unsensed + 1
        if measured_by is not None:
            source = measured_by
        elif source in (ScaleSource.WHEELS, ScaleSource.IMU, ScaleSource.CAMERAS) or (
            source in _SENSOR_NAMES and unsensed > 1
        ):
            source = ScaleSource.CARRIED
        drift = _RESTART_SIGMA if starts_map else _DRIFT_SIGMA
        self.map_sigma = sigma if measured_by else max(math.hypot(self.map_sigma, drift), min(sigma, _LARGEST_SIGMA))
        self.has_been_sure |= measured_by is not None and sigma < _SURE
        self.of_map = MapScale(source, unsensed)
        self._of_newest_keyframe = source

    def propagated_by(self, source: ScaleSource) -> None:
        """The wheels or the IMU have measured a step in metres, and there is no depth that could have another scale."""
        if self.of_map.source in (ScaleSource.ARBITRARY, ScaleSource.CARRIED):
            self.of_map = self.of_map._replace(source=source)
            self._of_newest_keyframe = source
            self.map_sigma = 0.0
            self.has_been_sure = True

    def reset(self) -> None:
        """The map is forgotten. The next one takes over its scale, roughly."""
        was_metric = self.of_map.source is not ScaleSource.ARBITRARY
        self.of_map = MapScale(ScaleSource.CARRIED if was_metric else ScaleSource.ARBITRARY)

    def frame_answered(
        self,
        stamp: float,
        has_sensor: bool,
        placed_by: PoseSource,
        fault: Fault | None = None,
        has_imu_or_wheels: bool = False,
    ) -> ScaleSource:
        """The source that this frame reports. With an IMU or wheels, metres are expected."""
        if has_sensor:
            self._sensor_heard_at = stamp
        source = self._of_newest_keyframe
        if source in _SENSOR_NAMES and not self.has_heard_sensor(stamp):
            source = ScaleSource.CARRIED
        if fault and fault.keeps_shape:
            self.sigma = _UNKNOWN_SIGMA
            return ScaleSource.ARBITRARY
        unexplained = self._shrinkage ** min(self.map_sigma, 1.0)  # The surer the scale, the likelier that it is real.
        self.sigma = unexplained * (1.0 + _relative_error(min(self.map_sigma, _LARGEST_SIGMA))) - 1.0
        if source is ScaleSource.ARBITRARY:  # Unless metres are expected, the map's own scale is as good as any.
            self.sigma = _UNKNOWN_SIGMA if fault or self._expects_ground or has_imu_or_wheels else 0.0
        if source is not None:
            self._announce(source, has_imu_or_wheels)
            self._watch_for_ground(source)
            self._watch_for_metres(source, stamp, has_imu_or_wheels)
        if placed_by is PoseSource.LIDAR:
            return ScaleSource.LIDAR
        return source or ScaleSource.ARBITRARY

    @property
    def has_ever_heard_sensor(self) -> bool:
        """Whether a second sensor has measured any frame."""
        return math.isfinite(self._sensor_heard_at)

    def has_heard_sensor(self, stamp: float) -> bool:
        """Whether a second sensor has been heard lately."""
        return abs(stamp - self._sensor_heard_at) < _SILENCE

    def _announce(self, source: ScaleSource, has_imu_or_wheels: bool) -> None:
        before = self._announced
        self._announced = source
        if source is before:
            return
        if source is ScaleSource.CARRIED:
            if before in _SENSOR_NAMES:
                logger.warning("%s gives no depth: vision alone carries the scale on", _SENSOR_NAMES[before])
        elif source is ScaleSource.ARBITRARY:
            if not self._expects_ground and not has_imu_or_wheels:
                logger.warning(ARBITRARY_NOTICE)
        else:
            logger.info("metres come from %s", (_SENSOR_NAMES | _OTHER_NAMES)[source])

    def _watch_for_metres(self, source: ScaleSource, stamp: float, has_imu_or_wheels: bool) -> None:
        if not has_imu_or_wheels or source is not ScaleSource.ARBITRARY:
            self._awaits_metres_since = None
        elif self._awaits_metres_since is None:
            self._awaits_metres_since = stamp
        elif stamp - self._awaits_metres_since > _METRES_WARNING_DELAY:
            self._awaits_metres_since = math.inf
            logger.warning("there are no metres yet: wheels give them once they roll, an IMU once the speed changes")

    def _watch_for_ground(self, source: ScaleSource) -> None:
        if self._expects_ground and source is ScaleSource.ARBITRARY:
            self._frames_without_ground += 1
            if self._frames_without_ground == _GROUND_WARNING_FRAMES:
                logger.warning("no ground has been found for camera_height yet, so the scale is arbitrary until then")
