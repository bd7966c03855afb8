"""The one gate: each measurement's normalized innovation against all the others, under a chi-square quantile."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import chdtri

from voldor_ros.estimator.factors.factor import Factor, Linearization, Residual, ResidualFactor
from voldor_ros.estimator.normal_equations import NormalEquations, regularized
from voldor_ros.estimator.state import Values

_FALSE_ALARMS = 1e-4  # The fraction of sound measurements that fail: one in ten minutes.
_LEAST_REDUNDANCY = 1e-7  # Under it, a residual is rounding and no evidence.
_MAX_SQUARED = 9.0  # Variances for which one residual counts when its noise is estimated.


@functools.cache
def chi_square_limit(dimensions: int) -> float:
    """Of a normalized innovation squared."""
    return float(chdtri(dimensions, _FALSE_ALARMS))


class Posterior:
    """The solution of the linearized problem."""

    def __init__(self, equations: NormalEquations) -> None:
        self.equations = equations
        hessian, gradient = equations.summed()
        self.covariance = np.linalg.inv(regularized(hessian))
        self.step = -self.covariance @ gradient
        self.loss = equations.loss + float(gradient @ self.step)

    def residual(self, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        """A measurement's whitened residual after the step; and the covariance of its predicted value."""
        part = self.equations.parts[factor]
        assert isinstance(part, Residual)
        columns = self.equations.columns(factor.keys)
        predicted = part.jacobian @ self.covariance[columns[:, None], columns] @ part.jacobian.T
        return part.error + part.jacobian @ self.step[columns], predicted

    def passes(self, factor: Factor) -> bool:
        """Whether one of the problem's measurements agrees with what all the others predict of it.

        The innovation without it follows from its residual with it, so nothing is solved again.
        """
        error, predicted = self.residual(factor)
        redundancy = (1.0 + _LEAST_REDUNDANCY) * np.eye(len(error)) - predicted
        return abs(float(error @ np.linalg.solve(redundancy, error))) < chi_square_limit(len(error))


def reject_outliers(
    others: Sequence[Factor],
    trust: Mapping[ResidualFactor, float],
    values: Values,
    known: dict[Factor, Linearization],
) -> Posterior:
    """The solution without those measurements that disagree with the rest. `known` gets each linearization.

    A measurement's `trust` is -2 log of the odds that it is at fault. While any fails the gate, the one goes whose
    loss explains the data best at that price. Between only two, the trust alone decides. One of infinite trust stays.
    """
    kept = list(trust)
    best = Posterior(NormalEquations([*others, *kept], values, known=known))
    known |= best.equations.parts
    while failing := [factor for factor in kept if not best.passes(factor)]:
        most = max(trust[factor] for factor in failing)
        suspects = [
            factor for factor in kept if trust[factor] < math.inf and (factor in failing or trust[factor] < most)
        ]
        without = {
            suspect: Posterior(
                NormalEquations([*others, *(each for each in kept if each is not suspect)], values, known=known)
            )
            for suspect in suspects
        }
        explaining = [each for each in suspects if each in failing or best.loss - without[each].loss > _MAX_SQUARED]
        if not explaining:
            break
        culprit = min(explaining, key=lambda suspect: without[suspect].loss + trust[suspect])
        kept.remove(culprit)
        best = without[culprit]
    return best


class NoiseScale:
    """The factors (R,) on a measurement's nominal standard deviations, estimated from its residuals.

    This is variance component estimation: a residual teaches as much as the other sensors have checked it.
    """

    def __init__(self, first: np.ndarray, most: float) -> None:
        self.factors = first
        self._most = most

    def update(self, residual: tuple[np.ndarray, np.ndarray] | None, gain: np.ndarray | float) -> None:
        """Take in the result of `Posterior.residual`, or None for a measurement that has failed the gate.

        `gain` is the step's time over the time constant.
        """
        excess: np.ndarray | float = _MAX_SQUARED - 1.0
        if residual is not None:
            error, predicted = residual
            redundancy = np.maximum(1.0 - predicted.diagonal(), _LEAST_REDUNDANCY)
            excess = np.minimum(error**2, _MAX_SQUARED * redundancy) - redundancy
        self.factors = np.clip(self.factors * np.exp(0.5 * gain * excess), 1.0, self._most)


class GateHistory:
    """For how long a sensor has passed the gate, and has now failed it. The unit is the caller's.

    A short failure is the sensor's own. If one outlasts all the agreement before it, or the `longest` that a fault of
    that sensor lasts, then the estimate of its calibration is what is wrong.
    """

    def __init__(self, shortest: float, longest: float) -> None:
        self._bounds = (shortest, longest)
        self.passed_for = 0.0
        self.failed_for = 0.0

    @property
    def is_refuted(self) -> bool:
        """Whether the calibration must be initialized again."""
        shortest, longest = self._bounds
        return self.failed_for >= min(max(self.passed_for, shortest), longest)

    def add(self, has_passed: bool, weight: float) -> None:
        """Take in a test. One pass does not undo a run of failures: it halves it."""
        if has_passed:
            self.passed_for += 0.0 if self.failed_for else weight
            self.failed_for = math.floor(self.failed_for / (2 * weight)) * weight
        else:
            self.failed_for += weight
