"""Which frames become keyframes."""

from voldor_ros.config import Config
from voldor_ros.pipeline.frame import Frame
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement, PoseSource

_MAX_MOVED = 0.12  # Of the image's width. A camera that only turns must still renew its keyframe.
_MAX_HEIGHTS = 2.0  # Camera heights of travel. Over more, two keyframes share little of the near ground.
_UNSURE_SCALE = 0.2  # The fraction by which the scale may be off, from which the ground is sought more often.
_HURRY = 2.0  # So many times as often.
# With fewer, a keyframe comes sooner. Near landmarks go first, and the rest show little parallax.
_ENOUGH_INLIERS = 120
_LEAST_PARALLAX = 0.4  # But at no less than this fraction of the usual parallax.
# Times the parallax, if a sensor gives the depth. A monocular camera's would get holes from such steps.
_WITH_SENSOR = 4 / 3
_AMBIGUITY_DELAY = 4.0  # While two motions fit, the first depth waits for this many times the usual parallax.
_SENSOR_DELAY = 1.5  # A due keyframe waits this many times as long for a frame that a slower sensor saw.


def is_keyframe(
    frame: Frame,
    measurement: PoseMeasurement,
    config: Config,
    *,
    travel: float,
    scale_sigma: float,
    map_has_depth: bool,
    expects_sensor: bool,
    has_new_scale: bool,
    awaits_camera: bool = False,
) -> bool:
    """Whether a tracked frame should join the map. `travel` is its distance from the newest keyframe.

    `has_new_scale` says that a sensor has found one, which only a keyframe can bring into the map. `awaits_camera`
    says that a slower camera has no image of this frame.
    """
    brings_first_depth = not map_has_depth and frame.has_depth
    has_tracker_failed = config.tracker.enabled and map_has_depth and measurement.by is PoseSource.VOLDOR
    if brings_first_depth or has_tracker_failed or measurement.struggling:
        return True
    wanted_parallax = config.tracker.parallax if measurement.by is PoseSource.TRACKER else config.window.parallax
    if measurement.by is PoseSource.TRACKER and map_has_depth:
        wanted_parallax *= min(1.0, max(measurement.inliers / _ENOUGH_INLIERS, _LEAST_PARALLAX))
        wanted_parallax *= _WITH_SENSOR if expects_sensor else 1.0
    if measurement.doubt is Doubt.AMBIGUOUS and not map_has_depth:
        wanted_parallax *= _AMBIGUITY_DELAY
    progress = max(measurement.parallax / wanted_parallax, measurement.moved / _MAX_MOVED)
    if config.camera_height and not expects_sensor:
        if map_has_depth and scale_sigma > _UNSURE_SCALE:
            progress *= _HURRY
        progress = max(progress, travel / (_MAX_HEIGHTS * config.camera_height))
    if has_new_scale:
        progress *= _HURRY
    awaits_sensor = expects_sensor and frame.sensor is None
    return progress >= (_SENSOR_DELAY if awaits_sensor or awaits_camera else 1.0)
