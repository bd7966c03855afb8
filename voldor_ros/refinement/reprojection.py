"""A depth map as another camera sees it. A projection (3, 4) is that of `Camera.projection`."""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert
from voldor_ros.runtime.jit import inner_kernel, kernel
from voldor_ros.voldor.terms import ONE

MAX_ZOOM = np.float32(2.5)  # A patch that has grown or shrunk more between two views no longer matches.
_SAME_SURFACE = np.float32(0.15)  # Points whose depths differ by less than this fraction do not hide each other.
_SAME_PIXEL = np.float32(1.5)  # Pixels: the rounding of a place, there and back.


class Visibility(NamedTuple):
    """How one older camera sees each pixel's point. Maps (H, W)."""

    is_seen: np.ndarray
    """1 if the point is in view and not hidden, else 0."""
    slope_x: np.ndarray
    """Pixels by which it moves there, for a unit of inverse depth; 0 if it is not seen."""
    slope_y: np.ndarray


def visibility_from(projection: np.ndarray, inverse_depth: np.ndarray) -> Visibility:
    """The occlusion test: a point is hidden if a much nearer one falls on the same pixel."""
    return Visibility(*_visibility(projection, inverse_depth, _nearest_points(projection, inverse_depth, 1)))


def moved(camera: Camera, depth: DepthMap, old_from_new: np.ndarray) -> tuple[DepthMap, np.ndarray]:
    """An old view's depth in a new one, and for each new pixel its position (H, W, 2) in the old one, or -1."""
    forth = camera.projection(invert(old_from_new))
    rough = _nearest_points(forth, depth.inverse_depth, 2)
    inverse_depth, sigma, xs, ys = _read_back(forth, camera.projection(old_from_new), rough, *depth)
    return DepthMap(inverse_depth, sigma), cv2.merge([xs, ys])


@inner_kernel
def _projected(
    m: np.ndarray, x: int | np.float32, y: int | np.float32, d: np.float32
) -> tuple[np.float32, np.float32, np.float32]:
    """The place of a pixel with inverse depth d in the other image, and its depth there over that here."""
    u, v = np.float32(x), np.float32(y)
    zoom = m[2, 0] * u + m[2, 1] * v + m[2, 2] + m[2, 3] * d
    scale = ONE / zoom
    there_x = (m[0, 0] * u + m[0, 1] * v + m[0, 2] + m[0, 3] * d) * scale
    there_y = (m[1, 0] * u + m[1, 1] * v + m[1, 2] + m[1, 3] * d) * scale
    return there_x, there_y, zoom


@kernel
def _is_inside(x: np.float32, y: np.float32, image: np.ndarray) -> bool:
    return bool((x > -0.5) & (y > -0.5) & (x < image.shape[1] - 0.5) & (y < image.shape[0] - 0.5))


@kernel
def _nearest_points(m: np.ndarray, inverse_depth: np.ndarray, side: int) -> np.ndarray:
    """(H, W) the largest inverse depth that falls on each pixel of the other image, or -1. Each covers side x side."""
    height, width = inverse_depth.shape
    nearest = np.full((height, width), -ONE)
    for y in range(height):
        for x in range(width):
            there_x, there_y, zoom = _projected(m, x, y, inverse_depth[y, x])
            if zoom > 0 and _is_inside(there_x, there_y, nearest):
                left, top = int(there_x + 1 - side / 2), int(there_y + 1 - side / 2)
                for row in range(top, min(top + side, height)):
                    for column in range(left, min(left + side, width)):
                        nearest[row, column] = max(nearest[row, column], inverse_depth[y, x] / zoom)
    return nearest


@kernel
def _visibility(m: np.ndarray, inverse_depth: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """(3, H, W), in the order of `Visibility`."""
    height, width = inverse_depth.shape
    result = np.zeros((3, height, width), np.float32)
    for y in range(height):
        for x in range(width):
            there_x, there_y, zoom = _projected(m, x, y, inverse_depth[y, x])
            if not (ONE / MAX_ZOOM < zoom < MAX_ZOOM and _is_inside(there_x, there_y, nearest)):
                continue
            if nearest[int(there_y + 0.5), int(there_x + 0.5)] * zoom <= inverse_depth[y, x] * (ONE + _SAME_SURFACE):
                result[0, y, x] = ONE
                result[1, y, x] = (m[0, 3] - there_x * m[2, 3]) / zoom
                result[2, y, x] = (m[1, 3] - there_y * m[2, 3]) / zoom
    return result


@kernel
def _read_back(
    forth: np.ndarray, back: np.ndarray, rough: np.ndarray, inverse_depth: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """(4, H, W): inverse depth, its deviation, and x and y in the old view.

    The rough depth, which is too near and too fat, only tells where to read. What is read must lead back to the pixel.
    """
    height, width = rough.shape
    result = np.full((4, height, width), -ONE)
    result[0] = np.nan
    result[1] = np.inf
    for y in range(height):
        for x in range(width):
            old_x, old_y, _ = _projected(back, x, y, rough[y, x])
            if rough[y, x] < 0 or not _is_inside(old_x, old_y, rough):
                continue
            row, column = int(old_y + 0.5), int(old_x + 0.5)
            new_x, new_y, zoom = _projected(forth, old_x, old_y, inverse_depth[row, column])
            if zoom > 0 and abs(new_x - x) < _SAME_PIXEL and abs(new_y - y) < _SAME_PIXEL:
                result[0, y, x] = inverse_depth[row, column] / zoom
                result[1, y, x] = sigma[row, column] / (zoom * zoom)
                result[2, y, x], result[3, y, x], _ = _projected(back, x, y, result[0, y, x])
    return result
