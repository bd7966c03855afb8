"""One depth map seen from above, as a laser would see it: obstacles and free space, on beams around the camera.

Everything is in metres, in the frame on the floor under the camera.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.config import GridSettings
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.lie import invert

BEAMS = 360  # All round. A narrower beam would fall between two pixels of a wide lens.
AZIMUTHS = np.linspace(-math.pi, math.pi, BEAMS, endpoint=False)
DIRECTIONS = np.column_stack([np.cos(AZIMUTHS), np.sin(AZIMUTHS)])
RANGE_CELLS = 100  # The range, in cells of the grid: 5 m at the default resolution.
_MIN_PIXELS = 3  # On one beam and in one cell of its range. Fewer are noise, or the mixed pixels of an edge.
_MARGIN = 2.0  # Standard deviations by which free space ends before the point that bounds it.
_ROBOT_RADIUS = 0.1  # Metres around the camera. A ground robot has stood there, so it is free.
_FLAT = 0.3  # Of the least height of an obstacle. A point above that may be the foot of one.
_BESIDE = 3  # Beams. Free space ends at an obstacle on any of so many, for its edge may have been missed.
_BRIDGED = 11  # Beams. Between sure depths that are no further apart, the unsure ones count as seen too.
_LOW = 0.4  # Metres. A ray to a higher point may have passed over furniture whose depth is unknown.


class GradedDepth(NamedTuple):
    """Maps (H, W) of the rectified view."""

    camera: Camera
    depth: DepthMap
    is_sure: np.ndarray
    """Where it may mark an obstacle or free space. Any other depth can only keep space from counting as free."""
    is_ranged: np.ndarray
    """Where a depth camera or a LiDAR has measured it, which needs no texture and so misses no table's top."""
    visible: np.ndarray
    """It leaves out the robot's own body."""


class _Points(NamedTuple):
    """(N,) each, but for the positions."""

    positions: np.ndarray
    """(N, 3)."""
    beams: np.ndarray
    ranges: np.ndarray
    sigmas: np.ndarray
    """Of the ranges."""
    is_sure: np.ndarray
    is_ranged: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        return self.positions[:, 2]


class Obstacles(NamedTuple):
    """One for each beam and cell of its range that holds any."""

    positions: np.ndarray
    """(N, 2)."""
    sigmas: np.ndarray
    """(N,) of their ranges."""
    bottoms: np.ndarray
    """(N,) the heights of their lowest points."""
    tops: np.ndarray


class Observation(NamedTuple):
    """What one depth map shows."""

    camera_from_floor: np.ndarray
    resolution: float
    obstacles: Obstacles
    is_free: np.ndarray
    """(BEAMS, RANGE_CELLS)."""
    clear_ranges: np.ndarray
    """(BEAMS,) up to which nothing was seen in the way; infinite if that goes for the whole range."""
    slopes: np.ndarray
    """(2, BEAMS) the rise over the range of the lowest and of the highest ray in view; NaN out of view."""

    @property
    def camera_height(self) -> float:
        """Above the floor."""
        return float(invert(self.camera_from_floor)[2, 3])

    @property
    def max_range(self) -> float:
        """Nothing is told of what lies further off."""
        return RANGE_CELLS * self.resolution


def beams_of(positions: np.ndarray) -> np.ndarray:
    """The beam of each position (..., 2 or 3)."""
    azimuths = np.arctan2(positions[..., 1], positions[..., 0])
    return np.rint((azimuths + math.pi) * (BEAMS / math.tau)).astype(np.intp) % BEAMS


def observe(graded: GradedDepth, floor: Floor, view_from_camera: np.ndarray, settings: GridSettings) -> Observation:
    """From a depth and a floor in metres.

    A beam is free up to its first obstacle, to the brink of a drop, or to its last low point. Beyond that, only the
    floor that a range sensor has seen is. Near the camera, where a low obstacle would be out of view, nothing is.
    """
    resolution = settings.resolution
    points, slopes = _from_above(graded, floor)
    steps = (points.ranges / resolution).astype(np.intp)
    cells = points.beams * RANGE_CELLS + steps
    is_in_range = steps < RANGE_CELLS
    is_in_the_way = (points.heights >= settings.min_height) & (points.heights < settings.max_height)
    marks = is_in_range & is_in_the_way & points.is_sure
    obstacle_cells, obstacles = _obstacles(cells[marks], points.positions[marks], points.sigmas[marks])

    clear_steps = _clear_steps(points, is_in_the_way, floor.camera_height, graded.camera.focal, settings)
    middles = np.arange(RANGE_CELLS) + 0.5
    shows_low_things = floor.camera_height + slopes[0, :, None] * middles * resolution < settings.min_height
    is_free = shows_low_things & (middles < clear_steps[:, None])
    is_floor = points.is_ranged & (np.abs(points.heights) < _FLAT * settings.min_height) & (points.sigmas < resolution)
    is_free.flat[cells[is_in_range & is_floor]] = True
    is_free[:, : round(_ROBOT_RADIUS / resolution)] |= floor.is_driven_on
    is_free.flat[obstacle_cells] = False
    clear_ranges = np.where(clear_steps < RANGE_CELLS, clear_steps * resolution, np.inf)
    camera_from_floor = invert(view_from_camera) @ floor.view_from_floor()
    return Observation(camera_from_floor, resolution, obstacles, is_free, clear_ranges, slopes)


def _from_above(graded: GradedDepth, floor: Floor) -> tuple[_Points, np.ndarray]:
    """The pixels that have a depth, and `Observation.slopes`."""
    camera, visible = graded.camera, graded.visible
    rays = camera.rays(camera.grid[visible]).astype(np.float32) @ floor.view_from_floor()[:3, :3].astype(np.float32)
    beams = beams_of(rays)
    runs = np.hypot(rays[:, 0], rays[:, 1]) + np.float32(1e-6)
    slopes = np.array([_per_index(extreme, beams, rays[:, 2] / runs, BEAMS) for extreme in (np.fmin, np.fmax)])

    inverse_depth, sigma = (values[visible] for values in graded.depth)
    known = sigma < inverse_depth
    z = 1 / inverse_depth[known]
    ranges = runs[known] * z
    positions = rays[known] * z[:, None] + np.array([0, 0, floor.camera_height], np.float32)
    grades = (each[visible][known] for each in (graded.is_sure, graded.is_ranged))
    return _Points(positions, beams[known], ranges, sigma[known] * z * ranges, *grades), slopes


def _clear_steps(
    points: _Points, is_in_the_way: np.ndarray, camera_height: float, focal: float, settings: GridSettings
) -> np.ndarray:
    """(BEAMS,) in cells: `Observation.clear_ranges`."""
    least = np.maximum(points.ranges - _MARGIN * points.sigmas, 0) / settings.resolution
    is_drop = points.is_ranged & (points.heights < -settings.min_height)
    dips = (camera_height - points.heights[is_drop]) / points.ranges[is_drop] + _MIN_PIXELS / focal
    least[is_drop] = camera_height / dips / settings.resolution  # Where the rays just under these meet the floor.

    def reach(chosen: np.ndarray, is_from_afar: bool) -> np.ndarray:
        """The step of each beam's nearest or furthest points, but for the first few, which may be outliers."""
        cells = points.beams[chosen] * (RANGE_CELLS + 1) + np.minimum(least[chosen], RANGE_CELLS).astype(np.intp)
        counts = np.bincount(cells, minlength=BEAMS * (RANGE_CELLS + 1)).reshape(BEAMS, -1)
        if is_from_afar:
            return np.maximum((counts[:, ::-1].cumsum(axis=1) >= _MIN_PIXELS).sum(axis=1) - 1, 0).astype(np.float32)
        return (counts.cumsum(axis=1) < _MIN_PIXELS).sum(axis=1).astype(np.float32)

    is_low = (points.heights < _LOW) & ~is_drop
    # As rows of an image: OpenCV's versions differ in which way a vector runs.
    blocked = cv2.erode(reach(is_in_the_way | is_drop, False)[None], np.ones((1, _BESIDE), np.uint8))
    seen = reach(is_low & points.is_sure, True)[None]
    bridged = cv2.morphologyEx(seen, cv2.MORPH_CLOSE, np.ones((1, _BRIDGED), np.uint8))
    return np.minimum(np.minimum(blocked, bridged)[0], reach(is_low, True))


def _obstacles(cells: np.ndarray, points: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, Obstacles]:
    """From each point's polar cell (N,): the cells that hold enough of them, rising, and what each holds."""
    size = BEAMS * RANGE_CELLS
    counts = np.bincount(cells, minlength=size)
    kept = np.flatnonzero(counts >= _MIN_PIXELS)
    x, y, sigma = (np.bincount(cells, values, size)[kept] / counts[kept] for values in (*points.T[:2], sigmas))
    bottoms, tops = (_per_index(extreme, cells, points[:, 2], size)[kept] for extreme in (np.fmin, np.fmax))
    return kept, Obstacles(np.column_stack([x, y]), sigma, bottoms, tops)


def _per_index(extreme: np.ufunc, indices: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """(size,) the least or the greatest of the values at each index; NaN where there is none."""
    result = np.full(size, np.nan, values.dtype)
    extreme.at(result, indices, values)
    return result
