"""Semi-global smoothing (Hirschmüller): each pixel's best label, if neighbours like to agree except across edges."""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.runtime.jit import kernel
from voldor_ros.voldor.terms import ZERO

_EDGE = 10.0  # Gray levels between neighbours, at which the part of a jump's penalty that relaxes has fallen to 1/e.
_SAME_MINIMUM = 3  # Labels to either side of the best, which belong to the same minimum.
_HUGE = np.float32(1e9)  # The cost of a label that does not exist.


class Penalties(NamedTuple):
    """For a change of label between neighbours, in units of the cost."""

    step: float
    """By one label."""
    jump: float
    """By more, across a strong edge of the image."""
    plain_jump: float
    """What is added to that where there is no edge."""


class Choice(NamedTuple):
    """Maps (H, W)."""

    label: np.ndarray
    """With its fraction."""
    cost: np.ndarray
    """Of the best label, before smoothing."""
    margin: np.ndarray
    """By how much the best other minimum is worse, after smoothing."""


def choose(costs: np.ndarray, gray: np.ndarray, penalties: Penalties) -> Choice:
    """From costs (D, H, W), along rows and columns in both directions."""
    count, height, width = costs.shape
    # One block: several, freed together, go back to the system, and their page faults then cost more than the work.
    scratch = np.empty((3, costs.size), np.float32)
    by_rows, down = scratch[:2].reshape(2, height, count, width)
    by_rows[:] = costs.transpose(1, 0, 2)
    _along_columns(by_rows, gray, penalties, down)
    by_columns, across = scratch[0].reshape(width, count, height), scratch[2].reshape(width, count, height)
    for index, layer in enumerate(costs):
        cv2.transpose(layer, by_columns[:, index])
    _along_columns(by_columns, cv2.transpose(gray), penalties, across)
    total = scratch[0].reshape(costs.shape)
    for index, layer in enumerate(total):
        cv2.add(down[:, index], cv2.transpose(across[:, index], layer), layer)
    label, cost, margin = _minima(costs.reshape(count, -1), total.reshape(count, -1)).reshape(3, *gray.shape)
    return Choice(label=label, cost=cost, margin=margin / 4)


def _along_columns(costs: np.ndarray, gray: np.ndarray, penalties: Penalties, total: np.ndarray) -> None:
    by_contrast = penalties.jump + penalties.plain_jump * np.exp(-np.arange(256) / _EDGE)
    jumps = cv2.LUT(cv2.absdiff(gray[1:], gray[:-1]), by_contrast.astype(np.float32))
    _accumulate(costs, np.float32(penalties.step), jumps, total)


@kernel
def _accumulate(costs: np.ndarray, step: np.float32, jumps: np.ndarray, total: np.ndarray) -> None:
    """Down plus up: L(d) = C(d) + min(L'(d), L'(d ± 1) + step, min L' + jump) - min L', with L' the last row's.

    `costs` and their `total` are (H, D, W), with a row's labels together. `jumps` (H - 1, W) lie between the rows.
    """
    height, count, width = costs.shape
    total[:] = ZERO
    last = np.full((count + 2, width), _HUGE)
    present = np.empty((count, width), np.float32)
    least = np.empty(width, np.float32)
    for upwards in range(2):
        last[1:-1] = ZERO
        least[:] = ZERO
        for count_of_rows in range(height):
            y = height - 1 - count_of_rows if upwards else count_of_rows
            jump = jumps[min(y, height - 2) if upwards else max(y - 1, 0)]
            for d in range(count):
                for x in range(width):
                    near = min(last[d + 1, x], min(last[d, x], last[d + 2, x]) + step)
                    present[d, x] = costs[y, d, x] + min(near - least[x], jump[x])
            least[:] = _HUGE
            for d in range(count):
                for x in range(width):
                    least[x] = min(least[x], present[d, x])
            path, kept, summed = present.reshape(-1), last[1:-1].reshape(-1), total[y].reshape(-1)
            for i in range(len(path)):
                kept[i] = path[i]
                summed[i] += path[i]


@kernel
def _minima(costs: np.ndarray, total: np.ndarray) -> np.ndarray:
    """(3, N) from (D, N): the least total's label, with the fraction from a parabola; its cost; its margin."""
    count, size = total.shape
    result = np.full((3, size), _HUGE)
    label, own_cost, runner_up = result[0], result[1], result[2]
    label[:] = ZERO
    least = np.full(size, _HUGE)
    for d in range(count):
        layer = total[d]
        for i in range(size):
            label[i] = np.float32(d) if layer[i] < least[i] else label[i]
            least[i] = min(least[i], layer[i])
    for d in range(count):
        layer = total[d]
        for i in range(size):
            is_other_minimum = abs(np.float32(d) - label[i]) > np.float32(_SAME_MINIMUM)
            runner_up[i] = min(runner_up[i], layer[i] - least[i] if is_other_minimum else _HUGE)
    for i in range(size):
        best = int(label[i])
        own_cost[i] = costs[best, i]
        if 0 < best < count - 1:
            lower, higher = total[best - 1, i] - least[i], total[best + 1, i] - least[i]
            label[i] += 0.5 * (lower - higher) / max(lower + higher, 1e-6)
    return result
