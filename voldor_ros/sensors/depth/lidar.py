"""Depth for pixels from a LiDAR scan, as in LIMO: the nearest group of points around each, and a plane through it."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.errors import FrameError
from voldor_ros.estimate import ScaleSource
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import transform
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.runtime.jit import kernel
from voldor_ros.runtime.once import once
from voldor_ros.sensors.ground.plane import fit_ground

MAX_POINTS = 5_000_000  # Twenty times a 128-beam sweep.
_NEAREST = 0.3  # Metres. Nearer returns come from the robot, or from dirt on the scanner.
_FARTHEST = 30.0  # Metres. Further, too few points fall on one surface.
_MIN_REACH = 4.0  # Pixels of the view to each side in which points are sought, however dense the scan.
_MAX_REACH = 40.0  # The same, however sparse. Further points lie on other surfaces.
_GAP = 0.08  # A step of this fraction in depth separates the foreground from what lies behind it.
_MIN_FACING = 0.15  # Cosine between a plane's normal and the ray. The ground is exempt.
_ON_GROUND = 0.12  # Metres from the plane: about a kerb's height.
_RANGE_SIGMA = 0.02  # Metres: a usual scanner's noise.
_RELATIVE_SIGMA = 0.01  # The fraction that the fit of a plane and the rig's calibration add.
_MAX_NEIGHBOURS = 64  # Points for one pixel, which bounds the cost of sorting them.


class _Index(NamedTuple):
    """The points in view, sorted by the square cell of the image that they fall into."""

    points: np.ndarray
    """(N, 4) x, y, inverse depth, and 1 for a point on the ground."""
    starts: np.ndarray
    """(rows, columns + 1) where each cell's points begin."""
    reach: float
    """A cell's side in pixels. It follows the scan's density."""
    ground: np.ndarray
    """The plane, or zeros."""


class Scan:
    """One sweep. Points (N, 3) are in the LiDAR's frame; `times` (N,) are seconds after the image's stamp."""

    source = ScaleSource.LIDAR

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
        self._rectifier = rectifier
        self._view_from_lidar = rectifier.view_from_camera @ camera_from_lidar
        self.raw = points[:, :3].copy()
        """(N, 3) as they were given."""
        self._times = None if times is None else np.array(times, float)
        self._twist = twist

    def deskewed(self, twist: np.ndarray) -> np.ndarray:
        """The points (N, 3) in the view at the image's stamp, to first order in the view's velocity."""
        with np.errstate(invalid="ignore", over="ignore"):
            valid = (np.abs(self.raw) < 1e4).all(axis=1) & self.raw.any(axis=1)
        points = transform(self._view_from_lidar, self.raw[valid].astype(float))
        if self._times is not None:
            times = np.clip(np.nan_to_num(self._times[valid]), -1.0, 1.0)
            points += times[:, None] * (twist[:3] + points @ np.cross(twist[3:], np.eye(3)))
        return points

    @once
    def _index(self) -> _Index:
        view = self._rectifier.view
        points = self.deskewed(self._twist)
        pixels = view.project(points)
        seen = view.contains(pixels) & (points[:, 2] > _NEAREST)
        pixels = pixels[seen]
        points = points[seen]
        low = (points[:, 1] > 0) & (points[:, 2] < _FARTHEST)
        ground = fit_ground(view.rays(pixels[low]), 1.0 / points[low, 2])
        ground = np.zeros(3) if ground is None else ground
        on_ground = np.abs(points @ ground - 1.0) < _ON_GROUND * np.linalg.norm(ground)
        covered = np.ptp(pixels, axis=0).prod() if len(pixels) else 0.0
        spacing = math.sqrt(covered / (len(pixels) + 1))
        reach = float(np.clip(1.4 * spacing, _MIN_REACH, _MAX_REACH))
        columns, rows = int(view.width / reach) + 1, int(view.height / reach) + 1
        cells = (pixels[:, 1] / reach).astype(int) * columns + (pixels[:, 0] / reach).astype(int)
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(rows)[:, None] * columns + np.arange(columns + 1))
        table = np.column_stack([pixels, 1.0 / points[:, 2], on_ground])
        return _Index(points=table[order], starts=starts, reach=reach, ground=ground)

    @once
    def dense(self) -> DepthMap:
        """At working size, computed at half of it."""
        working = self._rectifier.working
        half = working.resized(working.width // 2, working.height // 2)
        found = self.at(half.pixels_in(self._rectifier.view, half.grid.reshape(-1, 2)))

        def enlarged(values: np.ndarray) -> np.ndarray:
            small = values.reshape(half.height, half.width).astype(np.float32)
            return cv2.resize(small, working.size, interpolation=cv2.INTER_NEAREST)

        return DepthMap(enlarged(found.inverse_depth), enlarged(found.sigma))

    def at(self, pixels: np.ndarray) -> DepthMap:
        """At pixels (N, 2) of the view."""
        inverse_depth = np.full(len(pixels), np.nan)
        _look_up(self._index, self._rectifier.view.intrinsics, np.array(pixels, float), inverse_depth)
        sigma = inverse_depth * (_RELATIVE_SIGMA + _RANGE_SIGMA * inverse_depth)
        return DepthMap(inverse_depth, np.nan_to_num(sigma, nan=np.inf))


@kernel
def _look_up(
    index: _Index, intrinsics: tuple[float, float, float, float], pixels: np.ndarray, inverse_depth: np.ndarray
) -> None:
    """Fill inverse_depth (N,) where the points within the index's reach of a pixel, in x and y, decide it."""
    scan, starts, reach, ground = index
    fx, fy, cx, cy = intrinsics
    near = np.empty((_MAX_NEIGHBOURS, 3))
    for i in range(len(pixels)):
        x, y = pixels[i, 0], pixels[i, 1]
        if not (x >= 0 and y >= 0):
            continue
        column = int(x / reach)
        row = int(y / reach)
        count = 0
        on_ground = 0
        ratio = 0.0
        last = starts.shape[1] - 1
        for r in range(max(0, row - 1), min(len(starts), row + 2)):
            for k in range(starts[r, min(max(0, column - 1), last)], starts[r, min(column + 2, last)]):
                dx = scan[k, 0] - x
                dy = scan[k, 1] - y
                d = scan[k, 2]
                if abs(dx) > reach or abs(dy) > reach or count == _MAX_NEIGHBOURS:
                    continue
                j = count
                while j > 0 and near[j - 1, 2] < d:  # Nearest first.
                    near[j, 0], near[j, 1], near[j, 2] = near[j - 1, 0], near[j - 1, 1], near[j - 1, 2]
                    j -= 1
                near[j, 0] = dx
                near[j, 1] = dy
                near[j, 2] = d
                count += 1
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
        if 1.0 / _FARTHEST < d < 1.0 / _NEAREST:
            inverse_depth[i] = d


@kernel
def _fit_plane(near: np.ndarray, reach: float) -> tuple[float, float, float]:
    """d, a and b of the least-squares plane d + a x + b y through rows of x, y and inverse depth.

    NaN unless the points spread in both directions, lie round the origin, and fit.
    """
    n = len(near)
    mx = 0.0
    my = 0.0
    md = 0.0
    for k in range(n):
        mx = mx + near[k, 0] / n
        my = my + near[k, 1] / n
        md = md + near[k, 2] / n
    xx = xy = yy = xd = yd = dd = 0.0
    for k in range(n):
        x, y, d = near[k, 0] - mx, near[k, 1] - my, near[k, 2] - md
        xx += x * x
        xy += x * y
        yy += y * y
        xd += x * d
        yd += y * d
        dd += d * d
    determinant = xx * yy - xy * xy
    if n < 3 or determinant < (0.03 * n * reach**2) ** 2:
        return np.nan, 0.0, 0.0
    a = (yy * xd - xy * yd) / determinant
    b = (xx * yd - xy * xd) / determinant
    outside = n * (yy * mx * mx - 2.0 * xy * mx * my + xx * my * my) / determinant > 4.0
    if outside or dd - a * xd - b * yd > n * (2.0 * _RELATIVE_SIGMA * md) ** 2:
        return np.nan, 0.0, 0.0
    return md - a * mx - b * my, a, b
