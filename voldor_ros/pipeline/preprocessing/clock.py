"""The order of frames: one late frame is dropped, but a clock that has jumped back is followed.

A stamp far ahead cannot be told from a pause until the next one comes. So it is taken, and then taken back.
"""

import logging
import math
from typing import NamedTuple

from voldor_ros.errors import FrameError, LateFrameError

_FAR_BACK = 0.5  # Seconds. No queue reorders frames by more.
_FRAMES_FAR_BACK = 2  # So many in a row that lie that far back are a new time line. One may be a stray.
_FRAMES_LATE = 5  # So many in a row that are late at all are one too.

logger = logging.getLogger(__name__)


class Tick(NamedTuple):
    """What a stamp says of those before it."""

    has_jumped_back: bool = False
    """Whether a new time line begins."""
    true_last_stamp: float | None = None
    """If the last stamp lay too far ahead: a guess at the right one."""


class Clock:
    """Checks each frame's stamp."""

    def __init__(self) -> None:
        self._last = -math.inf
        self._last_but_one = math.inf
        """Infinite while the time line has had no two."""
        self._late_stamps: list[float] = []
        """The rising stamps of the late frames that have come in a row."""
        self._log_level = logging.WARNING

    def advance(self, stamp: float) -> Tick:
        """Raises if the frame is merely late or repeated."""
        if not math.isfinite(stamp):
            raise FrameError(f"the stamp {stamp} is not a time")
        tick = Tick()
        if stamp > self._last:
            self._last_but_one = self._last if math.isfinite(self._last) else math.inf
        elif self._follows_spike(stamp):
            logger.warning("a stamp lay %.2f s ahead of the next one: it is taken for a stray", self._last - stamp)
            self._last_but_one = (self._last_but_one + min([*self._late_stamps, stamp])) / 2
            tick = Tick(true_last_stamp=self._last_but_one)
        elif self._is_new_time_line(stamp):
            text = "the clock jumped back by %.1f s: the map starts anew, the pose stays"
            logger.log(self._log_level, text, self._last - stamp)
            self._log_level = logging.INFO  # A bag that loops does it again and again.
            self._last_but_one = math.inf
            tick = Tick(has_jumped_back=True)
        else:
            raise LateFrameError(f"the stamp {stamp:.6f} is not after the last one, {self._last:.6f}")
        self._last = stamp
        self._late_stamps.clear()
        return tick

    def _follows_spike(self, stamp: float) -> bool:
        """Whether the stamp goes on from the last but one, and is no frame that a queue has put out of order."""
        if not self._last_but_one < stamp < self._last:
            return False
        is_second = bool(self._late_stamps) and self._last_but_one < self._late_stamps[-1] < stamp
        return is_second or self._last - stamp > _FAR_BACK

    def _is_new_time_line(self, stamp: float) -> bool:
        """Count a late frame. Whether there have been enough of them in a row."""
        if self._late_stamps and not self._late_stamps[-1] < stamp < self._last:
            self._late_stamps.clear()
        self._late_stamps.append(stamp)
        needed = _FRAMES_FAR_BACK if self._last - stamp > _FAR_BACK else _FRAMES_LATE
        return len(self._late_stamps) >= needed
