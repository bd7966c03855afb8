"""An image and its halvings in one buffer, so that a kernel can take any number of levels."""

from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.runtime.jit import inner_kernel
from voldor_ros.runtime.vectors import bilinear_8x8

_MIN_SIDE = 20  # Pixels. A smaller level is mostly border to a patch.
_MIN_LEVELS = 2  # Image alignment begins on the second.


class Pyramid(NamedTuple):
    """Pixel x of level l is centred on pixel x 2^l of the image."""

    pixels: np.ndarray
    """(N,) uint8: every level, row by row."""
    levels: np.ndarray
    """(L, 3) each level's start, width and height."""


def build_pyramid(gray: np.ndarray, count: int = 6) -> Pyramid:
    """Up to `count` levels, fewer if they become tiny."""
    height, width = gray.shape
    levels = [(0, width, height)]
    end = width * height
    while len(levels) < count and (len(levels) < _MIN_LEVELS or min(width, height) >= 2 * _MIN_SIDE):
        width, height = (width + 1) // 2, (height + 1) // 2
        levels.append((end, width, height))
        end += width * height
    pixels = np.empty(end, np.uint8)
    images = [pixels[start : start + width * height].reshape(height, width) for start, width, height in levels]
    images[0][:] = gray
    for fine, coarse in pairwise(images):
        cv2.pyrDown(fine, coarse)
    return Pyramid(pixels, np.array(levels))


@inner_kernel
def read_square(
    pixels: np.ndarray, levels: np.ndarray, level: int, x: float, y: float, side: int, values: np.ndarray
) -> bool:
    """Fill values (side²,) bilinearly around (x, y), in the level's own pixels. False if it leaves the image."""
    start, width, height = levels[level, 0], levels[level, 1], levels[level, 2]
    left = x - 0.5 * (side - 1)
    top = y - 0.5 * (side - 1)
    if not (left >= 0 and top >= 0 and left < width - side and top < height - side):
        return False
    column, row = int(left), int(top)
    a, b = np.float32(left - column), np.float32(top - row)
    for i in range(side):
        upper = start + (row + i) * width + column
        out = i * side
        p = np.float32(pixels[np.uintp(upper)])
        q = np.float32(pixels[np.uintp(upper + width)])
        before = p + b * (q - p)
        for j in range(side):
            p = np.float32(pixels[np.uintp(upper + j + 1)])
            q = np.float32(pixels[np.uintp(upper + width + j + 1)])
            after = p + b * (q - p)
            values[np.uintp(out + j)] = before + a * (after - before)
            before = after
    return True


@inner_kernel
def read_patch(pixels: np.ndarray, levels: np.ndarray, level: int, x: float, y: float, values: np.ndarray) -> bool:
    """The same for a side of 8, a row at a time."""
    start, width, height = levels[level, 0], levels[level, 1], levels[level, 2]
    left = x - 3.5
    top = y - 3.5
    if not (left >= 0 and top >= 0 and left < width - 8 and top < height - 8):
        return False
    column, row = int(left), int(top)
    bilinear_8x8(pixels, start + row * width + column, width, np.float32(left - column), np.float32(top - row), values)
    return True
