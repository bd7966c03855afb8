"""The ground plane, and the scale that a known camera height gives.

A plane is the vector p = normal / distance, so that the inverse depth along a ray with z = 1 is p · ray.
"""

import math

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera, straightened
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.sampling import bilinear

_MAX_TILT = math.radians(50)  # Between the plane's normal and the image's "down". A wall has 90.
_MIN_POINTS = 30
_HYPOTHESES, _JUDGES = 200, 400
_TOLERANCE = 0.03  # Of the camera's height: the width of the kernel that finds the mode.
_MIN_SUPPORT = 0.25  # Share of the points.
_LOWEST_RAY = 0.1  # Tangent under the optical axis. Further ground has bent away with the road.
_HALF_WIDTH = 1.5  # Camera heights to each side. Beyond lie kerbs and verges.
_NEAR_GROUND, _PATH_WIDTH = 0.12, 1.0  # The same two limits for the images' own alignment, which needs no averaging.
_SAMPLES, _BLURS, _LOCAL_MEAN = 5000, (2.0, 1.0), (31, 31)
_MAX_CLIMB = 0.12  # Radians. A camera at a fixed height travels along the ground; a plane further off is none.
_MAX_REFINEMENT = 0.35  # Of the plane.
_MEASUREMENT_SIGMA = 0.03  # Of one map's height, as a share.
_DRIFT_SIGMA = 0.01  # Of vision's own scale, from one keyframe to the next.
_GATE = 3.0  # Standard deviations beyond which a measurement counts less and less.


def fit_ground(rays: np.ndarray, inverse_depth: np.ndarray) -> np.ndarray | None:
    """The mode of the level planes through triples of points, given as rays (N, 3) and inverse depths; or None."""
    if len(rays) < _MIN_POINTS:
        return None
    random, points = np.random.default_rng(0), rays / inverse_depth[:, None]
    a, b, c = points[random.integers(len(points), size=(3, _HYPOTHESES))]
    normals = np.cross(b - a, c - a)
    with np.errstate(divide="ignore", invalid="ignore"):
        planes = normals / (normals * a).sum(axis=1, keepdims=True)
    planes = planes[_is_level(planes)]
    if not len(planes):
        return None
    judges = points[random.integers(len(points), size=_JUDGES)]
    plane = planes[_closeness(judges @ planes.T).sum(axis=0).argmax()]
    for _ in range(8):
        weight = _closeness(points @ plane)
        weighted = rays * weight[:, None]
        plane = np.linalg.lstsq(weighted.T @ rays, weighted.T @ inverse_depth, rcond=None)[0]
    return plane if weight.mean() > _MIN_SUPPORT and _is_level(plane) else None


def _closeness(relative_height: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(((relative_height - 1.0) / _TOLERANCE) ** 2, 50.0))


def _is_level(planes: np.ndarray) -> np.ndarray:
    return planes[..., 1] > math.cos(_MAX_TILT) * np.linalg.norm(planes, axis=-1)


def ground_in(depth: DepthMap, camera: Camera) -> np.ndarray | None:
    """The ground plane among the sure depths that lie low in the image, straight ahead."""
    rays = camera.rays(camera.grid[::2, ::2])
    ahead = (rays[..., 1] > _LOWEST_RAY) & (np.abs(rays[..., 0]) < _HALF_WIDTH * rays[..., 1])
    kept = ahead & depth.sure()[::2, ::2]
    return fit_ground(rays[kept], depth.inverse_depth[::2, ::2][kept].astype(float))


def refine_ground(
    plane: np.ndarray, new: np.ndarray, old: np.ndarray, old_from_new: np.ndarray, camera: Camera, k: float
) -> np.ndarray | None:
    """The plane whose homography best aligns two gray images of the ground, made parallel to the travel between them.

    Dense flow at working size leaves the height uncertain by a tenth; this by a fiftieth.
    `k` is that of `straightened`.
    """
    pixels = camera.grid[4:-4:3, 4:-4:3].reshape(-1, 2)
    rays = straightened(camera.rays(pixels), k)
    below = rays @ plane / np.linalg.norm(plane)
    chosen = np.flatnonzero((below > _NEAR_GROUND) & (np.abs(rays[:, 0]) < _PATH_WIDTH * below))
    if len(chosen) < _MIN_POINTS:
        return None
    chosen = chosen[:: len(chosen) // _SAMPLES + 1]
    top = max(0, int(pixels[chosen, 1].min()) - 2 * _LOCAL_MEAN[0])
    pixels, rays, shift, refined = pixels[chosen] - (0, top), rays[chosen], old_from_new[:3, 3], plane
    turned = rays @ old_from_new[:3, :3].T
    details = [image[top:] - cv2.boxFilter(image[top:], cv2.CV_32F, _LOCAL_MEAN) for image in (new, old)]
    for blur in _BLURS:
        wanted, target = (cv2.GaussianBlur(detail, (0, 0), blur) for detail in details)
        wanted = bilinear(wanted, pixels)
        layers = (
            target,
            cv2.Sobel(target, -1, 1, 0, ksize=1, scale=0.5),
            cv2.Sobel(target, -1, 0, 1, ksize=1, scale=0.5),
        )
        for _ in range(5):
            points = turned + (rays @ refined)[:, None] * shift
            depth = np.maximum(points[:, 2], 0.1)
            there = points / depth[:, None]
            places = camera.project(straightened(there, -k)) - (0, top)
            value, dx, dy = (bilinear(layer, np.nan_to_num(places)) for layer in layers)
            along = dx * (shift[0] - there[:, 0] * shift[2]) + dy * (shift[1] - there[:, 1] * shift[2])
            error, rows = value - wanted, (along * camera.focal / depth)[:, None] * rays
            weight = camera.contains(places + np.array([0, top])) / (
                1 + (error / (2 * np.median(np.abs(error)) + 0.1)) ** 2
            )
            weighted = rows.T * weight
            refined = refined - np.linalg.lstsq(weighted @ rows, weighted @ error, rcond=None)[0]
    travel = invert(old_from_new)[:3, 3] / (np.linalg.norm(shift) + 1e-12)
    is_near = np.linalg.norm(refined - plane) < _MAX_REFINEMENT * np.linalg.norm(plane)
    if not (is_near and abs(refined @ travel) < _MAX_CLIMB * np.linalg.norm(refined)):
        return None
    level, pivot = refined - (refined @ travel) * travel, rays.mean(axis=0)
    return level * (refined @ pivot) / (level @ pivot)


class HeightFilter:
    """A Kalman filter on the logarithm of the world's scale, which the caller corrects after each update."""

    def __init__(self, camera_height: float) -> None:
        self._camera_height = camera_height
        self._variance = math.inf

    def forget(self) -> None:
        """The world's scale has become unknown."""
        self._variance = math.inf

    def update(self, plane: np.ndarray | None) -> float:
        """The factor by which the world must grow, given the newest keyframe's ground."""
        self._variance += _DRIFT_SIGMA**2
        if plane is None:
            return 1.0
        error, noise = math.log(self._camera_height * float(np.linalg.norm(plane))), _MEASUREMENT_SIGMA**2
        noise *= max(1.0, error**2 / (_GATE**2 * (self._variance + noise)))
        gain = 1.0 / (1.0 + noise / self._variance)
        self._variance = gain * noise
        return math.exp(gain * error)
