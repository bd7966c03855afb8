"""The obstacles as a laser scanner at the base would give them.

A camera loses sight of a low box, a table's top or a door post just before the robot reaches it, and a beam that then
went on to the wall behind would erase it from a costmap. So the scan keeps near, still obstacles while they are out of
view.
"""

import math

import numpy as np
from scipy.spatial import cKDTree

from voldor_ros.geometry.lie import invert, transform
from voldor_ros.mapping.grid.observation import BEAMS, Observation, beams_of

_KEPT_RANGE = 1.5  # Metres from the camera. The odometry drifts by little before an obstacle is further off again.
_SPACING = 0.025  # Metres between two remembered points.
_STILL = 0.04  # Metres that an obstacle may seem to move between two scans. A walker's foot moves much further.
_BODY = 0.35  # Metres. What is hidden so near to something that has left was part of it, as a person's other leg is.
_EDGE = 0.04  # Radians from the image's edges. Nearer to it, an obstacle shows too few pixels.
_MAX_WIDTH = 5  # Beams to each side, that a near point may cover.


class LaserScanner:
    """Makes one scan of each observation. One thread at a time may call it."""

    def __init__(self) -> None:
        self._last = np.zeros((0, 3))
        """The last observation's near obstacles, in the odometry's frame."""
        self._still = np.zeros((0, 3))
        """Those that two observations in a row have shown, and that are not known to have left."""

    def ranges(
        self, observation: Observation, odom_from_camera: np.ndarray, base_from_camera: np.ndarray
    ) -> np.ndarray:
        """(BEAMS,) as in REP 117: infinite where the whole range is free, and NaN where nothing is known."""
        obstacles = observation.obstacles
        last_in_view = np.clip(observation.camera_height, obstacles.bottoms, obstacles.tops)
        seen = np.column_stack([obstacles.positions, last_in_view])
        hidden = self._remember(observation, seen, odom_from_camera @ observation.camera_from_floor)

        base_from_floor = base_from_camera @ observation.camera_from_floor
        heading = round(math.atan2(base_from_floor[1, 0], base_from_floor[0, 0]) * BEAMS / math.tau)
        is_in_view = np.roll(np.isfinite(observation.slopes[0]), heading)
        ranges = np.fmin(
            _nearest(transform(base_from_floor, seen), 0.0),
            np.where(is_in_view, _nearest(transform(base_from_floor, hidden), _SPACING), np.nan),
        )
        is_free = np.roll(np.isinf(observation.clear_ranges), heading) & np.isnan(ranges)
        return np.where(is_free | (ranges > observation.max_range), np.inf, ranges).astype(np.float32)

    def _remember(self, observation: Observation, seen: np.ndarray, odom_from_floor: np.ndarray) -> np.ndarray:
        """Returns the still obstacles (N, 3) that are out of view now. Both are in the floor's frame."""
        still, last = (transform(invert(odom_from_floor), points) for points in (self._still, self._last))
        distances = np.linalg.norm(still[:, :2], axis=1)
        beams, reach = beams_of(still), round(_EDGE * BEAMS / math.tau)
        lowest, highest = np.arctan(observation.slopes[:, beams])
        elevations = np.arctan2(still[:, 2] - observation.camera_height, distances)
        is_in_view = (elevations > lowest + _EDGE) & (elevations < highest - _EDGE)
        is_in_view &= np.isfinite(observation.slopes[0, np.add.outer([-reach, reach], beams) % BEAMS]).all(axis=0)
        have_left = cKDTree(still[is_in_view & (distances + _STILL < observation.clear_ranges[beams]), :2])
        hidden = still[~is_in_view & (distances < _KEPT_RANGE) & (have_left.query(still[:, :2])[0] > _BODY)]

        near = seen[np.linalg.norm(seen[:, :2], axis=1) < _KEPT_RANGE]
        has_stayed = cKDTree(last[:, :2]).query(near[:, :2])[0] < _STILL
        kept = transform(odom_from_floor, np.vstack([hidden, near[has_stayed]]))
        self._still = kept[np.unique(np.floor(kept / _SPACING), axis=0, return_index=True)[1]]
        self._last = transform(odom_from_floor, near)
        return hidden


def _nearest(points: np.ndarray, width: float) -> np.ndarray:
    """(BEAMS,) the range of the nearest of the points (N, 3), each so many metres wide; NaN where there is none."""
    distances = np.linalg.norm(points[:, :2], axis=1)
    half_widths = np.arctan2(width / 2, distances) * BEAMS / math.tau + 0.5
    beams = beams_of(points)
    ranges = np.full(BEAMS, np.nan)
    for offset in range(-_MAX_WIDTH, _MAX_WIDTH + 1):
        covers = half_widths >= abs(offset)
        np.fmin.at(ranges, (beams[covers] + offset) % BEAMS, distances[covers])
    return ranges
