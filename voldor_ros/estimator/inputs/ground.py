"""The ground under `camera_height` as the estimator's input: one measurement of the scale at each keyframe."""

import math

import numpy as np

from voldor_ros.estimator.factors.ground_height import GroundHeight
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.gating import chi_square_limit
from voldor_ros.estimator.state import LOG_SCALE, Values
from voldor_ros.estimator.window import SlidingWindow

_UNCONFIRMED_SIGMA = 1.1  # Of the logarithm of a scale that rests on one measurement, which may be a reflection.
_LOST_SIGMA = 0.3  # The same, from which the scale is too vague to test a measurement.
_DRIFTED = 0.1  # And of a drift unknown to the window, from which its gate proves nothing.
_LONGEST_FAULT = 4  # Keyframes in a row on which the ground may be wrong by one factor, as over a kerb.
_LONGEST_MIRROR = 12  # The same for a ground that seems too far. A glossy floor shows what lies behind it.
_AFTER_DRIFT = 3  # The same for such a ground, where the scale may have drifted as much.
_NEAR = 0.5  # An error under this counts towards the scatter. A larger one is plainly a reflection.
_SCATTER_GAIN = 0.25  # The weight of each such error in it.
_FIRST_SCATTER = 0.25  # On a floor that has just refuted the scale. The reflection of a skirting board errs by as much.
_SHARED_SCATTER = 0.6  # The fraction of it that does not average out, since neighbouring keyframes see the same floor.
_AFTER_LOSS = 2  # Measurements that must agree, to give a scale that was lost.


def _passes_gate(error: float, factor: GroundHeight, scale_sigma: float = 0.0) -> bool:
    return error**2 < chi_square_limit(1) * (scale_sigma**2 + factor.sigma**2)


class GroundInput:
    """Gates the ground's measurements. Failures refute the scale only if they agree with each other."""

    def __init__(self) -> None:
        self._passes: int | None = None
        self._backing = 0
        """How many measurements vouch for a scale that was begun anew, until any has passed."""
        self._near = 0
        """How many have lain near the scale, whether they passed or not. They all speak against a plain reflection."""
        self._failures: list[float] = []
        """The errors of the last measurements in a row that failed, and that agree."""
        self._passed_over = 0
        """How many since the last of those have seemed further still, and were taken for reflections."""
        self._mirror = 0.0
        """The error by which a ground that seemed too far has shrunk a scale. It may have been a reflection."""
        self._scatter = 0.0
        """The root mean square of the recent errors, whether they passed or not."""
        self._admitted: GroundHeight | None = None
        """The last that has passed, until `review`."""
        self.refutations = 0
        """How often it has replaced a scale that the measurement contradicted."""

    @property
    def least_sigma(self) -> float:
        """Of the scale's logarithm, beside what the window knows.

        Until a second measurement has agreed, each one replaces the last. And a ground that seems too near is no
        reflection, so it may be the scale that is wrong. One that seems too far says so only as it repeats itself.
        """
        unexplained = 0.0
        if self._failures:
            error = self._failures[-1]
            weight = 1.0 if error < 0 else min(1.0, (len(self._failures) - 1) / (_LONGEST_FAULT - 1))
            unexplained = 0.5 * weight * abs(error)
        mirror = self._mirror * (1.0 - (self._passes or 0) / _LONGEST_MIRROR)
        return max(unexplained, mirror, _SHARED_SCATTER * self._scatter, _UNCONFIRMED_SIGMA * (self._passes == 0))

    def lose_scale(self) -> None:
        """The past measurements no longer vouch for it. But one alone, which may be far off, does not replace it."""
        self._mirror = 0.0
        self._near = 0
        self._passes = self._passes and min(self._passes, _AFTER_LOSS)

    def add(
        self, window: SlidingWindow, factor: GroundHeight, scale_sigma: float, is_alone: bool, drift: float = 0.0
    ) -> bool:
        """Whether a measurement has gone into the window. If it `is_alone` in giving metres, it may start them anew.

        `drift` is a further deviation of the scale, which the window does not know. Fewer failures then refute it.
        """
        error = factor.log_error(window.values)
        is_first = self._passes is None and is_alone
        is_lost = is_alone and scale_sigma > _LOST_SIGMA
        if is_lost:
            self.lose_scale()
        if not is_first and factor.sigma > max(_LOST_SIGMA, scale_sigma):  # It can neither confirm nor refute.
            window.add_measurement(factor)
            return True
        if abs(error) < _NEAR and not is_first:
            self._near += 1
            self._scatter = math.sqrt((1 - _SCATTER_GAIN) * self._scatter**2 + _SCATTER_GAIN * error**2)
        may_have_drifted = drift > _DRIFTED and _passes_gate(error, factor, drift)
        if not (is_first or is_lost) and _passes_gate(error, factor, 0.0 if may_have_drifted else scale_sigma):
            self._passes = (self._passes or 0) + 1
            self._failures = []
            self._admitted = factor if is_alone else None
        elif is_alone:
            too_far, too_near = (_AFTER_DRIFT, _AFTER_LOSS) if may_have_drifted else (_LONGEST_MIRROR, _LONGEST_FAULT)
            if not self._is_borne_out(error, factor, too_far if error > 0 else too_near):
                return False
            if not (is_first or _passes_gate(error, factor)):
                self.refutations += 1
                self._scatter = _FIRST_SCATTER
            self._begin_scale_anew(window, error, was_known=scale_sigma < _UNCONFIRMED_SIGMA)
        window.add_measurement(factor)
        return True

    def review(self, values: Values, scale_sigma: float) -> None:
        """Once the window is solved: a measurement has failed after all if a rig's lever arms have overruled it."""
        factor, self._admitted = self._admitted, None
        if factor and not _passes_gate(error := factor.log_error(values), factor, scale_sigma):
            self._failures = [error]

    def _begin_scale_anew(self, window: SlidingWindow, error: float, was_known: bool) -> None:
        """At a measurement with this error. Only a scale that `was_known` can have been shrunk by a reflection."""
        earlier = self._mirror if (self._passes or 0) < _LONGEST_MIRROR else 0.0
        self._mirror = min(max(earlier + error, 0.0), _UNCONFIRMED_SIGMA) if was_known else 0.0
        self._backing = min(len(self._failures), _AFTER_LOSS)
        self._near = self._near if abs(error) < _NEAR else 0
        self._passes = 0
        self._failures = []
        window.initialize([Prior.with_sigmas(LOG_SCALE, window.values[LOG_SCALE] - error, _LOST_SIGMA)])

    def _is_borne_out(self, error: float, factor: GroundHeight, longest: int) -> bool:
        """Count a failure. Returns whether as many now agree as vouch for the scale, or else `longest`."""
        needed = min(max(self._passes or 0, self._backing, self._near if error > _NEAR else 0), longest)
        beyond = error - float(np.median(self._failures)) if self._failures else -math.inf
        if _passes_gate(beyond, factor):
            self._failures.append(error)
        elif beyond > 0 and needed > 1 and self._passed_over < needed:
            self._passed_over += 1  # A reflection does not contradict a nearer ground, unless it keeps coming.
            return False
        else:
            self._failures = [error]
        self._passed_over = 0
        return len(self._failures) >= needed
