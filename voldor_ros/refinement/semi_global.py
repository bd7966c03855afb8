"""Semi-global smoothing (Hirschmüller): each pixel's best label, if neighbours like to agree except across edges."""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.runtime.jit import kernel
from voldor_ros.voldor.terms import ZERO

_EDGE = 10.0  # Gray levels between neighbours, at which the part of a jump's penalty that relaxes has fallen to 1/e.
_SAME_MINIMUM = 3  # Labels to either side of the best, which are no rivals to it.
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
    total = _along_columns(costs, gray, penalties)
    across = _along_columns(_transposed(costs), cv2.transpose(gray), penalties)
    for layer, other in zip(total, across, strict=True):
        layer += cv2.transpose(other)
    label, cost, margin = _minima(costs.reshape(len(costs), -1), total.reshape(len(costs), -1)).reshape(3, *gray.shape)
    return Choice(label=label, cost=cost, margin=margin / 4)


def _transposed(layers: np.ndarray) -> np.ndarray:
    count, height, width = layers.shape
    result = np.empty((count, width, height), np.float32)
    for layer, turned in zip(layers, result, strict=True):
        cv2.transpose(layer, turned)
    return result


def _along_columns(costs: np.ndarray, gray: np.ndarray, penalties: Penalties) -> np.ndarray:
    by_contrast = penalties.jump + penalties.plain_jump * np.exp(-np.arange(256) / _EDGE)
    jumps = cv2.LUT(cv2.absdiff(gray[1:], gray[:-1]), by_contrast.astype(np.float32))
    return _accumulated(costs, np.float32(penalties.step), jumps)


@kernel
def _accumulated(costs: np.ndarray, step: np.float32, jumps: np.ndarray) -> np.ndarray:
    """Down plus up: L(d) = C(d) + min(L'(d), L'(d ± 1) + step, min L' + jump) - min L', with L' the last row's.

    `jumps` (H - 1, W) lie between the rows.
    """
    count, height, width = costs.shape
    total = np.zeros_like(costs)
    last = np.full((count + 2, width), _HUGE)
    present = np.full((count + 2, width), _HUGE)
    least = np.empty(width, np.float32)
    for upwards in range(2):
        last[1:-1] = ZERO
        for turn in range(height):
            y = height - 1 - turn if upwards else turn
            jump = jumps[min(y, height - 2) if upwards else max(y - 1, 0)]
            least[:] = _HUGE
            for d in range(1, count + 1):
                same = last[d]
                for x in range(width):
                    least[x] = min(least[x], same[x])
            for d in range(count):
                lower, same, higher = last[d], last[d + 1], last[d + 2]
                path, own, summed = present[d + 1], costs[d, y], total[d, y]
                for x in range(width):
                    path[x] = own[x] + min(min(same[x], min(lower[x], higher[x]) + step) - least[x], jump[x])
                for x in range(width):
                    summed[x] += path[x]
            last, present = present, last
    return total


@kernel
def _minima(costs: np.ndarray, total: np.ndarray) -> np.ndarray:
    """(3, N) from (D, N): the least total's label, with the fraction from a parabola; its cost; its margin."""
    count, size = total.shape
    result = np.full((3, size), _HUGE)
    label, own_cost, rival = result[0], result[1], result[2]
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
            is_rival = abs(np.float32(d) - label[i]) > np.float32(_SAME_MINIMUM)
            rival[i] = min(rival[i], layer[i] - least[i] if is_rival else _HUGE)
    for i in range(size):
        best = int(label[i])
        own_cost[i] = costs[best, i]
        if 0 < best < count - 1:
            lower, higher = total[best - 1, i] - least[i], total[best + 1, i] - least[i]
            label[i] += 0.5 * (lower - higher) / max(lower + higher, 1e-6)
    return result
