"""A submap, which is a small occupancy grid with a pose of its own, and the one rule by which submaps are fused.

Beside its log-odds, each cell keeps a height. For an obstacle, that is its lowest point. For free space, it is how
high the camera could see there. So the floor under a table, seen from close by, does not erase the table.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert, rigid, transform
from voldor_ros.mapping.grid.observation import DIRECTIONS, RANGE_CELLS, Observation, beams_of
from voldor_ros.runtime.jit import inner_kernel

# Log-odds, in tenths.
_HIT = 9  # A probability of 0.7.
_MISS = -4  # Of 0.4.
_LIMIT = 40  # At 5 Hz, a person who has stood still is gone three seconds after leaving.
OCCUPIED = 20  # From here on. It takes three hits, and someone who walks by gives a cell one or two.
FREE = _MISS
_HEIGHT_UNIT = 0.02  # Metres.
_MAX_SIGMA = 1.0  # Cells. An obstacle whose range is less sure only bounds the free space.
_MAX_MONOCULAR_SIGMA = 1.2  # The same for one camera, whose few sure obstacles mostly lie near that bound.


class Submap(NamedTuple):
    """Its arrays (H, W) never change. x runs along a row, and y down the rows."""

    pose: np.ndarray
    """(4, 4) of the first cell's outer corner, on the floor and with z up."""
    log_odds: np.ndarray
    """int8; 0 where nothing is known."""
    heights: np.ndarray
    """uint8."""

    def corners(self, resolution: float) -> np.ndarray:
        """(4, 3) in the frame that its pose is given in."""
        rows, columns = self.log_odds.shape
        return transform(
            self.pose, resolution * np.array([(0, 0, 0), (columns, 0, 0), (0, rows, 0), (columns, rows, 0)])
        )

    def moved(self, target_from_frame: np.ndarray) -> "Submap":
        """The same, with its pose in another frame."""
        return self._replace(pose=target_from_frame @ self.pose)


class Submaps(NamedTuple):
    """A map's, oldest first, with their poses in its frame."""

    items: Sequence[Submap]
    resolution: float
    """Metres."""


class Bounds(NamedTuple):
    """A rectangle of whole cells, counted from a frame's origin."""

    low: np.ndarray
    """(2,) the first column and row."""
    high: np.ndarray
    """(2,) one past the last."""

    @classmethod
    def around(cls, positions: np.ndarray, resolution: float) -> "Bounds":
        """The smallest that holds the positions (N, 2), whatever their rounding errors."""
        cells = positions / resolution
        return cls(np.floor(cells.min(axis=0) + 1e-3).astype(int), np.ceil(cells.max(axis=0) - 1e-3).astype(int))

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        columns, rows = np.maximum(self.high - self.low, 1).tolist()
        return rows, columns

    def empty(self, resolution: float) -> Submap:
        """A submap of this extent, in which nothing is known."""
        pose = rigid(np.eye(3), (*(resolution * self.low), 0.0))
        return Submap(pose, np.zeros(self.shape, np.int8), np.zeros(self.shape, np.uint8))


def rasterized(observation: Observation, frame_from_floor: np.ndarray, is_sensed: bool = True) -> Submap:
    """One observation's hits and misses, on the cells of a level frame. See `DepthInput.is_sensed`."""
    resolution = observation.resolution
    beams, steps = np.nonzero(observation.is_free)
    free = DIRECTIONS[beams] * ((steps + 1) * resolution)[:, None]
    obstacles = observation.obstacles
    is_sure = obstacles.sigmas < (_MAX_SIGMA if is_sensed else _MAX_MONOCULAR_SIGMA) * resolution
    rotation, origin = frame_from_floor[:2, :2], frame_from_floor[:2, 3]
    hits = obstacles.positions[is_sure] @ rotation.T + origin
    reached = np.vstack([free @ rotation.T + origin, hits, origin - resolution, origin + resolution])
    bounds = Bounds.around(reached, resolution)
    submap = bounds.empty(resolution)

    middles = (np.indices(bounds.shape)[::-1].transpose(1, 2, 0) + bounds.low + 0.5) * resolution
    positions = (middles - origin) @ rotation
    beams, ranges = beams_of(positions), np.linalg.norm(positions, axis=-1)
    steps = (ranges / resolution).astype(np.intp)
    is_free = observation.is_free[beams, np.minimum(steps, RANGE_CELLS - 1)] & (steps < RANGE_CELLS)
    submap.log_odds[is_free] = _MISS
    submap.heights[is_free] = _in_units(
        observation.camera_height + (np.nan_to_num(observation.slopes[1])[beams] * ranges)[is_free]
    )

    columns, rows = (
        np.clip(np.floor(hits / resolution).astype(int), bounds.low, bounds.high - 1).T - bounds.low[:, None]
    )
    submap.log_odds[rows, columns] = _HIT
    submap.heights[rows, columns] = np.iinfo(np.uint8).max
    np.minimum.at(submap.heights, (rows, columns), _in_units(obstacles.bottoms[is_sure]))
    return submap


def _in_units(heights: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(heights / _HEIGHT_UNIT), 0, np.iinfo(np.uint8).max).astype(np.uint8)


def bounds_of(submaps: Sequence[Submap], resolution: float) -> Bounds:
    """What they cover, seen along the z of the frame that their poses are given in."""
    return Bounds.around(np.concatenate([each.corners(resolution)[:, :2] for each in submaps]), resolution)


def fused(submaps: Sequence[Submap], resolution: float, bounds: Bounds | None = None) -> Submap:
    """One submap of all, oldest first, on the cells of the level frame that their poses are given in."""
    result = (bounds or bounds_of(submaps, resolution)).empty(resolution)
    for each in submaps:
        result_from_each = each.pose[:2, [0, 1, 3]] - np.outer(result.pose[:2, 3], (0, 0, 1))
        _fuse(result.log_odds, result.heights, each.log_odds, each.heights, result_from_each / (1, 1, resolution))
    return result


def merged(older: Submap, newer: Submap, resolution: float) -> Submap:
    """Both on the older one's cells."""
    return fused([each.moved(invert(older.pose)) for each in (older, newer)], resolution).moved(older.pose)


@inner_kernel
def _fuse(
    log_odds: np.ndarray, heights: np.ndarray, new_log_odds: np.ndarray, new_heights: np.ndarray, m: np.ndarray
) -> None:
    """Add newer cells (h, w) to older ones (H, W). A newer position (x, y) in cells lies at m (2, 3) (x, y, 1).

    Each older cell takes the newer one that its middle falls in. Free space and an obstacle cancel only if the free
    space was seen up to the obstacle's height; if not, the obstacle stands.
    """
    rows, columns = new_log_odds.shape
    determinant = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    if not abs(determinant) > 0.1:  # It stands on edge.
        return
    left = m[0, 2] + min(m[0, 0] * columns, 0.0) + min(m[0, 1] * rows, 0.0)
    top = m[1, 2] + min(m[1, 0] * columns, 0.0) + min(m[1, 1] * rows, 0.0)
    right = left + abs(m[0, 0]) * columns + abs(m[0, 1]) * rows
    bottom = top + abs(m[1, 0]) * columns + abs(m[1, 1]) * rows
    for y in range(max(0, int(top)), min(log_odds.shape[0], int(bottom) + 1)):
        for x in range(max(0, int(left)), min(log_odds.shape[1], int(right) + 1)):
            u = (m[1, 1] * (x + 0.5 - m[0, 2]) - m[0, 1] * (y + 0.5 - m[1, 2])) / determinant
            v = (m[0, 0] * (y + 0.5 - m[1, 2]) - m[1, 0] * (x + 0.5 - m[0, 2])) / determinant
            if not (0 <= u < columns and 0 <= v < rows):
                continue
            new, new_height = int(new_log_odds[int(v), int(u)]), int(new_heights[int(v), int(u)])
            old, height = int(log_odds[y, x]), int(heights[y, x])
            if new == 0 or (new < 0 < old and new_height < height):
                continue
            if old < 0 < new and height < new_height:
                old = 0
            total = max(-_LIMIT, min(old + new, _LIMIT))
            if old * new > 0:
                height = min(height, new_height) if total > 0 else max(height, new_height)
            elif total * new > 0:
                height = new_height
            log_odds[y, x], heights[y, x] = total, height
