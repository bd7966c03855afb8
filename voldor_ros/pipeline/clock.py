"""The order of frames: one late frame is dropped, but a clock that has jumped back is followed."""

import logging
import math

from voldor_ros.errors import FrameError, LateFrameError

_FAR_BACK = 0.5  # Seconds. No queue reorders frames by more.
_FRAMES_FAR_BACK = 2  # So many in a row that lie that far back are a new time line. One may be a stray.
_FRAMES_LATE = 5  # So many in a row that are late at all are one too.

logger = logging.getLogger(__name__)


class Clock:
    """Judges each frame's stamp."""

    def __init__(self) -> None:
        self._last = -math.inf
        self._late_stamps: list[float] = []
        """The rising stamps of the late frames that have come in a row."""
        self._log_level = logging.WARNING

    def advance(self, stamp: float) -> bool:
        """Whether the clock has jumped back to this stamp. Raises if the frame is merely late or repeated."""
        if not math.isfinite(stamp):
            raise FrameError(f"the stamp {stamp} is not a time")
        goes_back = stamp <= self._last
        if goes_back:
            if not self._is_new_time_line(stamp):
                raise LateFrameError(f"the stamp {stamp:.6f} is not after the last one, {self._last:.6f}")
            text = "the clock jumped back by %.1f s: the map starts anew, the pose stays"
            logger.log(self._log_level, text, self._last - stamp)
            self._log_level = logging.INFO  # A bag that loops does it again and again.
        self._last = stamp
        self._late_stamps.clear()
        return goes_back

    def _is_new_time_line(self, stamp: float) -> bool:
        """Count a late frame. Whether there have been enough of them in a row."""
        if self._late_stamps and not self._late_stamps[-1] < stamp < self._last:
            self._late_stamps.clear()
        self._late_stamps.append(stamp)
        needed = _FRAMES_FAR_BACK if self._last - stamp > _FAR_BACK else _FRAMES_LATE
        return len(self._late_stamps) >= needed
