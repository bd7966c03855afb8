"""Which cameras of a rig send images, and see something in them. The user is told of each lasting change."""

import logging
import math
from collections.abc import Collection, Sequence

from voldor_ros.estimate import CameraState

_SILENCE = 1.0  # Seconds without an image.
_BLINDNESS = 2.0  # Seconds without texture. A wall that passes by takes less.
_REMINDER = 60.0  # Seconds before the same camera's blindness is a warning again. A robot faces many bare walls.

logger = logging.getLogger(__name__)


class CameraHealth:
    """For the first camera, and the extra cameras with these names."""

    def __init__(self, extra_names: Sequence[str]) -> None:
        self._names = ["the first camera", *(f"the camera {name}" for name in extra_names)]
        self.states = [CameraState.SEEING] * len(self._names)
        self._heard_at: list[float] = []
        self._seen_at: list[float] = []
        self._warned_at = [-math.inf] * len(self._names)
        self._stamp = math.inf

    def add(self, stamp: float, heard: Collection[int], seeing: Collection[int]) -> None:
        """Take in a frame: the indices of the cameras that have an image of it, and of those that see texture."""
        if not 0 <= stamp - self._stamp < _SILENCE:  # The whole rig has paused, or the clock has jumped.
            self._heard_at = [-math.inf if state is CameraState.SILENT else stamp for state in self.states]
            self._seen_at = [stamp if state is CameraState.SEEING else -math.inf for state in self.states]
        self._stamp = stamp
        for index, before in enumerate(self.states):
            if index in seeing or (index in heard and before is CameraState.SILENT):
                self._seen_at[index] = stamp
            if index in heard:
                self._heard_at[index] = stamp
            state = CameraState.SEEING if stamp - self._seen_at[index] < _BLINDNESS else CameraState.BLIND
            self.states[index] = state if stamp - self._heard_at[index] < _SILENCE else CameraState.SILENT
            if self.states[index] is not before:
                self._tell(index)

    def _tell(self, index: int) -> None:
        name, state = self._names[index], self.states[index]
        if state is CameraState.SEEING:
            logger.info("%s is back, and counts again", name)
        elif state is CameraState.SILENT:
            logger.warning("%s is silent: the other cameras carry the pose until it sends images", name)
        elif abs(self._stamp - self._warned_at[index]) < _REMINDER:
            logger.info("%s is blind again", name)
        else:
            self._warned_at[index] = self._stamp
            logger.warning(
                "%s is blind: it is covered, in the dark, or faces a bare wall. The others carry the pose", name
            )
