"""Pairs each image with the second sensor's nearest measurement. Stamps are integer nanoseconds."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from voldor_ros.config import Mode
from voldor_ros.messages.tf.transforms import CLOCK_JUMP

_LIMITS = {  # Seconds by which the stamps of a pair may differ.
    Mode.STEREO: 0.01,  # The two cameras are triggered together.
    Mode.RGBD: 0.025,  # Over half a period at 30 Hz.
    Mode.LIDAR: 0.06,  # Over half a sweep at 10 Hz.
}
_PERIOD_FRACTION = 0.75  # Of the images' period: a measurement further off belongs to another image.
_EXTRA_LIMIT = 0.1  # Seconds, the same for an extra camera, whose own stamp the estimator knows.
_EXTRA_PERIOD_FRACTION = 0.55  # Its image goes with the nearest frame, and the periods jitter.
_SAME = 1_000_000  # Nanoseconds. No partner can be better than one that is this near.
_SILENCE = 1.0  # Seconds without a partner, after which images no longer wait for one.
_RECORDED_WAIT = 1.0  # Seconds that an image in a recording may wait, which costs nothing.
_LIVE_WAIT = 0.15  # Seconds that a live one may. A sweep is stamped at its start, and sent at its end.
_QUEUE = 30  # Messages that are kept of each input: a second's at 30 Hz.
_PERIODS = 5  # Intervals, of which the shortest counts as the period. A dropped message lengthens only one.
_EARLY = 0.9  # Of its period: the soonest that a jittering sensor sends again.
_DELAYS_TO_LEARN = 8  # Live, after so many partners, images wait only for their usual delay.
_DELAY_FACTOR = 1.25  # That wait is so many times the usual delay, for a sensor's own jitter.
_DELAY_MARGIN = 0.012  # Seconds more, for the scheduler's.


class Stamped(NamedTuple):
    """A message or a file, with its stamp and the second at which it arrived."""

    stamp: int
    item: Any
    arrival: float = 0.0


Pair = tuple[Stamped, Stamped | None]


class _Timing:
    """The newest entry of one input, and the intervals before it."""

    def __init__(self) -> None:
        self.newest: Stamped | None = None
        self.intervals: deque[int] = deque(maxlen=_PERIODS)

    def add(self, entry: Stamped) -> None:
        if self.newest is not None and entry.stamp > self.newest.stamp:
            self.intervals.append(entry.stamp - self.newest.stamp)
        self.newest = entry


class Synchroniser:
    """Pairs by stamps. Every image comes out once, in order, and waits only while a better partner may come."""

    def __init__(self, mode: Mode, max_offset: float, is_live: bool = False) -> None:
        self._is_live = is_live
        self._limit = (max_offset or _LIMITS.get(mode, 0.0)) * 1e9
        self._is_limit_fixed = max_offset > 0
        self._period_fraction = _PERIOD_FRACTION
        self._awaits_first_partner = True
        if mode in _LIMITS:
            self._max_wait = _LIVE_WAIT if is_live else _RECORDED_WAIT
        else:
            self._max_wait = -math.inf
        self._images: deque[Stamped] = deque()
        self._partners: deque[Stamped] = deque(maxlen=_QUEUE)
        self._image_timing = _Timing()
        self._partner_timing = _Timing()
        self._recent_images: deque[Stamped] = deque(maxlen=_QUEUE)
        """Without their pixels."""
        self._delays: deque[float] = deque(maxlen=_QUEUE)
        """Seconds by which each partner came after its image."""
        self.offset: float | None = None
        """Seconds from the last image that stayed alone to the nearest partner."""

    @classmethod
    def for_extra_camera(cls, is_live: bool) -> "Synchroniser":
        """Its images are the partners. Live, no frame waits for a camera that has never sent one."""
        synchroniser = cls(Mode.STEREO, 0.0, is_live)
        synchroniser._limit = _EXTRA_LIMIT * 1e9
        synchroniser._period_fraction = _EXTRA_PERIOD_FRACTION
        synchroniser._awaits_first_partner = not is_live
        return synchroniser

    @property
    def limit(self) -> float:
        """The seconds by which stamps may differ."""
        if self._is_limit_fixed:
            return self._limit / 1e9
        period = min(self._image_timing.intervals, default=math.inf)
        return min(self._limit, max(_SAME, self._period_fraction * period)) / 1e9

    @property
    def deadline(self) -> float:
        """When the oldest waiting image must go on alone."""
        return self._images[0].arrival + self._wait() if self._images else math.inf

    def add_image(self, image: Stamped) -> None:
        """Take in an image."""
        self._image_timing.add(image)
        self._images.append(image)
        if self._is_live:
            self._recent_images.append(image._replace(item=None))

    def add_partner(self, partner: Stamped) -> None:
        """Take in a measurement of the second sensor."""
        last = self._partner_timing.newest
        if last is not None and last.stamp - partner.stamp > CLOCK_JUMP:
            self._partners.clear()
        self._partner_timing.add(partner)
        self._partners.append(partner)
        if self._is_live:
            limit = self.limit * 1e9
            its_images = [image for image in self._recent_images if abs(image.stamp - partner.stamp) <= limit]
            self._delays.append(min((partner.arrival - image.arrival for image in its_images), default=0.0))

    def ready(self, now: float) -> Iterator[Pair]:
        """The images that need wait no longer; all of them if `now` is infinite."""
        while self._images:
            image = self._images[0]
            best = min(self._partners, key=lambda partner: abs(partner.stamp - image.stamp), default=None)
            distance = math.inf if best is None else abs(best.stamp - image.stamp)
            may_wait = now < self.deadline and len(self._images) < _QUEUE
            if may_wait and self._may_improve(image, distance):
                return
            self._images.popleft()
            if best is not None and distance <= self.limit * 1e9:
                self._use_up_to(best)
                yield image, best
            else:
                self.offset = None if best is None else (best.stamp - image.stamp) / 1e9
                yield image, None

    def why_unpaired(self, image_topic: str, partner_topic: str) -> str:
        """Why the last unpaired image found no partner; empty if there was none at all."""
        if self.offset is None:
            return ""
        return (
            f"the stamps do not pair up: those of {partner_topic} have an offset of {1e3 * self.offset:+.0f} ms from "
            f"{image_topic}, and the limit is {1e3 * self.limit:.0f} ms. Synchronise the sensors, or raise max_offset"
        )

    def _wait(self) -> float:
        """The seconds that an image may wait. A late partner is not worth a late pose: only keyframes need theirs."""
        if len(self._delays) < _DELAYS_TO_LEARN:
            return self._max_wait
        usual_delay = sorted(self._delays)[2 * len(self._delays) // 3]
        return min(self._max_wait, _DELAY_FACTOR * usual_delay + _DELAY_MARGIN)

    def _may_improve(self, image: Stamped, distance: float) -> bool:
        """Whether a partner may still come that is nearer to the image than `distance` nanoseconds."""
        newest = self._partner_timing.newest
        if distance <= _SAME:
            return False
        if newest is None:
            return self._awaits_first_partner
        if image.arrival - newest.arrival >= _SILENCE:
            return False
        has_jumped_back = newest.stamp - image.stamp > CLOCK_JUMP and newest.arrival <= image.arrival
        next_stamp = newest.stamp + _EARLY * min(self._partner_timing.intervals, default=0)
        return has_jumped_back or next_stamp - image.stamp < min(distance, self.limit * 1e9)

    def _use_up_to(self, partner: Stamped) -> None:
        """Drop the partner, and those that came before it."""
        while self._partners[0] is not partner:
            self._partners.popleft()
        self._partners.popleft()


def pair_up(images: Iterable[Stamped], partners: Iterable[Stamped], mode: Mode, max_offset: float) -> Iterator[Pair]:
    """Pair two lists of files as messages are paired, each arriving at its stamp."""
    synchroniser = Synchroniser(mode, max_offset)
    image_events = ((image, synchroniser.add_image) for image in images)
    partner_events = ((partner, synchroniser.add_partner) for partner in partners)
    for entry, add in heapq.merge(image_events, partner_events, key=lambda event: event[0].stamp):
        now = entry.stamp / 1e9
        add(entry._replace(arrival=now))
        yield from synchroniser.ready(now)
    yield from synchroniser.ready(math.inf)
