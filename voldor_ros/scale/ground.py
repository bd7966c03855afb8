"""The ground plane, and the scale that a known camera height gives.

A plane is the vector p = normal / distance, so that the inverse depth along a ray with z = 1 is p · ray.
"""

import math

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap

_MAX_TILT = math.radians(50)  # Between the plane's normal and the image's "down". A wall has 90.
_MIN_POINTS = 30
_HYPOTHESES, _JUDGES = 200, 400
_TOLERANCE = 0.03  # Of the camera's height: the width of the kernel that finds the mode.
_MIN_SUPPORT = 0.25  # Share of the points.
_LOWEST_RAY = 0.1  # Tangent under the optical axis. Further ground has bent away with the road.
_HALF_WIDTH = 1.5  # Camera heights to each side. Beyond lie kerbs and verges.
_MEASUREMENT_SIGMA = 0.05  # Of one map's height, as a share.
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
