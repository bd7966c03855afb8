"""The unit of stamps whose file does not say it, or says it wrongly."""

import itertools
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

_UNITS = (10**9, 10**6, 10**3, 1)  # Nanoseconds in a second, a millisecond, and so on.


def stamp_unit(stamps: Sequence[str], longest_period: float) -> int:
    """The nanoseconds in one of their own: the largest unit that makes their period at most so many seconds."""
    periods = [abs(float(Decimal(later) - Decimal(earlier))) for earlier, later in itertools.pairwise(stamps)]
    period = np.mean([each for each in periods if each <= np.quantile(periods, 0.9, method="higher")] or 0)
    return next((unit for unit in _UNITS if 0 < period * unit <= longest_period * 1e9), 1)
