"""Which frames become keyframes."""

from voldor_ros.config import Config
from voldor_ros.geometry.placement import PlacedBy, Placement
from voldor_ros.pipeline.frame import Frame

_MAX_MOVED = 0.12  # Of the image's width. A camera that only turns must still renew its keyframe.
_SENSOR_PATIENCE = 1.5  # A due keyframe waits this many times as long for a frame that the slower sensor saw.


def is_keyframe(frame: Frame, placement: Placement, config: Config, map_has_depth: bool, expects_sensor: bool) -> bool:
    """Whether a placed frame should join the map."""
    brings_first_depth = not map_has_depth and frame.has_depth
    has_tracker_failed = config.tracker.enabled and map_has_depth and placement.by is PlacedBy.VOLDOR
    if brings_first_depth or has_tracker_failed or placement.struggling:
        return True
    wanted_parallax = config.tracker.parallax if placement.by is PlacedBy.TRACKER else config.window.parallax
    progress = max(placement.parallax / wanted_parallax, placement.moved / _MAX_MOVED)
    awaits_sensor = expects_sensor and frame.sensor is None
    return progress >= (_SENSOR_PATIENCE if awaits_sensor else 1.0)
