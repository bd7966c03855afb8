"""Finds the floor in the keyframes' depth, so that obstacles can be told from it.

Under a ground robot, the floor is fixed in the base's frame. The extrinsics say roughly where; the median of the fits
corrects their tilt, and a base frame that lies above the floor. Under any other camera it is fixed in the world, and
is the lowest level plane that has been seen.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Keyframe
from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.lie import invert
from voldor_ros.sensors.ground.plane import fit_ground

_COLUMNS = 60  # Of the lattice on which the depth is sampled. Between nearer pixels, noise hides a surface's normal.
_LEVEL = math.cos(math.radians(40))  # Between a surface's normal and the expected one. A wall has 90 degrees.
_MIN_AREA = 0.04  # Of the image, that level surfaces must cover.
_MAX_TILT = math.cos(math.radians(10))  # Between a fit and the floor that the extrinsics or the last fit give.
_BASE_HEIGHTS = (-0.07, 0.5)  # Metres above the floor, at which a base's frame may lie: up to a large wheel's axle.
_FITS = 25  # Over which the median is taken.
_MIN_FITS = 7  # Before a monocular camera's count. A depth sensor's count at once.
_OTHER_LEVEL = 0.2  # Of the camera's height. A plane that lies so much higher is a table, and a lower one the floor.
_PATIENCE = 50  # Keyframes that show only a higher plane, before that is the floor: the camera has climbed stairs.


class Mounting(NamedTuple):
    """What is known of the floor before it is seen."""

    view_from_base: np.ndarray | None
    """If the extrinsics are given."""
    down: np.ndarray
    """(3,) in the view, roughly."""
    camera_height: float
    """The setting; 0 if there is none."""
    is_ground_robot: bool


class FloorTracker:
    """Takes in each keyframe once, and gives the floor at any frame."""

    def __init__(self) -> None:
        self._in_base: deque[np.ndarray] = deque(maxlen=_FITS)
        self._median_in_base: np.ndarray | None = None
        self.forget_world()

    def forget_world(self) -> None:
        """The odometry has lost track of some motion, or its frame has moved."""
        self._in_odom: np.ndarray | None = None
        self._higher_fits = 0

    def rescale(self, factor: float, odom_from_view: np.ndarray) -> None:
        """The world has grown by a factor, about the camera at this pose."""
        if self._in_odom is not None:
            self._in_odom = Floor(self._in_odom @ odom_from_view, False).scaled(factor).plane @ invert(odom_from_view)

    def add(self, keyframe: Keyframe, mounting: Mounting, is_metric: bool, has_sensor: bool) -> None:
        """Fit a plane to the keyframe's depth."""
        given = _given_plane(mounting) if is_metric else None
        if given is None or not mounting.is_ground_robot:
            self._track_in_world(keyframe, mounting)
        elif mounting.view_from_base is not None and (has_sensor or not mounting.camera_height):
            self._refine_in_base(keyframe, given, mounting.view_from_base, has_sensor)

    def floor(self, odom_from_view: np.ndarray, mounting: Mounting, is_metric: bool) -> Floor | None:
        """None if nothing tells where it is."""
        given = _given_plane(mounting) if is_metric else None
        if given is not None and mounting.is_ground_robot:
            if self._median_in_base is not None and mounting.view_from_base is not None:
                given = self._median_in_base @ invert(mounting.view_from_base)
            return Floor(given, is_driven_on=True)
        if self._in_odom is not None and (plane := self._in_odom @ odom_from_view)[3] > 0:
            return Floor(plane, mounting.is_ground_robot and is_metric)
        return None if given is None else Floor(given, is_driven_on=False)

    def _refine_in_base(
        self, keyframe: Keyframe, given: np.ndarray, view_from_base: np.ndarray, has_sensor: bool
    ) -> None:
        points, least = _level_points(keyframe, given[:3])
        base_heights = -Floor(given, True).heights(points)
        plane = _fit(points[(base_heights > _BASE_HEIGHTS[0]) & (base_heights < _BASE_HEIGHTS[1])], given[:3], least)
        if plane is None or plane[:3] @ given[:3] < _MAX_TILT:
            return
        self._in_base.append(plane @ view_from_base)
        if has_sensor or len(self._in_base) >= _MIN_FITS:
            median = np.median(self._in_base, axis=0)
            self._median_in_base = median / np.linalg.norm(median[:3])

    def _track_in_world(self, keyframe: Keyframe, mounting: Mounting) -> None:
        last = None if self._in_odom is None else self._in_odom @ keyframe.pose
        up = -mounting.down if last is None else last[:3]
        plane = _lowest_plane(*_level_points(keyframe, up), up)
        if plane is None:
            return
        if last is not None and (plane[3] < (1 - _OTHER_LEVEL) * last[3] or plane[:3] @ up < _MAX_TILT):
            self._higher_fits += 1
            if self._higher_fits < _PATIENCE:
                return
        self._higher_fits = 0
        self._in_odom = plane @ invert(keyframe.pose)


def _given_plane(mounting: Mounting) -> np.ndarray | None:
    """By `camera_height`, or else the base's own plane if that lies under the camera."""
    plane = np.append(-mounting.down, 0.0) if mounting.view_from_base is None else invert(mounting.view_from_base)[2]
    plane[3] = mounting.camera_height or plane[3]
    return plane if plane[3] > 0 else None


def _level_points(keyframe: Keyframe, up: np.ndarray) -> tuple[np.ndarray, float]:
    """The points (N, 3) under the camera on surfaces that are about level, and how many of them make a floor."""
    camera, depth, _ = keyframe.unrefined
    step = max(1, camera.width // _COLUMNS)
    points = camera.rays(camera.grid[::step, ::step]) * depth[::step, ::step, None]
    normals = np.cross(points[1:-1, 2:] - points[1:-1, :-2], points[2:, 1:-1] - points[:-2, 1:-1])
    points = points[1:-1, 1:-1]
    is_level = (np.abs(normals @ up) > _LEVEL * np.linalg.norm(normals, axis=-1)) & (points @ up < 0)
    return points[is_level], _MIN_AREA * is_level.size


def _lowest_plane(points: np.ndarray, least: float, up: np.ndarray) -> np.ndarray | None:
    plane = _fit(points, up, least)
    while plane is not None:
        points = points[Floor(plane, False).heights(points) < -_OTHER_LEVEL * plane[3]]
        lower = _fit(points, plane[:3], least)
        if lower is None or lower[:3] @ plane[:3] < _MAX_TILT or lower[3] < (1 + _OTHER_LEVEL) * plane[3]:
            break
        plane = lower
    return plane


def _fit(points: np.ndarray, up: np.ndarray, least: float) -> np.ndarray | None:
    """The plane (4,) on which most of the points lie."""
    found = fit_ground(points / points[:, 2:], 1 / points[:, 2], -up) if len(points) >= least else None
    return None if found is None else np.append(-found, 1.0) / np.linalg.norm(found)
