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
_MIN_POINTS = 30  # Ten times the three that make a plane.
_HYPOTHESES = 200  # Planes. With the least support that is accepted, a few are still made of ground alone.
_JUDGES = 400  # Points that vote among them; all would cost more and choose the same.
_TOLERANCE = 0.03  # Of the camera's height: the width of the kernel that finds the mode.
_MIN_SUPPORT = 0.25  # Share of the points. Any plane cuts through a few.
_LOWEST_RAY = 0.1  # Tangent under the optical axis. Further ground has bent away with the road.
_HALF_WIDTH = 1.5  # Camera heights to each side. Beyond lie kerbs and verges.

# For the images' own alignment, which needs no averaging over a wide ground.
_NEAR_GROUND = 0.12  # Tangent under the horizon, in place of `_LOWEST_RAY`.
_PATH_WIDTH = 1.0  # Camera heights to each side, in place of `_HALF_WIDTH`.
_SAMPLES = 5000  # Pixels at most, which bounds the cost at any image size.
_BLURS = (2.0, 1.0)  # Pixels, from coarse to fine: the first reaches further.
_LOCAL_MEAN = (31, 31)  # Pixels over which the brightness is taken out, for the exposure may have changed.
_MAX_CLIMB = 0.12  # Radians. A camera at a fixed height travels along the ground; a plane further off is none.
_MAX_REFINEMENT = 0.35  # Of the plane. An alignment that moves it more has run away.

_MEASUREMENT_SIGMA = 0.03  # Of one map's height, as a share.
_DRIFT_SIGMA = 0.01  # Of vision's own scale, as a share, from one keyframe to the next.
_GATE = 3.0  # Standard deviations beyond which a measurement counts less and less.


def fit_ground(rays: np.ndarray, inverse_depth: np.ndarray) -> np.ndarray | None:
    """The mode of the level planes through triples of points, given as rays (N, 3) and inverse depths; or None."""
    if len(rays) < _MIN_POINTS:
        return None
    random = np.random.default_rng(0)
    points = rays / inverse_depth[:, None]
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
    rays = rays[chosen]
    refined = _aligned(plane, pixels[chosen], rays, new, old, top, old_from_new, camera, k)

    travel = invert(old_from_new)[:3, 3] / (np.linalg.norm(old_from_new[:3, 3]) + 1e-12)
    is_near = np.linalg.norm(refined - plane) < _MAX_REFINEMENT * np.linalg.norm(plane)
    is_along_travel = abs(refined @ travel) < _MAX_CLIMB * np.linalg.norm(refined)
    if not (is_near and is_along_travel):
        return None
    level = refined - (refined @ travel) * travel
    pivot = rays.mean(axis=0)
    return level * (refined @ pivot) / (level @ pivot)


def _aligned(
    plane: np.ndarray,
    pixels: np.ndarray,
    rays: np.ndarray,
    new: np.ndarray,
    old: np.ndarray,
    top: int,
    old_from_new: np.ndarray,
    camera: Camera,
    k: float,
) -> np.ndarray:
    """The plane after robust Gauss-Newton on the two images' difference at the new one's pixels (N, 2).

    Only the rows from `top` on are filtered.
    """
    origin = np.array([0, top])
    shift = old_from_new[:3, 3]
    turned = rays @ old_from_new[:3, :3].T
    new_detail = _detail(new[top:])
    old_detail = _detail(old[top:])
    for blur in _BLURS:
        wanted = bilinear(cv2.GaussianBlur(new_detail, (0, 0), blur), pixels - origin)
        target = cv2.GaussianBlur(old_detail, (0, 0), blur)
        target_dx = cv2.Sobel(target, -1, 1, 0, ksize=1, scale=0.5)
        target_dy = cv2.Sobel(target, -1, 0, 1, ksize=1, scale=0.5)
        for _ in range(5):
            points = turned + (rays @ plane)[:, None] * shift
            depth = np.maximum(points[:, 2], 0.1)
            there = points / depth[:, None]
            places = camera.project(straightened(there, -k)) - origin
            value, dx, dy = (bilinear(layer, np.nan_to_num(places)) for layer in (target, target_dx, target_dy))
            along = dx * (shift[0] - there[:, 0] * shift[2]) + dy * (shift[1] - there[:, 1] * shift[2])
            rows = (along * camera.focal / depth)[:, None] * rays
            error = value - wanted
            usual_error = 2 * np.median(np.abs(error)) + 0.1
            weight = camera.contains(places + origin) / (1 + (error / usual_error) ** 2)
            weighted = rows.T * weight
            plane = plane - np.linalg.lstsq(weighted @ rows, weighted @ error, rcond=None)[0]
    return plane


def _detail(gray: np.ndarray) -> np.ndarray:
    return gray - cv2.boxFilter(gray, cv2.CV_32F, _LOCAL_MEAN)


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
        error = math.log(self._camera_height * float(np.linalg.norm(plane)))
        noise = _MEASUREMENT_SIGMA**2
        noise *= max(1.0, error**2 / (_GATE**2 * (self._variance + noise)))
        gain = 1.0 / (1.0 + noise / self._variance)
        self._variance = gain * noise
        return math.exp(gain * error)
