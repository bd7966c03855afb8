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
        on_plane = rays[..., :2] * _distorted_angle(camera, angle) / np.maximum(radius, 1e-12)
        return on_plane * (camera.fx, camera.fy) + (camera.cx, camera.cy)
    points = np.ascontiguousarray(rays, float).reshape(-1, 3)
    pixels, _ = cv2.projectPoints(points, np.zeros(3), np.zeros(3), camera.matrix, _coefficients(camera))
    return np.reshape(pixels, (*rays.shape[:-1], 2))


def rays_behind(camera: Camera, pixels: np.ndarray) -> np.ndarray:
    """The rays (..., 3) at depth 1 behind pixels (..., 2)."""
    undistort = cv2.fisheye.undistortPoints if camera.is_fisheye else cv2.undistortPoints
    flat = undistort(pixels.reshape(-1, 1, 2).astype(float), camera.matrix, _coefficients(camera))
    return np.insert(flat.reshape(pixels.shape), 2, 1.0, axis=-1)


def fisheye_bearings(camera: Camera, pixels: np.ndarray) -> np.ndarray:
    """The unit rays (..., 3) behind a fisheye's pixels (..., 2), also past 90 degrees. They end at `widest_angle`."""
    on_plane = camera.rays(pixels)[..., :2]
    radius = np.linalg.norm(on_plane, axis=-1, keepdims=True)
    angles = _ANGLES[widest_angle(camera) >= _ANGLES]
    angle = np.interp(radius, _distorted_angle(camera, angles), angles)
    return np.concatenate([on_plane * np.sin(angle) / np.maximum(radius, 1e-12), np.cos(angle)], axis=-1)


def widest_angle(camera: Camera) -> float:
    """From a fisheye's axis, in radians: beyond it, its polynomial folds back, or no lens sees."""
    is_rising = np.diff(_distorted_angle(camera, _ANGLES), prepend=-np.inf) > 0
    return float(_ANGLES[np.logical_and.accumulate(is_rising)][-1])


@lru_cache(maxsize=8)
def raw_rays(camera: Camera) -> np.ndarray:
    """`rays_behind` (H, W, 3) every pixel. Shared: do not write to it."""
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


def with_intrinsics(camera: Camera, intrinsics: Intrinsics, wide_view: Camera | None = None) -> Camera:
    """The camera whose focal length and first two radial terms take up these errors of its pinhole or wide view."""
    view = wide_view or camera
    grid = view.grid[:: max(1, view.height // _FITTED), :: max(1, view.width // _FITTED)].reshape(-1, 2)
    rays = view.rays(grid)
    if wide_view:
        rays = rays[rays[:, 2] > 0]
    pixels = raw_pixels(camera, rays)
    true_rays = view.rays(intrinsics.straightened(rays)[:, :2] * (view.fx, view.fy) + (view.cx, view.cy))
    distortion = camera.distortion or (0.0,) * 5

    def changed(values: np.ndarray) -> Camera:
        zoom, *terms = values.tolist()
        return replace(camera, fx=zoom * camera.fx, fy=zoom * camera.fy, distortion=(*terms, *distortion[2:]))

    fit = least_squares(
        lambda values: (raw_pixels(changed(values), true_rays) - pixels).ravel(), [1.0, *distortion[:2]]
    )
    return changed(fit.x)


def _distorted_angle(camera: Camera, angle: np.ndarray) -> np.ndarray:
    return angle * np.polynomial.polynomial.polyval(angle**2, (1.0, *camera.distortion))


def _coefficients(camera: Camera) -> np.ndarray:
    return np.array(camera.distortion or (0.0,) * 4)
