"""When the tracker's pose is checked against dense flow, and how far a pose measurement is trusted.

The tracker scores a pose by its own landmarks, so a wrong pose that is consistent passes. Flow that starts without that
pose does not share the error, but costs as much as twenty frames. So only a suspect keyframe gets this check.
"""

import math
import statistics
from collections import deque

from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement

# Under it, a monocular camera's map may suffer from depth reversal. Clean images of a true map give more.
_WEAK_SUPPORT = 0.7
_POOR_SUPPORT = 0.3  # Under it, the pose is doubtful even if a sensor vouches for the map.
_FEW_INLIERS = 50  # With fewer that agree, the pose is doubtful.
_POOR_MISMATCH = 0.5  # Of the whole image. Over it, the pose is doubtful.
_LEAST_RIGID = 0.2  # Of the image. If the flow agrees with a pose on less, one of the two is wrong.
_SUDDEN = 3.0  # A mismatch of this many times the usual one gives cause.
NOTABLE_MISMATCH = 0.1  # But only over this.
_REMEMBERED = 7  # Keyframes, whose median mismatch is the usual one.
_PROBATION = 2  # Keyframes that are checked after a start or a doubt.


class FlowCheck:
    """Decides which keyframes are checked. A mismatch is that of `PhotometricCheck.mismatch`."""

    def __init__(self) -> None:
        self._probation = _PROBATION
        self._is_map_ambiguous = False
        self._is_flow_at_odds = False
        self._mismatches: deque[float] = deque(maxlen=_REMEMBERED)

    def distrust(self) -> None:
        """The map has just begun, or a frame was missed."""
        self._probation = _PROBATION

    def is_needed(self, tracked: PoseMeasurement, mismatch: float, has_sensor: bool) -> bool:
        """For a tracked frame that is about to become a keyframe."""
        usual = statistics.median(self._mismatches or [1.0])
        if not math.isnan(mismatch):
            self._mismatches.append(mismatch)
        is_sudden = mismatch > max(_SUDDEN * usual, NOTABLE_MISMATCH)
        is_weak = not has_sensor and tracked.support < _WEAK_SUPPORT
        is_plain = has_sensor and tracked.is_tight and mismatch < NOTABLE_MISMATCH  # Depth and image both agree.
        is_on_probation = self._probation > 0 and not is_plain
        self._probation -= 1
        return is_on_probation or is_sudden or is_weak or graded(tracked, mismatch).doubt is not Doubt.NONE

    def keyframe_chosen(self, measurement: PoseMeasurement, is_confirmed: bool = False) -> None:
        """The frame with this pose joins the map.

        An ambiguity is resolved if the pose `is_confirmed` by an IMU or wheels.
        """
        self._is_map_ambiguous = measurement.doubt is Doubt.AMBIGUOUS and not is_confirmed
        if measurement.doubt is not Doubt.NONE:
            self.distrust()

    def keyframe_finished(self, rigid_fraction: float) -> None:
        """On this fraction of the keyframe's image, the flow has agreed with its pose."""
        self._is_flow_at_odds = rigid_fraction < _LEAST_RIGID
        if self._is_flow_at_odds:
            self.distrust()

    def inherited(self, measurement: PoseMeasurement, becomes_keyframe: bool) -> PoseMeasurement:
        """A frame is no surer than the keyframe on which it rests.

        But a new keyframe's own check resolves an ambiguity.
        """
        rests_on_doubt = self._is_flow_at_odds or (self._is_map_ambiguous and not becomes_keyframe)
        if rests_on_doubt and measurement.doubt is Doubt.NONE:
            return measurement._replace(doubt=Doubt.UNCONFIRMED)
        return measurement


def graded(measurement: PoseMeasurement, mismatch: float) -> PoseMeasurement:
    """The measurement, in doubt if little speaks for it."""
    is_unlike = mismatch > _POOR_MISMATCH and not measurement.is_tight
    is_poor = measurement.support < _POOR_SUPPORT or measurement.inliers < _FEW_INLIERS or is_unlike
    if is_poor and measurement.doubt is Doubt.NONE:
        return measurement._replace(doubt=Doubt.UNCONFIRMED)
    return measurement
