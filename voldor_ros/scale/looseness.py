"""Whether the map has come loose from a sensor's scale.

After one step of a wrong length, the map's points may all agree with that length. The sensor's new points are then
the outliers, and never pull it back. It shows as one ratio, all over the image, of the sensor's depth to the flow's.
A faulty sensor gives many ratios, and beside something large that moves, the rest of the scene gives a ratio of one.
"""

import numpy as np

_NEAR = 0.2  # The share within which a ratio counts as one.
_MAX_NEAR = 0.1  # Of the ratios, that may be so by chance.
_MAX_SPREAD = 0.5  # Between the ratios' quartiles, over their median. Sparse scans give a third.


class Looseness:
    """For one map. Two keyframes in a row must show it, for the map often mends a single wrong step itself."""

    def __init__(self) -> None:
        self._last_growth: float | None = None

    def growth(self, ratios: np.ndarray) -> float | None:
        """Take in a keyframe's ratios (N,). The factor by which the map is too small, if it is loose."""
        lower, median, upper = np.quantile(ratios, [0.25, 0.5, 0.75])
        is_loose = upper - lower < _MAX_SPREAD * median and np.mean(np.abs(ratios - 1.0) < _NEAR) < _MAX_NEAR
        last_growth = self._last_growth
        self._last_growth = float(median) if is_loose else None
        if not is_loose or last_growth is None or (last_growth > 1.0) != (median > 1.0):
            return None
        return float(median)
