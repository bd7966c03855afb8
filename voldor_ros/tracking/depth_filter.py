"""Depth filters: a Gaussian in inverse depth, times a Beta law on the fraction of measurements that are no noise."""

from typing import NamedTuple

import numpy as np

_FIRST_INLIERS = 3.0  # Rigidness has vouched for every landmark that gets a filter.
_FIRST_OUTLIERS = 1.0  # So a new landmark is given up after two failed matches.
_MIN_INLIER_FRACTION = 0.5  # Under it, a measurement is more likely noise than not.
_MEMORY = 8.0  # Counts are held to this sum, so that a landmark that has become hidden is given up soon.


class DepthFilters(NamedTuple):
    """M filters."""

    mean: np.ndarray
    variance: np.ndarray
    inliers: np.ndarray
    outliers: np.ndarray

    @classmethod
    def started(cls, inverse_depth: np.ndarray, sigma: np.ndarray) -> "DepthFilters":
        """Filters at a first depth."""
        return cls(
            mean=inverse_depth.copy(),
            variance=sigma**2,
            inliers=np.full(len(sigma), _FIRST_INLIERS),
            outliers=np.full(len(sigma), _FIRST_OUTLIERS),
        )

    def update(self, index: np.ndarray, measured: np.ndarray, variance: np.ndarray, span: float) -> None:
        """Take in inverse depths and their variances, in place, by matching the posterior's first two moments.

        An outlier is uniform over a range of `span`, or of six of its own standard deviations if that is more.
        """
        mean, prior, a, b = (values[index] for values in self)
        total = prior + variance
        gain = prior / (prior + variance)
        good = a * np.exp(-0.5 * (measured - mean) ** 2 / total) / np.sqrt(2 * np.pi * total)
        good /= good + b / np.maximum(span, 6.0 * np.sqrt(variance))
        shift = gain * (measured - mean)
        n = a + b
        self.mean[index] = mean + good * shift
        self.variance[index] = prior * (1.0 - good * gain) + good * (1.0 - good) * shift**2
        first = (a + good) / (n + 1)
        second = (a + 1) * (a + 2 * good) / ((n + 1) * (n + 2))
        count = np.minimum((first - second) / (second - first**2), _MEMORY)
        self.inliers[index] = count * first
        self.outliers[index] = count * (1.0 - first)

    def miss(self, index: np.ndarray) -> None:
        """Count a failed match."""
        self.outliers[index] += 1.0

    def trusted(self) -> np.ndarray:
        """Which landmarks are still worth a search."""
        return self.inliers > _MIN_INLIER_FRACTION * (self.inliers + self.outliers)
