"""The scale that a known camera height gives, from the ground's plane in each keyframe."""

import math

import numpy as np

from voldor_ros.scale.ground_alignment import Sighted

DRIFT_SIGMA = 0.01  # Of vision's own scale, as a share, from one keyframe to the next.
_UNCONFIRMED_SIGMA = 0.3  # Of the scale, while it rests on one measurement.
_GATE = 3.0  # Standard deviations beyond which a measurement counts less and less.
_PERSISTENT = 3  # Measurements in a row beyond the gate, all on one side, that show the scale to be wrong.
_MAX_RATE = 0.05  # The share by which the scale may change at one keyframe, once it is known.
_GROSS_ERROR = math.log(2.0)  # If the persistent errors are all larger, vision has lost the scale.
_GROSS_RATE = 0.25  # It may then change by this share.


class HeightFilter:
    """A Kalman filter on the logarithm of the world's scale, which the caller corrects after each update."""

    def __init__(self, camera_height: float) -> None:
        self._camera_height = camera_height
        self.forget()

    @property
    def sigma(self) -> float:
        """Of the scale, as a share."""
        return math.sqrt(self._variance) if self._is_confirmed else _UNCONFIRMED_SIGMA

    def forget(self) -> None:
        """The world's scale has become unknown."""
        self._variance = math.inf
        self._is_confirmed = False
        """Whether a second measurement has agreed. Until then, each one replaces the last."""
        self._objections: list[float] = []
        """The errors of the last measurements in a row that lay beyond the gate."""

    def update(self, ground: Sighted | None) -> float:
        """The factor by which the world must grow, given the newest keyframe's ground."""
        self._variance += DRIFT_SIGMA**2
        if ground is None:
            return 1.0
        error = math.log(self._camera_height * float(np.linalg.norm(ground.plane)))
        noise = ground.sigma**2
        surprise = error**2 / (_GATE**2 * (self._variance + noise))
        if math.isinf(self._variance) or (surprise > 1 and not self._is_confirmed):
            self._variance = noise
            return math.exp(error)

        self._is_confirmed = True
        self._objections = [each for each in self._objections if each * error > 0] + [error] if surprise > 1 else []
        del self._objections[:-_PERSISTENT]
        rate = _MAX_RATE
        if len(self._objections) >= _PERSISTENT:
            least = min(abs(each) for each in self._objections)
            self._variance = max(self._variance, least**2)
            rate = _GROSS_RATE if least > _GROSS_ERROR else _MAX_RATE
        else:
            noise *= max(1.0, surprise)
        gain = 1.0 / (1.0 + noise / self._variance)
        change = float(np.clip(gain * error, -rate, rate))
        self._variance = gain * noise + (gain * error - change) ** 2
        return math.exp(change)
