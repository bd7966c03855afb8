"""One depth map seen from above, as a laser would see it: obstacles and free space, on beams around the camera.

Everything is in metres, in the frame on the floor under the camera.
"""

import math
from typing import NamedTuple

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
_MARGIN = 1.5  # Standard deviations by which free space ends before the point that bounds it.
_FLAT = 0.3  # Of the least height of an obstacle. A point above that may be the foot of one.
_LOW = 0.4  # Metres. A ray to a higher point may have passed over furniture whose depth is unknown.


class Obstacles(NamedTuple):
    """One for each beam and cell of its range that holds any."""

    positions: np.ndarray
    """(N, 2)."""
    sigmas: np.ndarray
    """(N,) of their ranges."""
    bottoms: np.ndarray
    """(N,) the heights of their lowest points."""
    tops: np.ndarray
    is_first: np.ndarray
    """(N,) whether each is the nearest on its beam."""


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


def observe(
    camera: Camera,
    depth: DepthMap,
    visible: np.ndarray,
    floor: Floor,
    view_from_camera: np.ndarray,
    settings: GridSettings,
) -> Observation:
    """`depth` and `floor` are the rectified view's, in metres. `visible` (H, W) leaves out the robot's own body.

    A beam is free up to its first obstacle, to the brink of a drop, or to its last low point. Beyond, only floor is.
    """
    view_from_floor = floor.view_from_floor()
    rays = (camera.rays(camera.grid[visible]) @ view_from_floor[:3, :3]).astype(np.float32)
    beams = beams_of(rays)
    runs = np.hypot(rays[:, 0], rays[:, 1]) + np.float32(1e-6)
    slopes = np.array([_per_index(extreme, beams, rays[:, 2] / runs, BEAMS) for extreme in (np.fmin, np.fmax)])

    inverse_depth, sigma = (values[visible] for values in depth)
    known = sigma < inverse_depth
    z = 1 / inverse_depth[known]
    beams, ranges = beams[known], runs[known] * z
    points = rays[known] * z[:, None] + np.array([0, 0, floor.camera_height], np.float32)
    sigmas = sigma[known] * z * ranges
    steps = (ranges / settings.resolution).astype(np.intp)
    cells = beams * RANGE_CELLS + steps
    heights = points[:, 2]
    is_in_range = steps < RANGE_CELLS
    is_obstacle = is_in_range & (heights >= settings.min_height) & (heights < settings.max_height)
    obstacle_cells, obstacles = _obstacles(cells[is_obstacle], points[is_obstacle], sigmas[is_obstacle])
    first = obstacles.is_first
    blocked_from = np.full(BEAMS, np.inf)
    blocked_from[obstacle_cells[first] // RANGE_CELLS] = (
        np.linalg.norm(obstacles.positions[first], axis=1) - _MARGIN * obstacles.sigmas[first] - settings.resolution
    )

    is_drop = heights < -settings.min_height - _MARGIN * sigmas * floor.camera_height / ranges
    is_drop &= np.bincount(beams[is_drop], minlength=BEAMS)[beams] >= _MIN_PIXELS
    brinks = ranges[is_drop] * floor.camera_height / (floor.camera_height - heights[is_drop])
    np.minimum.at(blocked_from, beams[is_drop], brinks)

    bounds = heights < _LOW
    seen_to = _per_index(np.fmax, beams[bounds], (ranges - _MARGIN * sigmas)[bounds], BEAMS)
    clear_ranges = np.minimum(np.nan_to_num(seen_to), blocked_from)
    clear_ranges[clear_ranges >= RANGE_CELLS * settings.resolution] = np.inf

    middles = (np.arange(RANGE_CELLS) + 0.5) * settings.resolution
    shows_low_things = floor.camera_height + slopes[0, :, None] * middles < settings.min_height
    is_free = shows_low_things & (middles < clear_ranges[:, None])
    is_floor = is_in_range & (np.abs(heights) < _FLAT * settings.min_height) & (sigmas < settings.resolution)
    is_free.flat[cells[is_floor]] = True
    is_free.flat[obstacle_cells] = False
    camera_from_floor = invert(view_from_camera) @ view_from_floor
    return Observation(camera_from_floor, settings.resolution, obstacles, is_free, clear_ranges, slopes)


def _obstacles(cells: np.ndarray, points: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, Obstacles]:
    """From each point's polar cell (N,): the cells that hold enough of them, rising, and what each holds."""
    size = BEAMS * RANGE_CELLS
    counts = np.bincount(cells, minlength=size)
    kept = np.flatnonzero(counts >= _MIN_PIXELS)
    x, y, sigma = (np.bincount(cells, values, size)[kept] / counts[kept] for values in (*points.T[:2], sigmas))
    bottoms, tops = (_per_index(extreme, cells, points[:, 2], size)[kept] for extreme in (np.fmin, np.fmax))
    is_first = np.diff(kept // RANGE_CELLS, prepend=-1) > 0
    return kept, Obstacles(np.column_stack([x, y]), sigma, bottoms, tops, is_first)


def _per_index(extreme: np.ufunc, indices: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """(size,) the least or the greatest of the values at each index; NaN where there is none."""
    result = np.full(size, np.nan, values.dtype)
    extreme.at(result, indices, values)
    return result
