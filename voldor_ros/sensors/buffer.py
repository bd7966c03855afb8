"""A buffer of one sensor's readings, which checks them as they come: for NaN, spikes, gaps, stamps and silence."""

import logging
import math

import numpy as np

from voldor_ros.sensors.samples import Samples

_MAX_VALUE = 1e6  # No reading is larger, in any unit.
_GAP = 0.1  # Seconds, and
_GAP_PERIODS = 5.0  # so many of the sensor's own periods, without a reading.
_PERIOD_GAIN = 0.1  # The fraction of the way that one interval moves that period.
_REACH = 0.5  # Seconds by which the readings may end before a frame: a time offset, and a late delivery.
_MAX_UNCOVERED_FRAMES = 3  # Frames in a row beyond their reach. One may have a stray stamp.
_SPIKE = 10.0  # Times the usual change between two readings. A larger one must be confirmed, however rough the ride.

logger = logging.getLogger(__name__)


def holds_numbers(values: np.ndarray) -> bool:
    """Whether a reading has neither NaN nor a value that stands for none."""
    return bool(np.abs(values).max() < _MAX_VALUE)


class SensorBuffer:
    """Keeps the readings that pass, and warns of those that do not.

    `name` is the sensor's, as the user is told it. `largest_jumps` (6,) are accepted at once: see `add`.
    """

    def __init__(self, name: str, largest_jumps: np.ndarray) -> None:
        self.samples = Samples()
        self.is_heard = False
        """Whether any reading has ever come."""
        self.fault = ""
        """Why the readings do not reach to the frames."""
        self._name = name
        self._last_stamp = -math.inf
        self._period = math.inf
        self._largest_jumps = largest_jumps
        self._usual_change = np.zeros(6)
        self._unconfirmed: tuple[float, np.ndarray] | None = None
        self._has_news = False
        self._misses = 0
        self._told: set[str] = set()

    @property
    def rate(self) -> float:
        """In Hz."""
        return 1.0 / self._period

    def accepts(self, stamp: float, values: np.ndarray) -> bool:
        """Note a reading's coming. Whether it holds numbers."""
        if not (math.isfinite(stamp) and holds_numbers(values)):
            self.tell_once("nan", f"{self._name} sends readings that hold NaN or no finite number: they are left out")
            return False
        self._last_stamp = stamp
        self.is_heard = self._has_news = True
        return True

    def add(self, stamp: float, values: np.ndarray) -> None:
        """Keep an accepted reading. One whose stamp or value jumps waits for the next.

        If that goes on from the reading before, the jump was a stray. If not, it was a new time line or a hard knock.
        """
        samples = self.samples
        waiting, self._unconfirmed = self._unconfirmed, None
        if not len(samples.stamps) or self._follows(samples.newest, samples.values[-1], stamp, values):
            if waiting and not self._is_near(samples.values[-1], waiting[1]):
                self.tell_once("spike", f"{self._name} has sent a wild reading: such readings are left out")
            self._keep(stamp, values)
        elif waiting and 0 < stamp - waiting[0] <= max(self._longest_interval, _REACH):
            self._keep(*waiting)
            self._keep(stamp, values)
        else:
            self._unconfirmed = (stamp, values)

    def reaches(self, stamp: float) -> bool:
        """Whether there are readings from about this time."""
        return self.samples.oldest - _REACH <= stamp <= self.samples.newest + _REACH

    def watch(self, stamp: float) -> None:
        """Call it for each frame."""
        if not self.is_heard:
            return
        if self.reaches(stamp) or abs(self._last_stamp - stamp) <= _REACH:
            self._misses = 0
            self.fault = ""
        else:
            self._misses += 1
        if self._misses >= _MAX_UNCOVERED_FRAMES and not self.fault:
            lead = self._last_stamp - stamp
            if self._has_news or lead > 0:
                cause = f"has stamps {lead:+.4g} s from the camera's, so it runs on another clock or comes too late"
            else:
                cause = "has fallen silent"
            self.fault = f"{self._name} {cause}: going on without it"
            logger.warning("%s", self.fault)
        self._has_news = self._has_news and self._misses > 0

    def tell_once(self, kind: str, text: str) -> None:
        """Warn, unless this kind has been told."""
        if kind not in self._told:
            self._told.add(kind)
            logger.warning("%s", text)

    def _follows(self, last_stamp: float, last_values: np.ndarray, stamp: float, values: np.ndarray) -> bool:
        return 0 <= stamp - last_stamp <= self._longest_interval and self._is_near(last_values, values)

    def _is_near(self, last_values: np.ndarray, values: np.ndarray) -> bool:
        return bool((np.abs(values - last_values) <= self._largest_jumps + _SPIKE * self._usual_change).all())

    @property
    def _longest_interval(self) -> float:
        return max(_GAP, _GAP_PERIODS * self._period)

    def _keep(self, stamp: float, values: np.ndarray) -> None:
        interval = stamp - self.samples.newest
        if self._longest_interval < interval < math.inf and not self.fault:
            self.tell_once("gap", f"{self._name} has a gap of {interval:.2f} s in its readings: vision bridges it")
        elif 0 < interval < math.inf:
            known = self._period if math.isfinite(self._period) else interval
            self._period = known + _PERIOD_GAIN * (interval - known)
            self._usual_change += _PERIOD_GAIN * (np.abs(values - self.samples.values[-1]) - self._usual_change)
        self.samples.add(stamp, values)
