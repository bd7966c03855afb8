"""The best pixel to match in each cell of a grid."""

import math

import numpy as np

from voldor_ros.runtime.jit import kernel

_BORDER = 8  # Pixels that a patch needs around its centre.
_RADIUS = 2  # Pixels, of the box over which gradients are summed. The kernel writes its five columns out.
_EDGE_FRACTION = 0.03  # An edge scores this fraction of a corner with the same contrast.
_MIN_SCORE = 2.0  # Squared gray levels per pixel; sensor noise on a blank wall stays under it.
_NOISE_SCORE = 0.9  # In dim light, it stays under this many of its own variances.
_NOISE_STEP = 7  # Pixels between those from which that variance is estimated.


def cell_size(image_shape: tuple[int, ...], count: int) -> int:
    """The side of the square cells that divide an image into about `count`."""
    return max(8, round(math.sqrt(image_shape[0] * image_shape[1] / count)))


def cell_of(pixels: np.ndarray, width: int, cell: int) -> np.ndarray:
    """The row-major number of the cell that holds each pixel (N, 2)."""
    return (pixels[:, 1] // cell * math.ceil(width / cell) + pixels[:, 0] // cell).astype(np.int64)


def find_corners(gray: np.ndarray, usable: np.ndarray, cell: int, taken: np.ndarray | None = None) -> np.ndarray:
    """A corner, or else the strongest edge, in each cell that holds none of the pixels `taken`. Returns (N, 2)."""
    height, width = gray.shape
    wanted = np.ones(math.ceil(height / cell) * math.ceil(width / cell), np.bool_)
    if taken is not None:
        wanted[cell_of(taken, width, cell)] = False
    best = _best_in_cells(gray, usable, cell, wanted)
    return best[best[:, 2] > max(_MIN_SCORE, _NOISE_SCORE * _noise_variance(gray)), :2]


def _noise_variance(gray: np.ndarray) -> float:
    """After Immerkær: a second difference along both axes leaves little but noise, at six times its deviation."""
    rows = [gray[k : len(gray) - 2 + k : _NOISE_STEP].astype(np.int16) for k in range(3)]
    across = rows[0] - 2 * rows[1] + rows[2]
    both = np.abs(across[:, :-2:_NOISE_STEP] - 2 * across[:, 1:-1:_NOISE_STEP] + across[:, 2::_NOISE_STEP])
    return (1.48 * float(np.median(both)) / 6) ** 2


@kernel
def _best_in_cells(gray: np.ndarray, usable: np.ndarray, cell: int, wanted: np.ndarray) -> np.ndarray:
    """(cells, 3): x, y and score λ_min + share λ_max of the gradients' mean outer product over a box."""
    height, width = gray.shape
    columns = (width + cell - 1) // cell
    side = 2 * _RADIUS + 1
    best = np.zeros((len(wanted), 3))
    ring = np.zeros((side, 3, width), np.float32)
    sums = np.zeros((3, width), np.float32)  # Of small integers, so adding and removing rows is exact.
    score = np.zeros(width, np.float32)
    for y in range(_BORDER - _RADIUS, height - _BORDER + _RADIUS):
        products = ring[y % side]
        above = gray[y - 1]
        here = gray[y]
        below = gray[y + 1]
        for x in range(width - 2):
            gx = np.float32(here[x + 2]) - np.float32(here[x])
            gy = np.float32(below[x + 1]) - np.float32(above[x + 1])
            sums[0, x] += gx * gx - products[0, x]
            sums[1, x] += gx * gy - products[1, x]
            sums[2, x] += gy * gy - products[2, x]
            products[0, x] = gx * gx
            products[1, x] = gx * gy
            products[2, x] = gy * gy
        centre = y - _RADIUS
        if centre < _BORDER:
            continue
        for x in range(width - 2 - side):
            xx = sums[0, x] + sums[0, x + 1] + sums[0, x + 2] + sums[0, x + 3] + sums[0, x + 4]
            xy = sums[1, x] + sums[1, x + 1] + sums[1, x + 2] + sums[1, x + 3] + sums[1, x + 4]
            yy = sums[2, x] + sums[2, x + 1] + sums[2, x + 2] + sums[2, x + 3] + sums[2, x + 4]
            spread = np.sqrt((xx - yy) * (xx - yy) + np.float32(4.0) * xy * xy)
            score[x] = (xx + yy - spread + np.float32(_EDGE_FRACTION) * (xx + yy + spread)) / np.float32(
                8 * side * side
            )
        for column in range(columns):
            index = centre // cell * columns + column
            if wanted[index]:
                top = np.float32(best[index, 2])
                for x in range(max(_BORDER, column * cell), min(width - _BORDER, (column + 1) * cell)):
                    if score[np.uintp(x - _RADIUS - 1)] > top and usable[centre, x]:
                        top = score[x - _RADIUS - 1]
                        best[index, 0], best[index, 1], best[index, 2] = x, centre, top
    return best
