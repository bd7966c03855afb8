"""For each pixel, the plane of the sure depths that it can reach without crossing an edge of the image.

On a plane, inverse depth is linear in x and y. A bare wall so gets its depth from its borders.
"""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.runtime.jit import kernel
from voldor_ros.voldor.terms import ONE, ZERO

_REACH = 25.0  # Pixels of a plain surface, over which a depth's weight falls to 1/e.
_EDGE = 4.0  # Gray levels of change on the way that do the same.
_LEAST_SPREAD = np.float32(1.0)  # Square pixels. Depths on one line say nothing of the slope across it.
_LEAST_WEIGHT = np.float32(1e-6)  # Keeps the sums away from zero, and from subnormal floats, which are slow.
_MOMENTS = 10  # The sums of w times 1, x, y, xx, xy, yy, d, dx, dy and dd.


class Planes(NamedTuple):
    """Maps (H, W)."""

    inverse_depth: np.ndarray
    scatter: np.ndarray
    """The root mean square of the depths' distances from the plane, in inverse depth."""
    support: np.ndarray
    """The sum of their weights; less, if they all lie to one side."""


def fit_planes(inverse_depth: np.ndarray, weights: np.ndarray, gray: np.ndarray) -> Planes:
    """By weighted least squares."""
    smooth = cv2.GaussianBlur(gray.astype(np.float32), (0, 0), 0.6)
    down, right = (np.exp(-1 / _REACH - np.abs(np.diff(smooth, axis=axis)) / _EDGE) for axis in (0, 1))
    moments = _moments(inverse_depth, weights)
    columns_first = _spread_along_rows(_spread_along_columns(moments, down), right)
    rows_first = _spread_along_columns(_spread_along_rows(moments, right), down)
    return Planes(*_solved(columns_first + rows_first))


@kernel
def _moments(inverse_depth: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(H, W, 10), with x and y from the image's centre."""
    height, width = weights.shape
    moments = np.empty((height, width, _MOMENTS), np.float32)
    for row in range(height):
        for column in range(width):
            x, y = np.float32(column - width // 2), np.float32(row - height // 2)
            d, w = inverse_depth[row, column], weights[row, column] + _LEAST_WEIGHT
            for k, value in enumerate((ONE, x, y, x * x, x * y, y * y, d, d * x, d * y, d * d)):
                moments[row, column, k] = w * value
    return moments


@kernel
def _spread_along_columns(values: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """Each pixel's sum over its column of values (H, W, 10), each times the fractions (H - 1, W) that it `passed`."""
    height, width, _ = values.shape
    total = values.copy()
    below = np.zeros((width, _MOMENTS), np.float32)
    for y in range(1, height):
        for x in range(width):
            fraction = passed[y - 1, x]
            for k in range(_MOMENTS):
                total[y, x, k] += fraction * total[y - 1, x, k]
    for y in range(height - 2, -1, -1):
        for x in range(width):
            fraction = passed[y, x]
            for k in range(_MOMENTS):
                below[x, k] = fraction * (below[x, k] + values[y + 1, x, k])
                total[y, x, k] += below[x, k]
    return total


@kernel
def _spread_along_rows(values: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """The same over each row, with shares (H, W - 1)."""
    height, width, _ = values.shape
    total = values.copy()
    beyond = np.empty(_MOMENTS, np.float32)
    for y in range(height):
        for x in range(1, width):
            fraction = passed[y, x - 1]
            for k in range(_MOMENTS):
                total[y, x, k] += fraction * total[y, x - 1, k]
        beyond[:] = ZERO
        for x in range(width - 2, -1, -1):
            fraction = passed[y, x]
            for k in range(_MOMENTS):
                beyond[k] = fraction * (beyond[k] + values[y, x + 1, k])
                total[y, x, k] += beyond[k]
    return total


@kernel
def _solved(moments: np.ndarray) -> np.ndarray:
    """(3, H, W), in the order of `Planes`."""
    height, width, _ = moments.shape
    result = np.empty((3, height, width), np.float32)
    for row in range(height):
        for column in range(width):
            m = moments[row, column]
            fraction = ONE / m[0]
            x, y, d = m[1] * fraction, m[2] * fraction, m[6] * fraction
            xx = m[3] * fraction - x * x + _LEAST_SPREAD
            xy = m[4] * fraction - x * y
            yy = m[5] * fraction - y * y + _LEAST_SPREAD
            dx, dy, dd = m[7] * fraction - d * x, m[8] * fraction - d * y, m[9] * fraction - d * d
            determinant = xx * yy - xy * xy
            slope_x = (yy * dx - xy * dy) / determinant
            slope_y = (xx * dy - xy * dx) / determinant
            u, v = np.float32(column - width // 2) - x, np.float32(row - height // 2) - y
            leverage = (yy * u * u - (xy + xy) * u * v + xx * v * v) / determinant
            result[0, row, column] = d + slope_x * u + slope_y * v
            result[1, row, column] = np.sqrt(max(dd - slope_x * dx - slope_y * dy, ZERO))
            result[2, row, column] = m[0] / (ONE + leverage)
    return result
