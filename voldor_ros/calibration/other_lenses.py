"""Lens models that neither ROS nor OpenCV has. Each is replaced by the nearest one that they have."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from voldor_ros.calibration.checks import Size
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, LensModel
from voldor_ros.geometry.distortion import raw_pixels
from voldor_ros.geometry.wide_view import WIDEST_ANGLE

Projection = Callable[[np.ndarray], np.ndarray]
"""From unit rays (..., 3) to the image plane (..., 2), before the focal lengths and the principal point."""

_ANGLES = np.arange(np.radians(0.5), WIDEST_ANGLE, np.radians(0.5))  # From the axis.
_MIDDLE = np.radians(70.1)  # Beyond the corners of the widest pinhole view.
_BEARINGS = np.radians(np.arange(0, 360, 15))
_EXACT = 0.005  # Pixels. With a fit as near as this, no other model is tried.
_NOTICEABLE = 0.3  # Pixels: about what a calibration itself is off by.
_MAX_ERROR = 2.0  # Pixels.
_MAX_RIM_ERROR = 1.0  # Pixels. With more, a fisheye is better tracked in its middle alone.
_MAX_EVALUATIONS = 60  # A fit that has not settled by then is of the wrong model.

logger = logging.getLogger(__name__)


def double_sphere(xi: float, alpha: float) -> Projection:
    """The double sphere model of Usenko, Demmel and Cremers."""

    def project(rays: np.ndarray) -> np.ndarray:
        return extended_unified(alpha, 1.0)(rays + np.array([0.0, 0.0, xi]))

    return project


def extended_unified(alpha: float, beta: float) -> Projection:
    """The extended unified model of Khomutenko, Garcia and Martinet. With a `beta` of 1 it is the unified one."""

    def project(rays: np.ndarray) -> np.ndarray:
        flat, z = rays[..., :2], rays[..., 2:]
        return flat / (alpha * np.sqrt(beta * (flat**2).sum(axis=-1, keepdims=True) + z**2) + (1 - alpha) * z)

    return project


def mirror(xi: float, distortion: tuple[float, ...]) -> Projection:
    """The model of Mei and Rives, which Kalibr calls `omni`; with k1, k2, p1 and p2, or none."""

    def project(rays: np.ndarray) -> np.ndarray:
        unit_camera = Camera(64, 64, fx=1.0, fy=1.0, cx=0.0, cy=0.0, distortion=distortion)
        return raw_pixels(unit_camera, rays + np.array([0.0, 0.0, xi]))

    return project


def field_of_view(omega: float) -> Projection:
    """The FOV model of Devernay and Faugeras."""

    def project(rays: np.ndarray) -> np.ndarray:
        if omega == 0:
            return rays[..., :2] / rays[..., 2:]
        radius = np.linalg.norm(rays[..., :2], axis=-1, keepdims=True)
        return rays[..., :2] / radius * np.arctan2(2 * radius * math.tan(omega / 2), rays[..., 2:]) / omega

    return project


def nearest_camera(size: Size, intrinsics: tuple[float, ...], project: Projection, name: str) -> Camera:
    """The equidistant or rational camera that best matches one with this fx, fy, cx, cy and projection."""
    fx, fy, cx, cy = intrinsics
    plain = Camera(*size, fx=fx, fy=fy, cx=cx, cy=cy)
    angles, bearings = np.meshgrid(_ANGLES, _BEARINGS)
    rays = np.dstack([np.sin(angles) * np.cos(bearings), np.sin(angles) * np.sin(bearings), np.cos(angles)])
    with np.errstate(all="ignore"):
        on_plane = project(rays)
    pixels = on_plane * (fx, fy) + (cx, cy)
    is_rising = np.diff(np.linalg.norm(on_plane, axis=-1), prepend=0.0) > 0  # Each model folds back somewhere.
    seen = np.logical_and.accumulate(plain.contains(pixels, margin=-0.5) & is_rising, axis=1)
    middle = seen & (angles < _MIDDLE)
    zoom = float(on_plane[0, 0, 0] / _ANGLES[0])
    if np.count_nonzero(seen) < len(_BEARINGS) or not 0 < zoom < math.inf:
        raise CalibrationError(f"the {name} camera sees next to nothing of its {size[0]}x{size[1]} image")
    start = replace(plain, fx=fx * zoom, fy=fy * zoom)
    best, error = _fitted(replace(start, model=LensModel.EQUIDISTANT, distortion=(0.0,) * 4), rays[seen], pixels[seen])
    is_wide = bool((seen != middle).any())
    if error > (_MAX_RIM_ERROR if is_wide else _EXACT):
        rational = replace(start, model=LensModel.RATIONAL, distortion=(0.0,) * 12)
        fit = _fitted(rational, rays[middle], pixels[middle])
        best, error = min((best, error), fit, key=lambda fit: fit[1])
    text = f"the {name} lens is read as {best.model}, which differs from it by up to {error:.2g} px"
    is_cropped = is_wide and not best.is_fisheye
    if is_cropped:
        text += ". Only its middle is used, since no equidistant lens is like it out to the rim"
    if error > _MAX_ERROR:
        raise CalibrationError(f"{text}: calibrate it as equidistant")
    logger.log(logging.WARNING if error > _NOTICEABLE or is_cropped else logging.INFO, "%s", text)
    return best


def _fitted(start: Camera, rays: np.ndarray, pixels: np.ndarray) -> tuple[Camera, float]:
    """The camera with its focal lengths and distortion adjusted, and its largest error."""
    from scipy.optimize import least_squares  # It is slow to import, and few calibrations need it.

    def camera(values: np.ndarray) -> Camera:
        zoom = math.exp(min(values[0], 1.0))
        return replace(start, fx=start.fx * zoom, fy=start.fy * zoom, distortion=tuple(values[1:]))

    def errors(values: np.ndarray) -> np.ndarray:
        return (raw_pixels(camera(values), rays) - pixels).ravel()

    solution = least_squares(errors, np.zeros(1 + len(start.distortion)), x_scale="jac", max_nfev=_MAX_EVALUATIONS)
    return camera(solution.x), float(np.linalg.norm(solution.fun.reshape(-1, 2), axis=1).max())
