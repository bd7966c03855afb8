"""The E step: how far each flow and each prior agrees with the depth and the poses."""

from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.runtime.jit import kernel
from voldor_ros.runtime.threads import parallel_for
from voldor_ros.voldor.terms import (
    COUNTS,
    FIRST_X,
    FLOW_X,
    FROM_X,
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
UNKNOWN = np.float32(0.5)  # Even odds, for a pixel that a term cannot see.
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
    parallel_for(partial(_measure_rows, terms, table, inverse_depth, result), len(inverse_depth))
    return result


@kernel
def _measure_rows(
    terms: Terms, table: np.ndarray, inverse_depth: np.ndarray, result: Agreement, first: int, end: int
) -> None:
    for y in range(first, end):
        _measure_row(terms, table, y, inverse_depth[y], result.raw, result.sensitivity[y], result.pull[y])


@kernel
def _measure_row(
    terms: Terms,
    table: np.ndarray,
    row: int,
    inverse_depth: np.ndarray,
    raw: np.ndarray,
    sensitivity: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Each loop does one kind of work, so that it vectorises."""
    width = len(inverse_depth)
    flows = len(terms.flows)
    last_x = np.float32(width - 1)
    last_y = np.float32(raw.shape[1] - 1)
    work = np.empty((ROWS, width), np.float32)
    index = np.empty(width, np.uint32)
    slopes = np.zeros((2, width), np.float32)  # ∂π/∂d at the start of the flow.
    scale = np.empty(width, np.float32)
    change = np.empty(width, np.float32)
    xs, ys, to_x, to_y, counts = work[X], work[Y], work[TO_X], work[TO_Y], work[COUNTS]
    load_line(terms, int(0), row, int(1), int(0), work)  # noqa: UP018, RUF046 (bare numbers would compile it again)
    for t in range(flows):
        follow_flow(terms, t, inverse_depth, work, index)
        m = terms.projections[t]
        rigidness = raw[t, row]
        for i in range(width):
            rigidness[i] = table[index[i]]
        for i in range(width):
            x, y = to_x[i], to_y[i]
            is_seen = (counts[i] > ZERO) & (x >= ZERO) & (y >= ZERO) & (x <= last_x) & (y <= last_y)
            r = rigidness[i]
            counts[i] = r if is_seen else ZERO
            rigidness[i] = r if is_seen else UNKNOWN
        m20, m21, m22, m23 = m[2, 0], m[2, 1], m[2, 2], m[2, 3]
        for i in range(width):
            scale[i] = ONE / (m20 * xs[i] + m21 * ys[i] + m22 + m23 * inverse_depth[i])
        for axis in range(2):
            flow = work[(FLOW_X if t else FIRST_X) + axis]
            start, end, slope, shift = work[FROM_X + axis], work[TO_X + axis], slopes[axis], m[axis, 3]
            for i in range(width):
                end_slope = (shift - end[i] * m23) * scale[i]
                change[i] = end_slope - slope[i] if counts[i] > ZERO else ZERO
                slope[i] = end_slope
            for i in range(width):
                sensitivity[i] += counts[i] * change[i] * change[i]
            for i in range(width):
                error = flow[i] - end[i] + start[i]
                pull[i] += counts[i] * change[i] * error if counts[i] > ZERO else ZERO
    for k in range(len(terms.priors)):
        compare_prior(terms.priors[k, row], terms.disparity_scales[k], inverse_depth, index)
        for i in range(width):
            raw[flows + k, row, i] = table[index[i]] if terms.priors[k, row, i] >= ZERO else UNKNOWN


def smooth(raw: np.ndarray) -> np.ndarray:
    """Posteriors (K, H, W) of two-state hidden Markov chains with emissions r and 1 - r.

    A pixel's odds are its own, times the forward and backward messages of its row and of its column.
    """
    result = np.empty_like(raw)

    def smooth_maps(first: int, end: int) -> None:
        for k in range(first, end):
            rigidness = np.clip(raw[k], ONE - _CERTAINTY, _CERTAINTY)
            odds = rigidness / (ONE - rigidness)
            odds *= _messages(odds) * cv2.transpose(_messages(cv2.transpose(odds)))
            np.divide(odds, ONE + odds, out=result[k])

    parallel_for(smooth_maps, len(raw))
    return result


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
                filtered_odds = message[x] * odds[y, x]
                message[x] = (PERSISTENCE * filtered_odds + ONE - PERSISTENCE) / (
                    (ONE - PERSISTENCE) * filtered_odds + PERSISTENCE
                )
    return product
