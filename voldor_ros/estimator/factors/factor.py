"""The interface of a factor: a loss on some variables, and its Gauss-Newton approximation."""

from abc import ABC, abstractmethod

import numpy as np

from voldor_ros.estimator.state import Key, Values
from voldor_ros.geometry.bundle import cauchy


class Linearization:
    """loss + 2 gradientᵀ δ + δᵀ hessian δ, for the perturbations δ of a factor's keys, one after the other."""

    def __init__(self, loss: float, hessian: np.ndarray, gradient: np.ndarray) -> None:
        self.loss = loss
        self.hessian = hessian
        self.gradient = gradient

    def reduced(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian and the gradient, after any variables of the factor's own have been eliminated."""
        return self.hessian, self.gradient

    def back_substituted(self, step: np.ndarray, damping: float) -> Values:
        """Those variables after a step of the others."""
        return {}


class Residual(Linearization):
    """A whitened residual (R,) and its Jacobian (R, D), under a Cauchy loss whose width is so many times the usual."""

    def __init__(self, error: np.ndarray, jacobian: np.ndarray, width: float | None = None) -> None:
        self.error = error
        self.jacobian = jacobian
        loss = float(error @ error)
        weight = 1.0
        if width is not None:
            loss, weight = cauchy(loss / width**2)
            loss *= width**2
        super().__init__(loss, weight * jacobian.T @ jacobian, weight * error @ jacobian)


class Factor(ABC):
    """A term of the loss on the variables `keys`. Nothing changes a factor, so another thread can be handed it."""

    keys: tuple[Key, ...]

    @abstractmethod
    def linearize(self, values: Values) -> Linearization:
        """At these values."""


class ResidualFactor(Factor):
    """A factor that is one measurement, and that can therefore be tested against the others."""

    @abstractmethod
    def linearize(self, values: Values) -> Residual:
        """At these values."""


def whitening_of(covariance: np.ndarray) -> np.ndarray:
    """W, for which W covariance Wᵀ is the identity."""
    try:
        return np.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:  # Rounding has spoilt the inverse of an information that is all but singular.
        variances, directions = np.linalg.eigh(covariance + covariance.T)
        return (directions / np.sqrt(np.abs(variances) / 2 + 1e-15 * np.abs(variances).max())).T
