"""One IMU from a gyroscope and an accelerometer that send on two topics, each at its own rate."""

from collections import deque

import numpy as np

from voldor_ros.messages.readings.reading import Reading

_LONGEST_WAIT = 100_000_000  # Nanoseconds for which a rate waits for the acceleration after it.
_KEPT = 200  # Accelerations: as far as their topic may run ahead of the gyroscope's.


class SplitImu:
    """Each of the gyroscope's readings gets the acceleration at its stamp; or zeros, which stand for none."""

    def __init__(self) -> None:
        self._waiting: deque[Reading] = deque()
        self._accelerations: deque[Reading] = deque(maxlen=_KEPT)

    def add_rate(self, reading: Reading) -> list[Reading]:
        """Take in a reading of the gyroscope. Returns those that are complete now."""
        if self._waiting and reading.stamp < self._waiting[-1].stamp:
            self._waiting.clear()
        self._waiting.append(reading)
        return self._complete()

    def add_acceleration(self, reading: Reading) -> list[Reading]:
        """Take in a reading of the accelerometer. Returns those that are complete now."""
        if self._accelerations and reading.stamp <= self._accelerations[-1].stamp:
            self._accelerations.clear()
        self._accelerations.append(reading)
        return self._complete()

    def _complete(self) -> list[Reading]:
        waiting, accelerations = self._waiting, self._accelerations
        complete = []
        while waiting:
            stamp = waiting[0].stamp
            while len(accelerations) > 1 and accelerations[1].stamp <= stamp:
                accelerations.popleft()
            is_near = bool(accelerations) and abs(accelerations[0].stamp - stamp) <= _LONGEST_WAIT
            if is_near and accelerations[-1].stamp < stamp > waiting[-1].stamp - _LONGEST_WAIT:
                break
            rate = waiting.popleft()
            acceleration = self._acceleration_at(stamp) if is_near else np.zeros(3)
            complete.append(rate._replace(values=np.append(rate.values[:3], acceleration)))
        return complete

    def _acceleration_at(self, stamp: int) -> np.ndarray:
        before = self._accelerations[0]
        if len(self._accelerations) == 1 or stamp <= before.stamp:
            return before.values[3:]
        after = self._accelerations[1]
        fraction = (stamp - before.stamp) / (after.stamp - before.stamp)
        return before.values[3:] + fraction * (after.values[3:] - before.values[3:])
