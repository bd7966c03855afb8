"""The order of frames: one late frame is dropped, but a clock that has jumped back is followed."""

import logging
import math

from voldor_ros.errors import FrameError, LateFrameError

JUMP = 0.5  # Seconds. Two frames in a row that are later than this are a new time line ...
_MAX_LATE = 5  # ... and so are this many that are late at all.

logger = logging.getLogger(__name__)


class Clock:
    """Judges each frame's stamp."""

    def __init__(self) -> None:
        self._last = self._last_late = -math.inf
        self._late, self._has_warned = 0, False

    def advance(self, stamp: float) -> bool:
        """Whether the clock has jumped back to this stamp. Raises if the frame is merely late or repeated."""
        if not math.isfinite(stamp):
            raise FrameError(f"the stamp {stamp} is not a time")
        jumped = stamp <= self._last
        if jumped:
            self._late = self._late + 1 if self._last_late < stamp < self._last else 1
            self._last_late = stamp
            if self._late < (2 if self._last - stamp > JUMP else _MAX_LATE):
                raise LateFrameError(f"the stamp {stamp:.6f} is not after the last one, {self._last:.6f}")
            level, self._has_warned = logging.INFO if self._has_warned else logging.WARNING, True
            logger.log(
                level, "the clock jumped back by %.1f s: the map starts anew, the pose stays", self._last - stamp
            )
        self._last, self._last_late, self._late = stamp, -math.inf, 0
        return jumped
