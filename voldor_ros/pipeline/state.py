"""The tracking state, and every transition between its phases.

| Event                                             | From                  | To          |
|---------------------------------------------------|-----------------------|-------------|
| vision tracks a frame, or a map begins at it      | any                   | ON_MAP      |
| vision misses a frame                             | ON_MAP                | MISSING     |
| it has missed too many in a row                   | MISSING               | LOST        |
| the same, while the LiDAR has carried the pose on | MISSING, LOST         | WITHOUT_MAP |
| a reset                                           | ON_MAP, MISSING, LOST | WITHOUT_MAP |
"""

from enum import Enum, auto

from voldor_ros.estimate import TrackingState
from voldor_ros.tracking.pose_measurement import PoseSource

_MAX_MISSED_FRAMES = 3  # Missed frames before the map is given up. One blurred or torn image should not cost it.


class Phase(Enum):
    """Where the odometry stands with its map."""

    NEW = auto()
    """No map has ever begun."""
    ON_MAP = auto()
    """The last frame was tracked."""
    MISSING = auto()
    """The last frame or two were not. Only the map in hand is tried."""
    LOST = auto()
    """That map is still tried first, but the next frame that shows enough begins a new one."""
    WITHOUT_MAP = auto()
    """The map was dropped. The next frame that shows enough begins a new one."""


class State:
    """The phase, and what the map in hand offers. Only the four events below change them."""

    def __init__(self) -> None:
        self.phase = Phase.NEW
        self.has_depth = False
        """Whether there is a map with enough depth to tell a translation by."""
        self._misses = 0
        """Frames in a row that vision has not tracked."""

    def tracked(self) -> None:
        """Vision has tracked a frame, or a map has begun at it."""
        self.phase = Phase.ON_MAP
        self._misses = 0

    def missed(self, is_carried: bool) -> None:
        """Vision could not track a frame. If the LiDAR carries the pose on, the map is soon left behind."""
        self._misses += 1
        if not self.has_map:
            return
        if self._misses < _MAX_MISSED_FRAMES:
            self.phase = Phase.MISSING
        elif is_carried:
            self._drop_map()
        else:
            self.phase = Phase.LOST

    def keyframe_finished(self, has_depth: bool) -> None:
        """The map has a new keyframe."""
        self.has_depth = has_depth

    def reset(self) -> None:
        """The map is to be forgotten."""
        self._misses = 0
        if self.has_map:
            self._drop_map()

    @property
    def has_map(self) -> bool:
        """Whether there is anything to track a frame against."""
        return self.phase in (Phase.ON_MAP, Phase.MISSING, Phase.LOST)

    @property
    def wants_new_map(self) -> bool:
        """Whether a frame that was missed should begin one."""
        return self.phase in (Phase.NEW, Phase.LOST, Phase.WITHOUT_MAP)

    @property
    def has_given_up(self) -> bool:
        """Whether the misses have used up the patience."""
        return self._misses >= _MAX_MISSED_FRAMES

    @property
    def has_lost_motion(self) -> bool:
        """Whether frames before the present one were missed too, so that a map which begins now begins at a guess."""
        return self.phase is not Phase.NEW and self._misses > 1

    def reported(self, placed_by: PoseSource, is_propagated: bool = False) -> TrackingState:
        """What users are told of the present frame. An IMU or wheels may have propagated its pose."""
        if placed_by is PoseSource.NOTHING:
            return TrackingState.LOST
        if self.has_depth or placed_by.is_carried or is_propagated:
            return TrackingState.TRACKING
        return TrackingState.INITIALIZING

    def _drop_map(self) -> None:
        self.phase = Phase.WITHOUT_MAP
        self.has_depth = False
