"""What gives metres at this moment, and the log lines when that changes."""

import logging
import math

from voldor_ros.config import Config

_SENSORS = {"stereo": "the right camera", "rgbd": "the depth camera", "lidar": "the LiDAR"}
_SILENCE = 0.5  # Seconds: longer than any sensor's period.
_GROUND_PATIENCE = 40  # Frames.
ARBITRARY = "the scale is arbitrary, not metres: set camera_height, or add a stereo, depth or LiDAR input"

logger = logging.getLogger(__name__)


class ScaleStatus:
    """Follows the second sensor from frame to frame."""

    def __init__(self, config: Config) -> None:
        self._expects_ground = config.camera_height > 0
        self._heard, self._source = -math.inf, ""
        self._unscaled = 0

    def is_sensed(self, stamp: float) -> bool:
        """Whether a second sensor has been heard lately."""
        return abs(stamp - self._heard) < _SILENCE

    def source(self, stamp: float, has_sensor: bool, keyframe_source: str | None) -> str:
        """The frame's `scale_source`, given that of the newest keyframe."""
        self._heard = stamp if has_sensor else self._heard
        if keyframe_source is None:
            return "arbitrary"
        source = "carried" if keyframe_source in _SENSORS and not self.is_sensed(stamp) else keyframe_source
        if source != self._source:
            if source == "carried" and self._source in _SENSORS:
                logger.warning("%s gives no depth: vision alone carries the scale on", _SENSORS[self._source])
            elif source == "arbitrary" and not self._expects_ground:
                logger.warning(ARBITRARY)
            elif source not in ("arbitrary", "carried"):
                logger.info("metres come from %s", _SENSORS.get(source, "the ground and camera_height"))
        self._unscaled = self._unscaled + 1 if source == "arbitrary" and self._expects_ground else 0
        if self._unscaled == _GROUND_PATIENCE:
            logger.warning("no ground has been found for camera_height yet, so the scale is arbitrary until then")
        self._source = source
        return source
