"""Depth for pixels from a LiDAR scan, as in LIMO: the nearest group of points around each, and a plane through it."""

import math
from functools import cached_property

import cv2
import numpy as np

from voldor_ros.errors import FrameError
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import transform
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.runtime.jit import kernel
from voldor_ros.scale.ground import fit_ground

MAX_POINTS = 5_000_000  # Twenty times a 128-beam sweep.
_RANGE = (0.3, 30.0)  # Metres. Further, too few points fall on one surface.
_REACH = (4.0, 40.0)  # Pixels of the view: limits of the rectangle's half side, which follows the scan's density.
_GAP = 0.08  # A step of this share in depth separates the foreground from what lies behind it.
_MIN_FACING = 0.15  # Cosine between a plane's normal and the ray. The ground is exempt.
_ON_GROUND = 0.12  # Metres.
_RANGE_SIGMA, _RELATIVE_SIGMA = 0.02, 0.01  # Metres; share.
_MAX_NEIGHBOURS = 64


class Scan:
    """One sweep. Points (N, 3) are in the LiDAR's frame; `times` (N,) are seconds after the image's stamp."""

    name = "lidar"

    def __init__(
        self,
        rectifier: Rectifier,
        camera_from_lidar: np.ndarray,
        points: np.ndarray,
        times: np.ndarray | None,
        twist: np.ndarray,
    ) -> None:
        is_table = isinstance(points, np.ndarray) and points.ndim == 2 and points.dtype.kind in "fi"
        if not is_table or points.shape[1] < 3:
            raise FrameError("a scan must be an array of numbers with a row for each point: x, y, z")
        if len(points) > MAX_POINTS:
            raise FrameError(f"a scan has {len(points):,} points, over the limit of {MAX_POINTS:,}")
        if times is not None and np.shape(times) != (len(points),):
            raise FrameError(f"there are {len(points)} points but their times have the shape {np.shape(times)}")
        self._rectifier, self._view_from_lidar = rectifier, rectifier.view_from_camera @ camera_from_lidar
        self._raw, self._times = points[:, :3].copy(), None if times is None else np.array(times, float)
        self._twist = twist

    def deskewed(self, twist: np.ndarray) -> np.ndarray:
        """The points (N, 3) in the view at the image's stamp, to first order in the view's velocity."""
        with np.errstate(invalid="ignore", over="ignore"):
            valid = (np.abs(self._raw) < 1e4).all(axis=1) & self._raw.any(axis=1)
        points = transform(self._view_from_lidar, self._raw[valid].astype(float))
        if self._times is not None:
            times = np.clip(np.nan_to_num(self._times[valid]), -1.0, 1.0)
            points += times[:, None] * (twist[:3] + points @ np.cross(twist[3:], np.eye(3)))
        return points

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """Points in view as x, y, inverse depth and ground flag, sorted by cell; cell starts; cell side; ground."""
        view, points = self._rectifier.view, self.deskewed(self._twist)
        pixels = view.project(points)
        seen = view.contains(pixels) & (points[:, 2] > _RANGE[0])
        pixels, points = pixels[seen], points[seen]
        low = (points[:, 1] > 0) & (points[:, 2] < _RANGE[1])
        ground = fit_ground(view.rays(pixels[low]), 1.0 / points[low, 2])
        ground = np.zeros(3) if ground is None else ground
        on_ground = np.abs(points @ ground - 1.0) < _ON_GROUND * np.linalg.norm(ground)
        covered = np.ptp(pixels, axis=0).prod() if len(pixels) else 0.0
        reach = float(np.clip(1.4 * math.sqrt(covered / (len(pixels) + 1)), *_REACH))
        columns, rows = int(view.width / reach) + 1, int(view.height / reach) + 1
        cells = (pixels[:, 1] / reach).astype(int) * columns + (pixels[:, 0] / reach).astype(int)
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(rows)[:, None] * columns + np.arange(columns + 1))
        return np.column_stack([pixels, 1.0 / points[:, 2], on_ground])[order], starts, reach, ground

    @cached_property
    def dense(self) -> DepthMap:
        """At working size, computed at half of it."""
        working = self._rectifier.working
        half = working.resized(working.width // 2, working.height // 2)
        found = self.at(half.pixels_in(self._rectifier.view, half.grid.reshape(-1, 2)))
        layers = (layer.reshape(half.height, half.width).astype(np.float32) for layer in found)
        return DepthMap(*(cv2.resize(layer, working.size, interpolation=cv2.INTER_NEAREST) for layer in layers))

    def at(self, pixels: np.ndarray) -> DepthMap:
        """At pixels (N, 2) of the view."""
        view, inverse_depth = self._rectifier.view, np.full(len(pixels), np.nan)
        _look_up(*self._index, (view.fx, view.fy, view.cx, view.cy), np.array(pixels, float), inverse_depth)
        sigma = inverse_depth * (_RELATIVE_SIGMA + _RANGE_SIGMA * inverse_depth)
        return DepthMap(inverse_depth, np.nan_to_num(sigma, nan=np.inf))


@kernel
def _look_up(
    scan: np.ndarray,
    starts: np.ndarray,
    reach: float,
    ground: np.ndarray,
    intrinsics: tuple[float, float, float, float],
    pixels: np.ndarray,
    inverse_depth: np.ndarray,
) -> None:
    """Fill inverse_depth (N,) where the points within `reach` of a pixel, in x and y, decide it."""
    fx, fy, cx, cy = intrinsics
    near = np.empty((_MAX_NEIGHBOURS, 3))
    for i in range(len(pixels)):
        x, y = pixels[i, 0], pixels[i, 1]
        if not (x >= 0 and y >= 0):
            continue
        column, row, count, on_ground, ratio = int(x / reach), int(y / reach), 0, 0, 0.0
        last = starts.shape[1] - 1
        for r in range(max(0, row - 1), min(len(starts), row + 2)):
            for k in range(starts[r, min(max(0, column - 1), last)], starts[r, min(column + 2, last)]):
                dx, dy, d = scan[k, 0] - x, scan[k, 1] - y, scan[k, 2]
                if abs(dx) > reach or abs(dy) > reach or count == _MAX_NEIGHBOURS:
                    continue
                j = count
                while j > 0 and near[j - 1, 2] < d:  # Nearest first.
                    near[j, 0], near[j, 1], near[j, 2] = near[j - 1, 0], near[j - 1, 1], near[j - 1, 2]
                    j -= 1
                near[j, 0], near[j, 1], near[j, 2], count = dx, dy, d, count + 1
                if scan[k, 3]:
                    on_ground += 1
                    ratio += d / (ground[0] * (scan[k, 0] - cx) / fx + ground[1] * (scan[k, 1] - cy) / fy + ground[2])
        if count < 3:
            continue
        ray_x, ray_y = (x - cx) / fx, (y - cy) / fy
        if on_ground == count:  # The ground's normal, at the height that it has here.
            d = (ground[0] * ray_x + ground[1] * ray_y + ground[2]) * ratio / count
        else:
            group = 1
            while group < count and near[group, 2] > (1.0 - _GAP) * near[group - 1, 2]:
                group += 1
            d, a, b = _fit_plane(near[:group], reach)
            a, b = a * fx, b * fy
            facing = d / math.sqrt((a * a + b * b + (d - a * ray_x - b * ray_y) ** 2) * (1 + ray_x**2 + ray_y**2))
            d = d if facing > _MIN_FACING else np.nan
        if 1.0 / _RANGE[1] < d < 1.0 / _RANGE[0]:
            inverse_depth[i] = d


@kernel
def _fit_plane(near: np.ndarray, reach: float) -> tuple[float, float, float]:
    """d, a and b of the least-squares plane d + a x + b y through rows of x, y and inverse depth.

    NaN unless the points spread in both directions, lie round the origin, and fit.
    """
    n, mx, my, md = len(near), 0.0, 0.0, 0.0
    for k in range(n):
        mx, my, md = mx + near[k, 0] / n, my + near[k, 1] / n, md + near[k, 2] / n
    xx = xy = yy = xd = yd = dd = 0.0
    for k in range(n):
        x, y, d = near[k, 0] - mx, near[k, 1] - my, near[k, 2] - md
        xx, xy, yy, xd, yd, dd = xx + x * x, xy + x * y, yy + y * y, xd + x * d, yd + y * d, dd + d * d
    determinant = xx * yy - xy * xy
    if n < 3 or determinant < (0.03 * n * reach**2) ** 2:
        return np.nan, 0.0, 0.0
    a, b = (yy * xd - xy * yd) / determinant, (xx * yd - xy * xd) / determinant
    outside = n * (yy * mx * mx - 2.0 * xy * mx * my + xx * my * my) / determinant > 4.0
    if outside or dd - a * xd - b * yd > n * (2.0 * _RELATIVE_SIGMA * md) ** 2:
        return np.nan, 0.0, 0.0
    return md - a * mx - b * my, a, b
