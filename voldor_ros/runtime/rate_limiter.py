"""A steady rate among frames that come at their own."""

import math

_EARLY = 0.25  # Of a period. A frame may come so much before it is due, for stamps jitter.
_MAX_SHIFT = 0.5  # Of a period. A frame that is used late or early is made up for by no more than this.


class RateLimiter:
    """Picks frames at a steady rate, by their stamps in seconds."""

    def __init__(self, rate: float) -> None:
        self._period = 1 / rate
        self._due = -math.inf

    def is_due(self, stamp: float, can_wait: bool = False) -> bool:
        """Whether this frame is due. If a better one may soon come, the output `can_wait` a little."""
        periods_late = (stamp - self._due) / self._period
        has_jumped_back = periods_late < -1 - 2 * _MAX_SHIFT
        return has_jumped_back or periods_late >= (_MAX_SHIFT if can_wait else -_EARLY)

    def take(self, stamp: float) -> None:
        """Note that this frame was used."""
        shift = (self._due - stamp) / self._period
        if abs(shift) > 1 + 2 * _MAX_SHIFT:
            shift = 0.0
        self._due = stamp + self._period * (1 + min(max(shift, -_MAX_SHIFT), _MAX_SHIFT))
