"""The length in the map of one metre of the wheels. Vision's scale drifts slowly, so it outvotes a sudden slip."""

import logging
import math
from typing import NamedTuple

import numpy as np

from voldor_ros.inertial.reckoning import MeasuredScale

_GATE = 3.0  # Standard deviations, and
_LEAST_SLIP = 0.12  # this share, beyond which a span objects.
_MAX_VOTE = 0.5  # Seconds that one span counts for, however long the robot has stood in it.
_LONGEST_SLIP = 5.0  # Seconds. Objections that agree with each other for longer show the scale to be wrong.
_STEADY = 0.15  # The share within which they must agree.
_NOTABLE = 0.25  # Seconds of objections, after which the user is told.
_UNCONFIRMED_SIGMA = 0.3  # Of the scale, while it rests on one span or none.
_RADIUS_SIGMA = 0.02  # Of the wheels' metre itself.
_MAX_RADIUS_ERROR = 0.2  # Beyond it, the user is told.

logger = logging.getLogger(__name__)


class Span(NamedTuple):
    """A short stretch of the way, by both."""

    seconds: float
    seen: float
    """Its length in the map."""
    rolled: float
    """And by the wheels."""
    sigma: float
    """The share by which their ratio may be off."""
    has_shape: bool
    """Whether both agree on its direction and its turn."""


class WheelScale:
    """A Kalman filter on the logarithm of that length."""

    def __init__(self) -> None:
        self._log_unit: float | None = None
        self._variance = _UNCONFIRMED_SIGMA**2
        self._agreements = 0
        self._agreed_for = 0.0
        self._objections: list[Span] = []
        """The last spans in a row that lay beyond the gate, for no longer than a slip."""
        self.fault = ""

    @property
    def sigma(self) -> float:
        """As a share."""
        return math.hypot(math.sqrt(self._variance), _RADIUS_SIGMA) if self._agreements > 1 else _UNCONFIRMED_SIGMA

    @property
    def guessed_unit(self) -> float:
        """Zero if there is no guess."""
        return 0.0 if self._log_unit is None else math.exp(self._log_unit)

    @property
    def unit(self) -> float | None:
        """If it is known, and the wheels grip."""
        return None if self._objections else self.guessed_unit or None

    @property
    def measured(self) -> MeasuredScale | None:
        """What the map must do to be in the wheels' metres."""
        return MeasuredScale(1.0 / self.guessed_unit, self.sigma) if self._agreements else None

    def drift(self, sigma: float, is_in_metres: bool) -> None:
        """The map's scale may have changed by this share."""
        self._variance += sigma**2
        if sigma > _LEAST_SLIP / _GATE:  # A new map: what held for the old one has no vote.
            self._agreed_for = 0.0
        if is_in_metres and self._log_unit is None:
            self._log_unit = 0.0

    def grow(self, growth: float) -> None:
        """The map has grown by a factor."""
        if self._log_unit is not None:
            self._log_unit += math.log(growth)
        self._objections = [span._replace(seen=span.seen * growth) for span in self._objections]

    def update(self, span: Span, is_in_metres: bool) -> None:
        """Take in a span. `is_in_metres` says that another sensor scales the map."""
        if not span.has_shape:
            self._object(span)
            return
        measured = math.log(span.seen / span.rolled)
        error = 0.0 if self._log_unit is None else measured - self._log_unit
        expected = self._variance + span.sigma**2
        fits = abs(error) < max(_LEAST_SLIP, _GATE * math.sqrt(expected))
        if fits and self._agreements:
            self._log_unit = measured - error * span.sigma**2 / expected
            self._variance *= span.sigma**2 / expected
        elif fits or self._is_outvoted(span):
            self._begin(measured, span.sigma, is_in_metres)
        else:
            self._object(span)
            return
        self._agree(span)

    def _is_outvoted(self, span: Span) -> bool:
        """Whether this objection and those before it show the scale itself to be wrong."""
        spans = [*self._objections, span]
        if not all(each.has_shape for each in spans) or _votes(spans) <= min(self._agreed_for, _LONGEST_SLIP):
            return False
        return len(spans) > 1 and bool(np.std([math.log(each.seen / each.rolled) for each in spans]) < _STEADY)

    def _begin(self, log_unit: float, sigma: float, is_in_metres: bool) -> None:
        self._log_unit = log_unit
        self._variance = sigma**2
        self._agreements = 0
        self._agreed_for = _votes(self._objections)
        if is_in_metres and abs(log_unit) > _MAX_RADIUS_ERROR + _GATE * sigma:
            text = "the wheels report %.3g times the travel that is measured: it is corrected. Check their radius"
            logger.warning(text, math.exp(-log_unit))

    def _agree(self, span: Span) -> None:
        self._agreements += 1
        self._agreed_for += _votes([span])
        self._objections.clear()
        self.fault = ""

    def _object(self, span: Span) -> None:
        self._objections.append(span)
        while _votes(self._objections[1:]) > _LONGEST_SLIP:
            del self._objections[0]
        if self.fault or _votes(self._objections) < _NOTABLE:
            return
        seen = sum(each.seen for each in self._objections) / (self.guessed_unit or 1.0)
        rolled = sum(each.rolled for each in self._objections)
        if self.guessed_unit and abs(rolled - seen) > _LEAST_SLIP * seen:
            self.fault = f"the wheels slip: they report {rolled:.3g} m where the camera sees {seen:.3g} m"
        else:
            self.fault = (
                "the wheels' direction or turn is not the camera's: check the camera's mount on /tf_static, their "
                "signs, and that they give rad/s"
            )
        logger.warning("%s. They are left out until they agree again", self.fault)


def _votes(spans: list[Span]) -> float:
    return sum(min(span.seconds, _MAX_VOTE) for span in spans)
