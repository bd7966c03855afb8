"""Depth from a camera of its own, as the colour camera would have measured it."""

import math

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.distortion import raw_rays
from voldor_ros.runtime.jit import kernel

_OVERLAP = 1.2  # A pixel's footprint is so much wider than its due, which closes the cracks on a slanted surface.
_MAX_FOOTPRINT = 16.0  # Pixels to each side. More comes only from a point beside the lens.


def aligned_depth(depth: np.ndarray, camera: Camera, view: Camera, view_from_camera: np.ndarray) -> np.ndarray:
    """z (H, W) in the undistorted view, from the camera's raw z in metres. NaN marks the holes in both."""
    result = np.full((view.height, view.width), np.inf, np.float32)
    half_width = 0.5 * _OVERLAP * view.focal / camera.focal
    _splat(np.ascontiguousarray(depth), raw_rays(camera), view.matrix @ view_from_camera[:3], half_width, result)
    result[np.isinf(result)] = np.nan
    return result


@kernel
def _splat(depth: np.ndarray, rays: np.ndarray, projection: np.ndarray, half_width: float, result: np.ndarray) -> None:
    """Each point p = z ray lands at (u w, v w, w) = projection (3, 4) (p, 1), as a square in which the least w wins.

    The square reaches `half_width` z / w pixels to each side, and at least to the nearest pixel.
    """
    height, width = result.shape
    m = projection
    for row in range(depth.shape[0]):
        for column in range(depth.shape[1]):
            z = depth[row, column]
            x = rays[row, column, 0] * z
            y = rays[row, column, 1] * z
            w = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
            if not w > 0:
                continue
            u = (m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]) / w
            v = (m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]) / w
            reach = min(max(half_width * z / w, 0.5), _MAX_FOOTPRINT)
            if not (-reach <= u < width + reach and -reach <= v < height + reach):
                continue
            for j in range(max(0, math.ceil(v - reach)), min(height, math.floor(v + reach) + 1)):
                for i in range(max(0, math.ceil(u - reach)), min(width, math.floor(u + reach) + 1)):
                    result[j, i] = min(result[j, i], w)
