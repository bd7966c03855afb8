"""The ground's plane among points of known depth.

A plane is the vector p = normal / distance, so that the inverse depth along a ray with z = 1 is p · ray.
"""

import math

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap

IMAGE_DOWN = np.array([0.0, 1.0, 0.0])
"""Where the ground lies for an upright camera."""
_MAX_TILT = math.radians(50)  # Between the plane's normal and where it is expected. A wall has 90.
_MIN_POINTS = 30  # Ten times the three that make a plane.
_HYPOTHESES = 200  # Planes. With the least support that is accepted, a few are still made of ground alone.
_VOTERS = 400  # Points that vote among them; all would cost more and choose the same.
_TOLERANCE = 0.03  # Of the camera's height: the width of the kernel that finds the mode.
_MIN_SUPPORT = 0.25  # Fraction of the points. Any plane cuts through a few.
_MIN_COVERED = 0.2  # The fraction of the path that must have a depth. One line of marks lies in any plane.
_LOWEST_RAY = 0.1  # Tangent under the horizon. Further ground has bent away with the road.
_HALF_WIDTH = 1.5  # Camera heights to each side. Beyond lie kerbs and verges.


def fit_ground(rays: np.ndarray, inverse_depth: np.ndarray, down: np.ndarray = IMAGE_DOWN) -> np.ndarray | None:
    """The mode of the level planes through triples of points, given as rays (N, 3) and inverse depths; or None."""
    if len(rays) < _MIN_POINTS:
        return None
    random = np.random.default_rng(0)
    points = rays / inverse_depth[:, None]
    a, b, c = points[random.integers(len(points), size=(3, _HYPOTHESES))]
    normals = np.cross(b - a, c - a)
    with np.errstate(divide="ignore", invalid="ignore"):
        planes = normals / (normals * a).sum(axis=1, keepdims=True)
        planes = planes[_is_level(planes, down)]
    if not len(planes):
        return None
    voters = points[random.integers(len(points), size=_VOTERS)]
    plane = planes[_closeness(voters @ planes.T).sum(axis=0).argmax()]
    for _ in range(8):
        weight = _closeness(points @ plane)
        weighted = rays * weight[:, None]
        plane = np.linalg.lstsq(weighted.T @ rays, weighted.T @ inverse_depth, rcond=None)[0]
    return plane if weight.mean() > _MIN_SUPPORT and _is_level(plane, down) else None


def _closeness(relative_height: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(((relative_height - 1.0) / _TOLERANCE) ** 2, 50.0))


def _is_level(planes: np.ndarray, down: np.ndarray) -> np.ndarray:
    return planes @ down > math.cos(_MAX_TILT) * np.linalg.norm(planes, axis=-1)


def ground_in(depth: DepthMap, camera: Camera, down: np.ndarray, travel: np.ndarray) -> np.ndarray | None:
    """The ground's plane among the sure depths along the path. `down` and `travel` are orthonormal."""
    rays = camera.rays(camera.grid[::2, ::2])
    on_path = _is_on_path(rays, down, travel)
    kept = on_path & depth.sure()[::2, ::2]
    if np.count_nonzero(kept) < _MIN_COVERED * np.count_nonzero(on_path):
        return None
    return fit_ground(rays[kept], depth.inverse_depth[::2, ::2][kept].astype(float), down)


def is_reflection(plane: np.ndarray, depth: DepthMap, camera: Camera, travel: np.ndarray) -> bool:
    """Whether the near part of a plane lies further away than the things at the horizon, which stand on the ground.

    A glossy floor shows the ceiling as just such a plane, and often more clearly than its own texture.
    """
    rays = camera.rays(camera.grid[::2, ::2])
    down = plane / np.linalg.norm(plane)
    on_path = _is_on_path(rays, down, travel)
    at_horizon = (np.abs(rays @ down) < _LOWEST_RAY) & depth.sure()[::2, ::2]
    if min(np.count_nonzero(on_path), np.count_nonzero(at_horizon)) < _MIN_POINTS:
        return False
    return bool(np.median(rays[on_path] @ plane) < np.mean(depth.inverse_depth[::2, ::2][at_horizon]))


def _is_on_path(rays: np.ndarray, down: np.ndarray, travel: np.ndarray) -> np.ndarray:
    below = rays @ down
    return (below > _LOWEST_RAY) & (np.abs(rays @ np.cross(down, travel)) < _HALF_WIDTH * below)
