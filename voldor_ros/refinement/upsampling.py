"""Depth at the size of a larger image, with its steps moved onto that image's edges."""

import cv2
import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.runtime.jit import kernel

# Depths that differ by less than this fraction may be mixed. A mix of others would hang in the air.
_SAME_SURFACE = 0.1
_REACH = 2  # Small pixels to each side, among which one at a step seeks its like.
_DISTANCE_COST = 6.0  # Gray levels of unlikeness that one small pixel of distance is worth.


def enlarged(depth: DepthMap, guide: np.ndarray) -> DepthMap:
    """At the size of the gray image `guide`, which shows the same view."""
    small = cv2.resize(guide, depth.sigma.shape[::-1], interpolation=cv2.INTER_AREA)
    around = np.ones((2 * _REACH - 1, 2 * _REACH - 1), np.uint8)
    values = np.nan_to_num(depth.inverse_depth)
    is_step = cv2.dilate(values, around) > (1 + _SAME_SURFACE) * cv2.erode(values, around)
    inverse_depth, sigma = (cv2.resize(each, guide.shape[::-1]) for each in depth)
    _mend_steps(depth.inverse_depth, depth.sigma, small, is_step, guide, inverse_depth, sigma)
    return DepthMap(inverse_depth, sigma)


@kernel
def _mend_steps(
    inverse_depth: np.ndarray,
    sigma: np.ndarray,
    small: np.ndarray,
    is_step: np.ndarray,
    guide: np.ndarray,
    large_inverse_depth: np.ndarray,
    large_sigma: np.ndarray,
) -> None:
    """At a step, each large pixel takes the values of the small one with the least |gray difference| + c distance²."""
    height, width = small.shape
    for y in range(guide.shape[0]):
        small_y = (y + 0.5) * height / guide.shape[0] - 0.5
        top = int(small_y + 1) - _REACH
        for x in range(guide.shape[1]):
            small_x = (x + 0.5) * width / guide.shape[1] - 0.5
            if not is_step[int(small_y + 0.5), int(small_x + 0.5)]:
                continue
            left = int(small_x + 1) - _REACH
            least = np.inf
            for row in range(max(top, 0), min(top + 2 * _REACH, height)):
                for column in range(max(left, 0), min(left + 2 * _REACH, width)):
                    cost = abs(float(small[row, column]) - float(guide[y, x]))
                    cost += _DISTANCE_COST * ((row - small_y) ** 2 + (column - small_x) ** 2)
                    if cost < least:
                        least = cost
                        large_inverse_depth[y, x] = inverse_depth[row, column]
                        large_sigma[y, x] = sigma[row, column]
