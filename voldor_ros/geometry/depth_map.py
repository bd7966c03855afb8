"""Inverse depth with its uncertainty, which is how every stage hands depth to the next."""

from typing import NamedTuple, Protocol

import numpy as np

MAX_RELATIVE_SIGMA = 0.15  # Depth less certain than this counts as unknown.


class DepthMap(NamedTuple):
    """A map (H, W), or a list (N,) of values at scattered pixels."""

    inverse_depth: np.ndarray
    """NaN where there is none."""
    sigma: np.ndarray
    """The standard deviation of the inverse depth."""

    @classmethod
    def unknown(cls, *shape: int) -> "DepthMap":
        """A map that holds nothing."""
        return cls(np.full(shape, np.nan, np.float32), np.full(shape, np.inf, np.float32))

    def known(self) -> np.ndarray:
        """Where there is a value, however rough."""
        return np.isfinite(self.inverse_depth) & np.isfinite(self.sigma)

    def sure(self) -> np.ndarray:
        """Where the depth is good enough to publish."""
        return self.sigma < MAX_RELATIVE_SIGMA * self.inverse_depth

    def depth(self) -> np.ndarray:
        """z as float32, NaN where unsure."""
        return (1.0 / np.where(self.sure(), self.inverse_depth, np.nan)).astype(np.float32)

    def scaled(self, factor: float) -> "DepthMap":
        """The same in a world that is `factor` times as large."""
        return DepthMap(self.inverse_depth / float(factor), self.sigma / float(factor))


class DepthSensor(Protocol):
    """One frame's measurement from a second sensor, in metres."""

    def dense(self) -> DepthMap:
        """At working size."""

    def at(self, pixels: np.ndarray) -> DepthMap:
        """At pixels (N, 2) of the view, as precisely as the sensor allows."""
