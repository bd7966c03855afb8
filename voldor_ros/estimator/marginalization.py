"""Marginalization: variables that leave are replaced by a Gaussian prior on those that stay (Schur complement)."""

from collections.abc import Collection, Mapping

import numpy as np

from voldor_ros.estimator.factors.factor import Factor, Linearization
from voldor_ros.estimator.normal_equations import NormalEquations, regularized
from voldor_ros.estimator.state import Key, Values, differences, dimension, rescaled, rescaling_jacobian


class MarginalizationPrior(Factor):
    """2 gradientᵀ δ + δᵀ hessian δ, where δ leads from `origin` to the values. It need not fix the gauge."""

    def __init__(self, origin: Values, hessian: np.ndarray, gradient: np.ndarray) -> None:
        self.keys = tuple(origin)
        self.origin = origin
        self.hessian = hessian
        self._gradient = gradient

    @classmethod
    def empty(cls) -> "MarginalizationPrior":
        """Before anything has left."""
        return cls({}, np.zeros((0, 0)), np.zeros(0))

    def linearize(self, values: Values) -> Linearization:
        offset = differences(self.keys, self.origin, values)
        gradient = self._gradient + self.hessian @ offset
        return Linearization(float(offset @ (self._gradient + gradient)), self.hessian, gradient)

    def at_minimum(self, values: Values) -> "MarginalizationPrior":
        """The same information, about values that are known to be its minimum."""
        return MarginalizationPrior({key: values[key] for key in self.keys}, self.hessian, 0.0 * self._gradient)

    def sigmas(self) -> dict[Key, np.ndarray]:
        """The standard deviations of its variables."""
        sigmas = np.sqrt(np.abs(np.linalg.inv(regularized(self.hessian)).diagonal()))
        return {key: sigmas[self._columns(key)] for key in self.keys}

    def rescaled(self, factor: float, centre: np.ndarray) -> "MarginalizationPrior":
        """In a map that is `factor` times as large around a point."""
        stretch = rescaling_jacobian(self.origin, factor)
        hessian = self.hessian / np.outer(stretch, stretch)
        return MarginalizationPrior(rescaled(self.origin, factor, centre), hessian, self._gradient / stretch)

    def with_process_noise(self, roots: Mapping[Key, np.ndarray]) -> "MarginalizationPrior":
        """After these variables have taken a random step, each with the covariance root rootᵀ. Others are ignored."""
        blocks = []
        for key in (key for key in roots if key in self.origin):
            blocks.append(np.zeros((len(self._gradient), roots[key].shape[1])))
            blocks[-1][self._columns(key)] = roots[key]
        return self.with_noise_along(np.hstack(blocks)) if blocks else self

    def with_noise_along(self, root: np.ndarray) -> "MarginalizationPrior":
        """The same for one covariance root rootᵀ of all variables, by Woodbury's identity."""
        shared = self.hessian @ root
        gain = np.linalg.solve(np.eye(root.shape[1]) + root.T @ shared, shared.T).T
        hessian = self.hessian - gain @ shared.T
        return MarginalizationPrior(
            self.origin, 0.5 * (hessian + hessian.T), self._gradient - gain @ (self._gradient @ root)
        )

    def _columns(self, key: Key) -> slice:
        first = sum(dimension(each, self.origin[each]) for each in self.keys[: self.keys.index(key)])
        return slice(first, first + dimension(key, self.origin[key]))


def marginalize(equations: NormalEquations, leaving: Collection[Key]) -> MarginalizationPrior:
    """The prior that stands for all these factors, once the variables that are `leaving` and any landmarks are gone."""
    hessian, gradient = equations.summed()
    staying = [key for key in equations.keys if key not in leaving]
    kept = equations.columns(staying)
    gone = equations.columns(key for key in equations.keys if key in leaving)
    shared = hessian[gone[:, None], kept]
    gain = np.linalg.solve(regularized(hessian[gone[:, None], gone]), shared).T
    rest = hessian[kept[:, None], kept] - gain @ shared
    origin = {key: equations.values[key] for key in staying}
    return MarginalizationPrior(origin, 0.5 * (rest + rest.T), gradient[kept] - gain @ gradient[gone])
