"""A small planner and controller in Nav2's manner. They know only a grid, a pose in it, and laser scans."""

import math

import cv2
import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from benchmarks.robot.body import RADIUS
from voldor_ros.geometry.lie import invert, transform

_SPEED = 0.45  # m/s.
_TURN_RATE = 1.0  # rad/s.
_LOOKAHEAD = 0.4  # Metres.
_TURN_FIRST = 0.6  # Radians. It turns on the spot to a carrot that lies further to one side.
_ARRIVED = 0.05  # Metres.
_MARKED_RANGE = 2.5  # Metres.
_CLEARED_RANGE = 3.0
_PADDING = 0.04  # Metres around the robot.
_BERTH = 0.14  # Metres more, around what the map does not hold. Only a person's near side shows, and only the legs.
_MAPPED = 0.15  # Metres from an obstacle of the map, within which a scan's is taken for that one.
_DECAY = 6.0  # Seconds after which a mark lapses. One that is out of view would otherwise block the robot for good.
_INFLATION = 0.25  # Metres, over which a cell's cost falls to 1/e.
_NEAR_COST = 6.0  # Times a free cell's, for one at which the robot all but touches an obstacle.
_UNKNOWN_COST = 3.0
_TOUCHING_COST = 300.0  # It is finite, so that a robot which has come too near to something finds its way out.
_BRAKING = 0.3  # Metres ahead of the robot's edge, within which an obstacle stops it: a scan's age, and the braking.
_IN_VIEW = 0.45  # Radians to each side of the base's heading, which the camera sees even just ahead of the robot.
_LOOK_RANGE = 1.5  # Metres.
_LOOK_MEMORY = 3.0  # Seconds for which a look at the floor holds.


class Planner:
    """For a grid (H, W) as ROS has it, whose first cell's corner lies at `origin` (2,)."""

    def __init__(self, cells: np.ndarray, resolution: float, origin: np.ndarray) -> None:
        self._cells = cells
        self._resolution = resolution
        self._origin = origin
        self._marked = np.zeros(cells.shape, np.float32)
        """The obstacle layer: the seconds that each mark has left."""
        self._looked_at = np.zeros(cells.shape, np.float32)
        """The same for each cell's last time in view."""
        self._is_unmapped = self._distances(cells > 0) > _MAPPED
        self._obstacles = np.zeros((0, 3))
        """The last scan's, in the map."""
        self._path = np.zeros((0, 2))
        indices = np.arange(cells.size).reshape(cells.shape)
        pairs = [
            (indices[:, :-1], indices[:, 1:], 1.0),
            (indices[:-1], indices[1:], 1.0),
            (indices[:-1, :-1], indices[1:, 1:], math.sqrt(2)),
            (indices[:-1, 1:], indices[1:, :-1], math.sqrt(2)),
        ]
        self._edges = np.hstack([[first.ravel(), second.ravel()] for first, second, _ in pairs])
        self._lengths = np.concatenate([np.full(first.size, length) for first, _, length in pairs])

    def add_scan(self, azimuths: np.ndarray, ranges: np.ndarray, map_from_base: np.ndarray, elapsed: float) -> None:
        """As a costmap does: each beam clears the cells on its way, whatever their height, and then marks its end."""
        self._marked -= elapsed
        is_valid = ~np.isnan(ranges)
        ranges = ranges[is_valid]
        directions = np.column_stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths])[is_valid]
        ends = transform(map_from_base, directions * np.minimum(ranges, _CLEARED_RANGE)[:, None])
        start = self._cell(map_from_base[:2, 3]).tolist()
        for end in self._cell(ends[:, :2]).tolist():
            cv2.line(self._marked, start, end, 0)
        self._obstacles = ends[ranges < _MARKED_RANGE]
        columns, rows = self._cell(self._obstacles[:, :2]).T
        self._marked[rows, columns] = _DECAY
        self._looked_at -= elapsed
        half_width = _LOOK_RANGE * math.tan(_IN_VIEW)
        view = transform(
            map_from_base, np.array([(0, 0, 0), (_LOOK_RANGE, half_width, 0), (_LOOK_RANGE, -half_width, 0)])
        )
        corners = np.floor((view[:, :2] - self._origin) / self._resolution).astype(np.int32)
        cv2.fillConvexPoly(self._looked_at, corners, _LOOK_MEMORY)

    def plan(self, position: np.ndarray, goal: np.ndarray) -> None:
        """The cheapest path, by Dijkstra's method."""
        to_any = self._distances((self._cells > 0) | (self._marked > 0))
        room = np.minimum(to_any, self._to_unmapped() - _BERTH) - RADIUS - _PADDING
        costs = 1 + _UNKNOWN_COST * (self._cells < 0) + _NEAR_COST * np.exp(-room / _INFLATION)
        costs = (costs + _TOUCHING_COST * (room < 0)).ravel()
        graph = csr_matrix((self._lengths * costs[self._edges].mean(axis=0), self._edges), shape=(costs.size,) * 2)
        here, there = (np.ravel_multi_index(self._cell(each)[::-1], self._cells.shape) for each in (position, goal))
        towards_goal = dijkstra(graph, directed=False, indices=there, return_predecessors=True)[1]
        cells = [here]
        while cells[-1] != there:
            cells.append(towards_goal[cells[-1]])
        middles = np.transpose(np.unravel_index(cells, self._cells.shape))[:, ::-1] + 0.5
        self._path = np.vstack([self._origin + self._resolution * middles[:-1], goal])

    def command(self, map_from_base: np.ndarray) -> tuple[float, float] | None:
        """The speed and the rate of turn, by pure pursuit; None at the goal."""
        base_from_map = invert(map_from_base)
        path = transform(base_from_map, np.pad(self._path, ((0, 0), (0, 1))))[:, :2]
        distances = np.linalg.norm(path, axis=1)
        if distances[-1] < _ARRIVED:
            return None
        nearest = int(distances.argmin())
        carrot = next((each for each in path[nearest:] if np.linalg.norm(each) >= _LOOKAHEAD), path[-1])
        bearing = math.atan2(carrot[1], carrot[0])
        if abs(bearing) <= _TURN_FIRST and (side := self._unseen_side(map_from_base, carrot)):
            return 0.0, side * _TURN_RATE
        if self._is_blocked(map_from_base, min(_BRAKING, distances[-1])) or abs(bearing) > _TURN_FIRST:
            return 0.0, float(np.clip(2.0 * bearing, -_TURN_RATE, _TURN_RATE))
        curvature = 2 * math.sin(bearing) / np.linalg.norm(carrot)
        speed = min(_SPEED, 0.7 * _TURN_RATE / max(abs(curvature), 1e-3), distances[-1] + _ARRIVED)
        return speed, speed * curvature

    def _unseen_side(self, map_from_base: np.ndarray, carrot: np.ndarray) -> int:
        """1 or -1 if the lane's left or right edge towards the carrot (2,) has not been in view lately; else 0.

        A camera that looks ahead never sees the inside of a tight curve, so the robot turns to look before it goes.
        """
        ahead = carrot / np.linalg.norm(carrot)
        for side in (1, -1):
            edge = np.append(_LOOKAHEAD * ahead + side * (RADIUS + _BERTH) * np.array([-ahead[1], ahead[0]]), 0.0)
            column, row = self._cell(transform(map_from_base, edge)[:2])
            if self._looked_at[row, column] <= 0:
                return side
        return 0

    def _is_blocked(self, map_from_base: np.ndarray, way: float) -> bool:
        """Whether so many metres straight on touch the last scan, or lead into the berth of an unmapped mark."""
        x, y, _ = transform(invert(map_from_base), self._obstacles).T
        if ((x > 0) & (np.hypot(np.maximum(x - way, 0), y) < RADIUS)).any():
            return True
        columns, rows = self._cell(map_from_base[:2, 3] + np.outer(np.linspace(0, way, 7), map_from_base[:2, 0])).T
        distances = self._to_unmapped()[rows, columns]
        return bool(distances.min() < min(distances[0], RADIUS + _BERTH))

    def _to_unmapped(self) -> np.ndarray:
        return self._distances((self._marked > 0) & self._is_unmapped)

    def _distances(self, is_obstacle: np.ndarray) -> np.ndarray:
        """(H, W) in metres, to the nearest one."""
        in_cells = cv2.distanceTransform((~is_obstacle).view(np.uint8), cv2.DIST_L2, 5)
        return np.minimum(in_cells, sum(is_obstacle.shape)) * self._resolution

    def _cell(self, positions: np.ndarray) -> np.ndarray:
        """The columns and the rows (..., 2), within the grid."""
        cells = np.floor((positions - self._origin) / self._resolution).astype(int)
        return np.clip(cells, 0, np.array(self._cells.shape[::-1]) - 1)
