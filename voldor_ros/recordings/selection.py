"""The part of a recording that the user wants: a span of time, and every so many frames of it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from voldor_ros.errors import InputError
from voldor_ros.messages.capture import Capture
from voldor_ros.messages.readings.reading import Reading

_LEAD_IN = 1.0  # Seconds before the start whose readings are kept, for an IMU's time offset and its first tilt.
_FRAMES_PAST_END = 3  # In a row, after which no more are read. One may have a stray stamp.
_ROUNDING = 1e-6  # Seconds. A frame this near to an edge of the span is on it.


class Selection(NamedTuple):
    """A span and a stride. Times are in seconds from the first frame."""

    stride: int = 1
    start: float = 0.0
    duration: float = math.inf

    def length(self, captures: Iterable[Capture], whole: int | None) -> int | None:
        """How many it takes of so many captures, if that can be told without reading them."""
        if isinstance(captures, list):
            return sum(1 for _ in self.of(captures))
        is_whole_span = self.start == 0 and math.isinf(self.duration)
        return math.ceil(whole / self.stride) if whole is not None and is_whole_span else None

    def of(self, captures: Iterable[Capture]) -> Iterator[Capture]:
        """The selected captures, numbered. The readings of the frames that are left out go with the next one."""
        readings: tuple[Reading, ...] = ()
        first_stamp = None
        time = 0.0
        within = 0
        past_end = 0
        for number, capture in enumerate(captures):
            if first_stamp is None:
                first_stamp = capture.stamp
            time = (capture.stamp - first_stamp) / 1e9 + _ROUNDING
            readings += capture.readings
            if self.start and not within and time < self.start:
                readings = readings if time > self.start - _LEAD_IN else ()
            elif time >= self.start + self.duration:
                past_end += 1
                if past_end == _FRAMES_PAST_END:
                    break
            else:
                past_end = 0
                if within % self.stride == 0:
                    yield capture._replace(readings=readings, number=number)
                    readings = ()
                within += 1
        if first_stamp is not None and not within:
            end = "" if past_end else f": the input ends after {time:.1f} s"
            raise InputError(f"no frame lies in the span that --start {self.start:g} and --duration give{end}")
