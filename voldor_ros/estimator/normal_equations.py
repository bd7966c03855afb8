"""The normal equations of a set of factors."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from voldor_ros.estimator.factors.factor import Factor, Linearization
from voldor_ros.estimator.state import Key, Values, dimension, retracted
from voldor_ros.runtime.jit import inner_kernel

_RIDGE = 1e-8  # With it, what no factor observes stays where it is, and has a huge variance.
_RELATIVE_RIDGE = 1e-13  # Of the diagonal: the same against the rounding of large sums.


def regularized(hessian: np.ndarray) -> np.ndarray:
    """The same matrix, but never singular."""
    return hessian + np.diag(_RIDGE + _RELATIVE_RIDGE * np.abs(hessian.diagonal()))


@inner_kernel
def _add_block(hessian: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    """hessian[np.ix_(columns, columns)] += block, without the two copies that NumPy makes."""
    for i in range(len(columns)):
        for j in range(len(columns)):
            hessian[columns[i], columns[j]] += block[i, j]


class NormalEquations:
    """The normal equations at one value of the variables. Those that are `held` do not move.

    `known` has linearizations at these very values, which need not be computed again.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        values: Values,
        held: Collection[Key] = (),
        known: dict[Factor, Linearization] | None = None,
    ) -> None:
        self.values = values
        self._held = held
        known = known or {}
        self.parts = {factor: known.get(factor) or factor.linearize(values) for factor in factors}
        self.loss = sum(part.loss for part in self.parts.values())
        self._columns: dict[Key, range] = {}
        self._size = 0
        for factor in factors:
            for key in factor.keys:
                if key not in self._columns:
                    self._columns[key] = range(self._size, self._size + dimension(key, values[key]))
                    self._size = self._columns[key].stop

    @property
    def keys(self) -> list[Key]:
        """In the order of their columns."""
        return list(self._columns)

    def columns(self, keys: Iterable[Key]) -> np.ndarray:
        """Where these variables' perturbations lie."""
        return np.array([column for key in keys for column in self._columns[key]], np.intp)

    def summed(self, damping: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian and the gradient of all variables, the held ones too, with the landmarks eliminated."""
        hessian = np.zeros((self._size, self._size))
        gradient = np.zeros(self._size)
        for factor, part in self.parts.items():
            columns = self.columns(factor.keys)
            own_hessian, own_gradient = part.reduced(damping)
            _add_block(hessian, columns, np.ascontiguousarray(own_hessian))
            gradient[columns] += own_gradient
        return hessian, gradient

    def step(self, damping: float) -> Values:
        """The values after one Levenberg-Marquardt step. Only the landmarks' factor is damped."""
        hessian, gradient = self.summed(damping)
        free = self.columns(key for key in self._columns if key not in self._held)
        step = np.zeros(self._size)
        step[free] = -np.linalg.solve(regularized(hessian[free[:, None], free]), gradient[free])
        return self.after(step, damping)

    def after(self, step: np.ndarray, damping: float = 0.0) -> Values:
        """The values after a step of all variables."""
        values = self.values | {
            key: retracted(key, self.values[key], step[columns.start : columns.stop])
            for key, columns in self._columns.items()
        }
        for factor, part in self.parts.items():
            values |= part.back_substituted(step[self.columns(factor.keys)], damping)
        return values
