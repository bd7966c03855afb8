"""Pairs each image with the second sensor's nearest measurement. Stamps are integer nanoseconds."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

_LIMITS = {"stereo": 0.01, "rgbd": 0.025, "lidar": 0.06}  # Seconds.
_PERIOD_SHARE = 0.75  # Of the images' period: a measurement further off belongs to another image.
_SAME = 1_000_000
_SILENCE = 1.0  # Seconds without a partner, after which images no longer wait for one.
_JUMP = 500_000_000
_QUEUE = 30
_LEARNT, _MARGIN = 8, 0.012  # Live, after so many partners, images wait only for their usual delay plus these seconds.


class Stamped(NamedTuple):
    """A message or a file, with its stamp and the second at which it arrived."""

    stamp: int
    item: Any
    arrival: float = 0.0


Pair = tuple[Stamped, Stamped | None]


class Synchroniser:
    """Every image comes out once, in order of arrival, and waits only while a better partner may still come."""

    def __init__(self, mode: str, max_offset: float, patience: float, is_live: bool = False) -> None:
        self._is_live = is_live
        self._recent: deque[Stamped] = deque(maxlen=_QUEUE)
        self._delays: deque[float] = deque(maxlen=_QUEUE)
        self._limit, self._is_fixed = (max_offset or _LIMITS.get(mode, 0.0)) * 1e9, max_offset > 0
        self._patience = patience if mode in _LIMITS else -math.inf
        self._images: deque[Stamped] = deque()
        self._partners: deque[Stamped] = deque(maxlen=_QUEUE)
        self._last: list[Stamped | None] = [None, None]
        self._periods: tuple[deque[int], deque[int]] = deque(maxlen=5), deque(maxlen=5)
        self.offset: float | None = None
        """Seconds from the last image that stayed alone to the nearest partner."""

    @property
    def limit(self) -> float:
        """The seconds by which stamps may differ."""
        period = min(self._periods[0], default=math.inf)
        return (self._limit if self._is_fixed else min(self._limit, max(_SAME, _PERIOD_SHARE * period))) / 1e9

    def add(self, entry: Stamped, is_partner: bool) -> None:
        """Take in an image or a partner."""
        last, self._last[is_partner] = self._last[is_partner], entry
        if last is not None and entry.stamp > last.stamp:
            self._periods[is_partner].append(entry.stamp - last.stamp)
        elif last is not None and is_partner and last.stamp - entry.stamp > _JUMP:
            self._partners.clear()
        (self._partners if is_partner else self._images).append(entry)
        if self._is_live and is_partner:
            limit = self.limit * 1e9
            waited = (entry.arrival - each.arrival for each in self._recent if abs(each.stamp - entry.stamp) <= limit)
            self._delays.append(min(waited, default=0.0))
        elif self._is_live:
            self._recent.append(entry._replace(item=None))

    @property
    def _wait(self) -> float:
        """One late partner is not worth a late pose: only keyframes need theirs."""
        if len(self._delays) < _LEARNT:
            return self._patience
        return min(self._patience, 1.25 * sorted(self._delays)[2 * len(self._delays) // 3] + _MARGIN)

    @property
    def deadline(self) -> float:
        """When the oldest waiting image must go on alone."""
        return self._images[0].arrival + self._wait if self._images else math.inf

    def ready(self, now: float) -> Iterator[Pair]:
        """The images that need wait no longer; all of them if `now` is infinite."""
        while self._images:
            image, newest, limit = self._images[0], self._last[1], self.limit * 1e9
            best = min(self._partners, key=lambda each: abs(each.stamp - image.stamp), default=None)
            distance = math.inf if best is None else abs(best.stamp - image.stamp)
            is_waiting = now < self.deadline and len(self._images) < _QUEUE
            if newest is not None and is_waiting:
                next_stamp = newest.stamp + 0.9 * min(self._periods[1], default=0)
                has_jumped = newest.stamp - image.stamp > _JUMP and newest.arrival <= image.arrival
                may_improve = has_jumped or next_stamp - image.stamp < min(distance, limit)
                is_waiting = may_improve and image.arrival - newest.arrival < _SILENCE
            if is_waiting and distance > _SAME:
                return
            self._images.popleft()
            if best is not None and distance <= limit:
                while self._partners.popleft() is not best:
                    pass
                yield image, best
            else:
                self.offset = None if best is None else (best.stamp - image.stamp) / 1e9
                yield image, None


def pair_up(images: Iterable[Stamped], partners: Iterable[Stamped], mode: str, max_offset: float) -> Iterator[Pair]:
    """The same pairing for two lists of files."""
    synchroniser = Synchroniser(mode, max_offset, _SILENCE)
    streams = ((each, False) for each in images), ((each, True) for each in partners)
    for entry, is_partner in heapq.merge(*streams, key=lambda tagged: tagged[0].stamp):
        synchroniser.add(entry._replace(arrival=entry.stamp / 1e9), is_partner)
        yield from synchroniser.ready(entry.stamp / 1e9)
    yield from synchroniser.ready(math.inf)
