"""The E step: how far each flow and each prior agrees with the depth and the poses."""

from typing import NamedTuple

import numba
import numpy as np

from voldor_ros.runtime.jit import kernel, parallel_kernel
from voldor_ros.voldor.terms import (
    COUNTS,
    FIRST_X,
    FIRST_Y,
    FLOW_X,
    FLOW_Y,
    FROM_X,
    FROM_Y,
    ONE,
    ROWS,
    TO_X,
    TO_Y,
    ZERO,
    Terms,
    X,
    Y,
    compare_prior,
    follow_flow,
    load_line,
)

PERSISTENCE = np.float32(0.9)  # The probability that a pixel shares its neighbour's state.
UNKNOWN = np.float32(0.5)  # Even odds, for a pixel that a term cannot judge.
_CERTAINTY = np.float32(0.999)  # No pixel is surer than this, which keeps the odds finite.


class Agreement(NamedTuple):
    """What one pass over the window finds."""

    raw: np.ndarray
    """(N + P, H, W) rigidness of each flow, then agreement of each prior; one half where a flow is out of view."""
    sensitivity: np.ndarray
    """(H, W) Σ r |∂ξ/∂d|² over the flows: how well they fix the inverse depth d, in px² per unit²."""
    pull: np.ndarray
    """(H, W) Σ r (v - ξ) · ∂ξ/∂d. Over the sensitivity, it is a Gauss-Newton step for d."""


def measure(terms: Terms, table: np.ndarray, inverse_depth: np.ndarray) -> Agreement:
    """Raw rigidness r = inlier density / (inlier density + outlier density), from `table`."""
    raw = np.empty((len(terms.flows) + len(terms.priors), *inverse_depth.shape), np.float32)
    result = Agreement(raw, sensitivity=np.zeros_like(inverse_depth), pull=np.zeros_like(inverse_depth))
    _measure(terms, table, inverse_depth, result.raw, result.sensitivity, result.pull)
    return result


@parallel_kernel
def _measure(
    terms: Terms,
    table: np.ndarray,
    inverse_depth: np.ndarray,
    raw: np.ndarray,
    sensitivity: np.ndarray,
    pull: np.ndarray,
) -> None:
    for y in numba.prange(len(inverse_depth)):
        _measure_row(terms, table, np.int64(y), inverse_depth[y], raw, sensitivity[y], pull[y])


@kernel
def _measure_row(
    terms: Terms,
    table: np.ndarray,
    y: np.int64,
    inverse_depth: np.ndarray,
    raw: np.ndarray,
    sensitivity: np.ndarray,
    pull: np.ndarray,
) -> None:
    width = len(inverse_depth)
    flows = len(terms.flows)
    last_x = np.float32(width - 1)
    last_y = np.float32(raw.shape[1] - 1)
    work = np.empty((ROWS, width), np.float32)
    index = np.empty(width, np.uint32)
    slope = np.zeros((2, width), np.float32)  # ∂π/∂d at the start of the flow.
    load_line(terms, 0, int(y), 1, 0, work)
    for t in range(flows):
        follow_flow(terms, t, inverse_depth, work, index)
        m = terms.projections[t]
        rigidness = raw[t, y]
        flow_x, flow_y = (work[FLOW_X], work[FLOW_Y]) if t else (work[FIRST_X], work[FIRST_Y])
        for i in range(width):
            to_x, to_y = work[TO_X, i], work[TO_Y, i]
            seen = (work[COUNTS, i] > ZERO) & (to_x >= ZERO) & (to_y >= ZERO) & (to_x <= last_x) & (to_y <= last_y)
            r = table[index[i]]
            rigidness[i] = r if seen else UNKNOWN
            scale = ONE / (m[2, 0] * work[X, i] + m[2, 1] * work[Y, i] + m[2, 2] + m[2, 3] * inverse_depth[i])
            slope_x = (m[0, 3] - to_x * m[2, 3]) * scale
            slope_y = (m[1, 3] - to_y * m[2, 3]) * scale
            jx, jy = slope_x - slope[0, i], slope_y - slope[1, i]
            slope[0, i], slope[1, i] = slope_x, slope_y
            if seen:
                sensitivity[i] += r * (jx * jx + jy * jy)
                pull[i] += r * (jx * (flow_x[i] - to_x + work[FROM_X, i]) + jy * (flow_y[i] - to_y + work[FROM_Y, i]))
    for k in range(len(terms.priors)):
        compare_prior(terms.priors[k, y], terms.disparity_scales[k], inverse_depth, index)
        for i in range(width):
            raw[flows + k, y, i] = table[index[i]] if terms.priors[k, y, i] >= ZERO else UNKNOWN


def smooth(raw: np.ndarray) -> np.ndarray:
    """Posteriors (K, H, W) of two-state hidden Markov chains with emissions r and 1 - r.

    A pixel's odds are its own, times the forward and backward messages of its row and of its column.
    """
    result = np.empty_like(raw)
    _smooth(raw, result)
    return result


@parallel_kernel
def _smooth(raw: np.ndarray, result: np.ndarray) -> None:
    for k in numba.prange(len(raw)):
        _smooth_map(raw[k], result[k])


@kernel
def _smooth_map(raw: np.ndarray, result: np.ndarray) -> None:
    height, width = raw.shape
    odds = np.empty((height, width), np.float32)
    turned = np.empty((width, height), np.float32)
    for y in range(height):
        for x in range(width):
            r = min(max(raw[y, x], ONE - _CERTAINTY), _CERTAINTY)
            odds[y, x] = r / (ONE - r)
    for x in range(width):
        for y in range(height):
            turned[x, y] = odds[y, x]
    from_columns = _messages(odds)
    from_rows = _messages(turned)
    for y in range(height):
        for x in range(width):
            posterior = odds[y, x] * from_columns[y, x] * from_rows[x, y]
            result[y, x] = posterior / (ONE + posterior)


@kernel
def _messages(odds: np.ndarray) -> np.ndarray:
    """Forward times backward message down each column, as odds: m' = (p m e + 1 - p) / ((1 - p) m e + p)."""
    height, width = odds.shape
    product = np.ones((height, width), np.float32)
    message = np.empty(width, np.float32)
    for backward in range(2):
        message[:] = ONE
        for step in range(height):
            y = height - 1 - step if backward else step
            for x in range(width):
                product[y, x] *= message[x]
                belief = message[x] * odds[y, x]
                message[x] = (PERSISTENCE * belief + ONE - PERSISTENCE) / ((ONE - PERSISTENCE) * belief + PERSISTENCE)
    return product
