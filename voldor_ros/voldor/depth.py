"""The M step: each pixel's depth by maximum inlier estimation, searched by sampling and propagation."""

from functools import partial

import numpy as np

from voldor_ros.runtime.jit import inner_kernel, kernel
from voldor_ros.runtime.threads import parallel_for
from voldor_ros.voldor.terms import COUNTS, ROWS, ZERO, Terms, compare_prior, follow_flow, load_line

# The directions of a sweep, in the order in which they take turns.
DOWN = 0
RIGHT = 1
UP = 2
LEFT = 3

_NO_EVIDENCE = np.float32(1e9)  # The cost of a depth that no term sees: any other wins.


def sweep(
    terms: Terms,
    weights: np.ndarray,
    table: np.ndarray,
    inverse_depth: np.ndarray,
    cost: np.ndarray,
    proposal: np.ndarray,
    direction: int,
    fresh: bool,
) -> None:
    """Keep at each pixel the best of its inverse depth (H, W), the proposed one and its neighbour's, in place.

    The cost is Σ q (-log r) / Σ q over the flows and priors, with weights q (N + P, H, W) and -log r from `table`.
    `cost` (H, W) holds that of the present depths between sweeps; `fresh` says that it is out of date.
    """
    height, width = inverse_depth.shape
    strip = partial(_sweep_strip, terms, weights, table, inverse_depth, cost, proposal, direction, fresh)
    parallel_for(strip, width if direction in (DOWN, UP) else height)


@kernel
def _sweep_strip(
    terms: Terms,
    weights: np.ndarray,
    table: np.ndarray,
    inverse_depth: np.ndarray,
    cost: np.ndarray,
    proposal: np.ndarray,
    direction: int,
    fresh: bool,
    first: int,
    end: int,
) -> None:
    """The pixels across a sweep are independent, so the way they are shared out does not change the result."""
    count = end - first
    height, width = inverse_depth.shape
    vertical = direction in (DOWN, UP)
    forward = direction in (DOWN, RIGHT)
    lines, stride = (height, 1) if vertical else (width, width)
    work = np.empty((ROWS, count), np.float32)
    index = np.empty(count, np.uint32)
    line_weights = np.empty((len(weights), count), np.float32)
    line_priors = np.empty((len(terms.priors), count), np.float32)
    buffers = np.empty((6, count), np.float32)
    best = buffers[0]
    best_cost = buffers[1]
    proposed = buffers[2]
    neighbour = buffers[3]
    trial_cost = buffers[4]
    total = buffers[5]
    flat_depth = inverse_depth.reshape(-1)
    flat_cost = cost.reshape(-1)
    for step in range(lines):
        line = step if forward else lines - 1 - step
        x, y = (first, line) if vertical else (line, first)
        start = y * width + x
        load_line(terms, x, y, int(vertical), int(not vertical), work)
        for k in range(len(weights)):
            _gather(weights[k].reshape(-1), start, stride, line_weights[k])
        for k in range(len(line_priors)):
            _gather(terms.priors[k].reshape(-1), start, stride, line_priors[k])
        _gather(flat_depth, start, stride, best)
        _gather(proposal.reshape(-1), start, stride, proposed)
        if fresh:
            _line_cost(terms, line_weights, line_priors, table, best, work, index, total, best_cost)
        else:
            _gather(flat_cost, start, stride, best_cost)
        attempts = 1 if step == 0 else 2  # The first line has no neighbour.
        for attempt in range(attempts):
            trial = proposed if attempt == 0 else neighbour
            _line_cost(terms, line_weights, line_priors, table, trial, work, index, total, trial_cost)
            for i in range(count):
                best[i] = trial[i] if trial_cost[i] < best_cost[i] else best[i]
                best_cost[i] = min(trial_cost[i], best_cost[i])
        for i in range(count):
            offset = np.uintp(start + i * stride)
            neighbour[i] = best[i]
            flat_depth[offset] = best[i]
            flat_cost[offset] = best_cost[i]


@inner_kernel
def _gather(flat: np.ndarray, start: int, stride: int, line: np.ndarray) -> None:
    for i in range(len(line)):
        line[i] = flat[np.uintp(start + i * stride)]


@inner_kernel
def _line_cost(
    terms: Terms,
    weights: np.ndarray,
    priors: np.ndarray,
    table: np.ndarray,
    inverse_depth: np.ndarray,
    work: np.ndarray,
    index: np.ndarray,
    total: np.ndarray,
    cost: np.ndarray,
) -> None:
    """Fill cost (n,) for one candidate at each pixel of a line; `total` is scratch for the sum of weights."""
    flows = len(terms.flows)
    counts = work[COUNTS]
    for i in range(len(cost)):
        cost[i] = total[i] = ZERO
    for k in range(len(weights)):
        if k < flows:
            follow_flow(terms, k, inverse_depth, work, index)
        else:
            compare_prior(priors[k - flows], terms.disparity_scales[k - flows], inverse_depth, index)
            counts[:] = 1.0
        term_weights = weights[k]
        for i in range(len(cost)):
            counts[i] *= term_weights[i]
            total[i] += counts[i]
        for i in range(len(cost)):
            cost[i] += counts[i] * table[index[i]]
    for i in range(len(cost)):
        cost[i] = cost[i] / total[i] if total[i] > ZERO else _NO_EVIDENCE
