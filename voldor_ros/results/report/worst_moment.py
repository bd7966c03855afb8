"""The second of a run that most needs a look, and the keyframe that shows it."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

from voldor_ros.estimate import Keyframe, ScaleSource, TrackingState
from voldor_ros.results.frame_table import FrameRow
from voldor_ros.results.metrics.scoring import RPE_SPAN

_LEVER = 1.0  # Metres. A rotation's error counts as that of a point so far away.
_DOUBT_WEIGHT = 0.5  # Of a lost frame's. Most poses in doubt are right.
_SLOW = 0.2  # m/s and rad/s. A difference counts as a fraction of the rate, but of no less than this.
_MAX_FRAMES = 250  # In one second, whatever the stamps are.


class Moment(NamedTuple):
    """A stretch of the run, in seconds from its start."""

    start: float
    end: float
    reason: str
    keyframe: Keyframe
    """The newest one at its middle."""
    frame: int
    """That keyframe's index in the input."""


class _KeyframeAtTime(NamedTuple):
    time: float
    keyframe: Keyframe
    frame: int


class WorstMoment:
    """Finds the second with the largest RPE; without ground truth, the most trouble or least certain rotation.

    It is chosen as the run goes, since the keyframes of a whole run would fill the memory.
    """

    def __init__(self) -> None:
        self._troubles: deque[tuple[float, dict[str, float]]] = deque(maxlen=_MAX_FRAMES)
        """Each frame's of the last second, with its time."""
        self._keyframes: deque[_KeyframeAtTime] = deque(maxlen=_MAX_FRAMES)
        """Each frame's of that second's later half."""
        self._severity = (-math.inf,) * 3
        self.moment: Moment | None = None

    def add(self, row: FrameRow, keyframe: Keyframe, frame: int) -> None:
        """Take in a frame, with the newest keyframe and its index in the input."""
        self._troubles.append((row.time, _troubles(row)))
        self._keyframes.append(_KeyframeAtTime(row.time, keyframe, frame))
        for window, span in ((self._troubles, RPE_SPAN), (self._keyframes, RPE_SPAN / 2)):
            while not 0 <= row.time - window[0][0] <= span:
                window.popleft()
        troubles: dict[str, float] = defaultdict(float)
        for _, weights in self._troubles:
            for name, weight in weights.items():
                troubles[name] += weight
        error = _or_zero(row.rpe_position + _LEVER * row.rpe_rotation)
        severity = error, sum(troubles.values()), _or_zero(row.rotation_sigma)
        if severity <= self._severity:
            return
        self._severity = severity
        if error:
            reason = f"off the truth by {row.rpe_position:.2g} m and {math.degrees(row.rpe_rotation):.2g} degrees"
        else:
            reason = max(troubles, key=troubles.__getitem__, default="the least certain rotation")
        middle = self._keyframes[0]
        self.moment = Moment(self._troubles[0][0], row.time, reason, middle.keyframe, middle.frame)


def _troubles(row: FrameRow) -> dict[str, float]:
    """A frame's troubles, as weights by their descriptions. A frame without vision has a weight of 1."""
    of_speed = _difference(row.forward_speed, row.wheel_speed) if row.scale_source != ScaleSource.ARBITRARY else 0.0
    weights = {
        "tracking is lost": float(row.state == TrackingState.LOST),
        "vision has failed": float(row.is_without_vision),
        row.doubt: _DOUBT_WEIGHT * bool(row.doubt),
        "the largest difference from the wheels": max(of_speed, _difference(row.turn_rate, row.wheel_turn_rate)),
        "the largest difference from the gyroscope": _difference(row.turn_rate, row.gyro_turn_rate),
    }
    return {name: weight for name, weight in weights.items() if weight}


def _difference(ours: float, theirs: float) -> float:
    return _or_zero(abs(ours - theirs) / max(abs(ours), abs(theirs), _SLOW))


def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value
