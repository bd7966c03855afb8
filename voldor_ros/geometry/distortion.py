"""Between rays and the pixels of a raw image, through its lens."""

import math
from dataclasses import replace
from functools import lru_cache

import cv2
import numpy as np
from scipy.optimize import least_squares

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.intrinsics import Intrinsics

_ANGLES = np.radians(np.arange(0.0, 135.0, 0.05))  # From the axis, as far as any lens sees.
_FITTED = 12  # Rows and columns of pixels to which a lens is fitted.


def raw_pixels(camera: Camera, rays: np.ndarray) -> np.ndarray:
    """The pixels (..., 2) of rays (..., 3)."""
    if camera.is_fisheye:  # OpenCV's own function ends at 90 degrees.
        radius = np.linalg.norm(rays[..., :2], axis=-1, keepdims=True)
        angle = np.arctan2(radius, rays[..., 2:])
        distorted_angle = angle * np.polynomial.polynomial.polyval(angle**2, (1.0, *camera.distortion))
        return rays[..., :2] * distorted_angle / np.maximum(radius, 1e-12) * (camera.fx, camera.fy) + (
            camera.cx,
            camera.cy,
        )
    points = np.ascontiguousarray(rays, float).reshape(-1, 3)
    pixels, _ = cv2.projectPoints(points, np.zeros(3), np.zeros(3), camera.matrix, _coefficients(camera))
    return np.reshape(pixels, (*rays.shape[:-1], 2))


def rays_behind(camera: Camera, pixels: np.ndarray) -> np.ndarray:
    """The rays (..., 3) at depth 1 behind pixels (..., 2)."""
    undistort = cv2.fisheye.undistortPoints if camera.is_fisheye else cv2.undistortPoints
    flat = undistort(pixels.reshape(-1, 1, 2).astype(float), camera.matrix, _coefficients(camera))
    return np.insert(flat.reshape(pixels.shape), 2, 1.0, axis=-1)


@lru_cache(maxsize=8)
def raw_rays(camera: Camera) -> np.ndarray:
    """The same (H, W, 3) for every pixel. Shared: do not write to it."""
    return rays_behind(camera, camera.grid)


def field_of_view(camera: Camera) -> tuple[float, float]:
    """In degrees: across the image, and down it."""
    angles = _ANGLES if camera.is_fisheye else _ANGLES[math.pi / 2 > _ANGLES]

    def reach(axis: int, sign: int, edge: float) -> float:
        rays = np.zeros((len(angles), 3))
        rays[:, axis] = sign * np.sin(angles)
        rays[:, 2] = np.cos(angles)
        outward = sign * raw_pixels(camera, rays)[:, axis]
        is_rising = np.logical_and.accumulate(np.diff(outward, prepend=-np.inf) > 0)  # A polynomial folds back.
        return sign * float(np.interp(sign * edge, outward[is_rising], angles[is_rising]))

    across = reach(0, 1, camera.width - 0.5) - reach(0, -1, -0.5)
    down = reach(1, 1, camera.height - 0.5) - reach(1, -1, -0.5)
    return math.degrees(across), math.degrees(down)


def with_intrinsics(camera: Camera, intrinsics: Intrinsics) -> Camera:
    """The camera whose focal length and first two radial terms take up these errors of its view."""
    rays = camera.rays(
        camera.grid[:: max(1, camera.height // _FITTED), :: max(1, camera.width // _FITTED)].reshape(-1, 2)
    )
    pixels = raw_pixels(camera, rays)
    true_rays = intrinsics.straightened(rays)
    distortion = camera.distortion or (0.0,) * 5

    def changed(values: np.ndarray) -> Camera:
        zoom, *terms = values.tolist()
        return replace(camera, fx=zoom * camera.fx, fy=zoom * camera.fy, distortion=(*terms, *distortion[2:]))

    fit = least_squares(
        lambda values: (raw_pixels(changed(values), true_rays) - pixels).ravel(), [1.0, *distortion[:2]]
    )
    return changed(fit.x)


def _coefficients(camera: Camera) -> np.ndarray:
    return np.array(camera.distortion or (0.0,) * 4)
