"""The latest readings of a sensor with six channels, as a signal that is straight between them."""

import math
from typing import NamedTuple

import numpy as np

_CAPACITY = 32_768  # Readings. The older half goes when it is full, which leaves 16 s at 1 kHz.


class Intervals(NamedTuple):
    """The signal between two times, in N pieces."""

    durations: np.ndarray
    """(N,) seconds."""
    values: np.ndarray
    """(N, 6) at each piece's middle."""
    spacings: np.ndarray
    """(N,) the seconds between the readings on either side; beyond the last one, twice the way to it."""


class Samples:
    """A signal by its samples, whose stamps rise. Beyond its ends, the signal is held."""

    def __init__(self) -> None:
        self._rows = np.empty((_CAPACITY, 7))
        self._count = 0

    @property
    def stamps(self) -> np.ndarray:
        """(N,) seconds."""
        return self._rows[: self._count, 0]

    @property
    def values(self) -> np.ndarray:
        """(N, 6), which may be corrected in place."""
        return self._rows[: self._count, 1:]

    @property
    def oldest(self) -> float:
        """The first stamp."""
        return float(self._rows[0, 0]) if self._count else math.inf

    @property
    def newest(self) -> float:
        """The last stamp."""
        return float(self._rows[self._count - 1, 0]) if self._count else -math.inf

    def add(self, stamp: float, values: np.ndarray) -> None:
        """Take in a reading. Any with later stamps, which a stray or a restarted clock has left, are forgotten."""
        if stamp <= self.newest:
            self._count = int(np.searchsorted(self.stamps, stamp))
        if self._count == _CAPACITY:
            self._count = _CAPACITY // 2
            self._rows[: self._count] = self._rows[self._count :]
        self._rows[self._count, 0] = stamp
        self._rows[self._count, 1:] = values
        self._count += 1

    def copy_from(self, start: float) -> "Samples":
        """The signal from this time on, for another thread to read."""
        copy = Samples()
        copy._rows = self._rows[max(0, int(np.searchsorted(self.stamps, start)) - 1) : self._count].copy()
        copy._count = len(copy._rows)
        return copy

    def between(self, start: float, end: float) -> Intervals:
        """There must be a reading, and `end` must not lie before `start`."""
        first, last = np.searchsorted(self.stamps, (start, end), side="right")
        edges = np.concatenate([[0.0], self.stamps[first:last] - start, [end - start]])
        middles = 0.5 * (edges[:-1] + edges[1:])
        following = np.arange(first, last + 1)
        before = self._rows[np.maximum(following - 1, 0)]
        after = self._rows[np.minimum(following, self._count - 1)]
        spacings = after[:, 0] - before[:, 0]
        since = middles - (before[:, 0] - start)
        fraction = np.divide(since, spacings, out=np.zeros_like(since), where=spacings > 0)
        values = before[:, 1:] + fraction[:, None] * (after[:, 1:] - before[:, 1:])
        return Intervals(np.diff(edges), values, np.where(spacings > 0, spacings, 2.0 * np.abs(since)))
