"""Correlative scan matching (Olson, 2009): a depth sensor's obstacles against the loaded map's grid.

Every pose that the prior allows is scored in a likelihood field. The posterior's mean and covariance, less the prior's
part in them, are the measurement. So a corridor gives none along its length, and two alike corners give a wide one.
A prior that is too wide for that is first searched in coarse steps, which must leave only one place.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.base_plane import PLANAR_BLOCK, flat, planar_pose, with_planar
from voldor_ros.geometry.lie import adjoint, invert
from voldor_ros.geometry.sampling import nearest, size_of
from voldor_ros.mapping.grid.observation import DIRECTIONS, RANGE_CELLS, Observation
from voldor_ros.mapping.grid.submap import FREE, OCCUPIED, Bounds, Submap, fused
from voldor_ros.runtime.jit import inner_kernel

_MAX_POINTS = 150  # Of one scan.
_MIN_POINTS = 12  # On mapped ground, for a scan to tell anything.
_MAX_POINT_SIGMA = 2.0  # Cells. A stereo pair's far points are less sure, and are left out.
_FIELD_SIGMA = 1.0  # Cells, between an obstacle and the map's.
_IN_FREE_SPACE = 0.05  # The likelihood of an obstacle where the map is free, over that where it is occupied: people.
_IN_UNKNOWN_SPACE = 0.2  # The same where the map has seen nothing, behind its walls or its furniture.
# The same for unmapped ground in plain view. A wall goes on where the map has not looked: if that cost more, a scan of
# it would slide along the wall to the part that is mapped.
_ON_UNMAPPED_GROUND = 0.85
_BESIDE_OBSTACLE = 3.0  # Cells, within which the map would have seen the ground.
_SIGHT_LINES = 720
_THICKNESS = 1.5  # Cells behind an obstacle, at which the map should not be free: that is a wall's other side.
_POINTS_PER_THING = 8.0  # That count as one: about a person's width. One thing may well be missing from the map.
_INDEPENDENT_POINTS = 15.0  # At most. All points share the errors of the map.
_SEARCH_SIGMAS = 3.0  # Of the prior, to each side.
_LEAST_SIGMAS = (1.2, 1.2, math.radians(1.5))  # Cells and radians, added to the prior's: a wrong prior must give way.
_MAX_STEPS = (30, 30, 45)  # To each side: 1.5 m and 45 degrees.
_STEP = (1.0, 1.0, math.radians(1))  # Cells and radians, at most.
_COARSE_STEP = (4.0, 4.0, math.radians(3))
_MAX_COARSE_STEPS = (40, 40, 15)  # Beyond 8 m or 45 degrees, the images must find the pose first.
_COARSE_FIELD_SIGMA = 3.0  # Cells.
_COARSE_THINNING = 3  # One of so many points is scored then.
_COARSE_INFLATION = 4.0  # Of its result's covariance. Among so many poses, a wrong one may fit best by chance.
_MIN_STEPS = 6  # To each side.
_INFORMATIVE = 0.6  # Of the prior's variance. A direction in which the posterior has more is not measured.
_UNMEASURED = 1e4  # Times the prior's variance.
_FLOOR_SIGMAS = (0.05, 0.02, 0.02)  # Metres of height and radians of tilt, between the scan's floor and the map's.
_INLIER = 2.0  # Cells from an obstacle of the map.
_LEAST_INLIERS = 1 / 3  # Of all points. The fringe of a scan of unmapped ground fits somewhere by chance.
_SEEN_PAST = 5  # Cells that a free beam must go on past an obstacle of the map, to have seen through it.


class Fit(Enum):
    """How a scan fits the map."""

    AGREES = auto()
    UNCLEAR = auto()
    BLOCKED = auto()
    """It shows little but obstacles where the map is free. A person before the camera does that too."""
    CONTRADICTS = auto()
    """It also sees through the map's walls."""


class ScanMatch(NamedTuple):
    """The camera's pose as the scan measures it."""

    map_from_camera: np.ndarray
    covariance: np.ndarray
    """(6, 6) in the camera's frame: translation first."""
    fit: Fit


class _Field(NamedTuple):
    """Maps (H, W) of the ground around a pose."""

    local: Submap
    distances: np.ndarray
    """Cells to the nearest obstacle."""
    elsewhere: np.ndarray
    """The likelihood of an obstacle that the map does not hold."""
    log_likelihood_behind: np.ndarray
    """Of what lies just behind an obstacle."""

    def log_likelihood(self, sigma: float) -> np.ndarray:
        """Of an obstacle, whose distance from the map's has this deviation in cells."""
        return np.log(np.maximum(np.exp(-0.5 * (self.distances / sigma) ** 2), self.elsewhere)).astype(np.float32)


class _Window(NamedTuple):
    """The corrections that are scored: a lattice, in cells and radians."""

    middle: np.ndarray
    steps: np.ndarray
    counts: np.ndarray
    """To each side."""

    @classmethod
    def around(
        cls, mean: np.ndarray, covariance: np.ndarray, step: Sequence[float], max_steps: Sequence[int]
    ) -> "_Window | None":
        """None if it could not hold half of the deviations that it should."""
        reaches = _SEARCH_SIGMAS * np.sqrt(covariance.diagonal())
        if (reaches > _SEARCH_SIGMAS / 2 * np.multiply(max_steps, step)).any():
            return None
        counts = np.clip(np.ceil(reaches / step), _MIN_STEPS, max_steps).astype(int)
        return cls(mean, np.minimum(reaches / counts, step), counts)


class ScanMatcher:
    """For one loaded grid, of any size: only the submaps around the camera are used."""

    def __init__(self, submaps: Sequence[Submap], resolution: float) -> None:
        self._submaps = submaps
        self._resolution = resolution
        corners = np.array([each.corners(resolution) for each in submaps])
        self._middles = corners.mean(axis=1)
        self._radii = np.linalg.norm(corners[:, 0] - self._middles, axis=1)

    def match(self, scan: Observation, map_from_camera: np.ndarray, covariance: np.ndarray) -> ScanMatch | None:
        """From a prior, whose covariance (6, 6) is in the camera's frame. None if that stays too wide."""
        resolution = self._resolution
        map_from_floor = map_from_camera @ scan.camera_from_floor
        distances = np.linalg.norm(self._middles - map_from_floor[:3, 3], axis=1)
        map_from_level = self._submaps[int(distances.argmin())].pose
        level_from_floor = flat(invert(map_from_level) @ map_from_floor)
        to_floor = adjoint(invert(scan.camera_from_floor))
        to_cells = np.diag([1 / resolution, 1 / resolution, 1.0]) @ level_from_floor[:3, :3]
        prior = to_cells @ (to_floor @ covariance @ to_floor.T)[PLANAR_BLOCK] @ to_cells.T
        prior += np.diag(np.square(_LEAST_SIGMAS))
        window = _Window.around(np.zeros(3), prior, _STEP, _MAX_STEPS)
        coarse = None if window else _Window.around(np.zeros(3), prior, _COARSE_STEP, _MAX_COARSE_STEPS)
        if not (window or coarse):
            return None

        points = _points_of(scan, resolution) @ level_from_floor[:2, :2].T
        reach = (RANGE_CELLS + _MAX_STEPS[0] + bool(coarse) * _MAX_COARSE_STEPS[0] * _COARSE_STEP[0]) * resolution
        near = [self._submaps[index] for index in np.flatnonzero(distances < reach + self._radii).tolist()]
        position = level_from_floor[:2, 3]
        bounds = Bounds.around(np.array([position - reach, position + reach]), resolution)
        origin = position / resolution - bounds.low - 0.5  # Whole numbers are the cells' middles.
        field = _field_of(fused([each.moved(invert(map_from_level)) for each in near], resolution, bounds), origin)
        window = _narrowed(field, points, origin, prior, coarse) if coarse else window
        if window is None:
            return None
        behind = points * (1 + _THICKNESS / np.linalg.norm(points, axis=1, keepdims=True))
        terms = [(field.log_likelihood(_FIELD_SIGMA), points), (field.log_likelihood_behind, behind)]
        mean, posterior = _posterior(terms, _weight_of(points), origin, prior, window)
        fit = _fit(field, scan, points, origin + mean[:2], mean[2], level_from_floor)
        if coarse and fit is not Fit.AGREES:
            return None

        offset, planar = _without_prior(mean, posterior, prior)
        planar *= _COARSE_INFLATION if coarse else 1.0
        from_cells = np.linalg.inv(to_cells)
        level_from_found = level_from_floor @ planar_pose(*(from_cells @ offset))
        measured = with_planar(from_cells @ planar @ from_cells.T, _FLOOR_SIGMAS)
        to_camera = adjoint(scan.camera_from_floor)
        found = map_from_level @ level_from_found @ invert(scan.camera_from_floor)
        return ScanMatch(found, to_camera @ measured @ to_camera.T, fit)


def _points_of(scan: Observation, resolution: float) -> np.ndarray:
    """(N, 2) in cells, about one for each cell that holds an obstacle."""
    positions = scan.obstacles.positions[scan.obstacles.sigmas < _MAX_POINT_SIGMA * resolution] / resolution
    positions = positions[np.unique(np.floor(positions), axis=0, return_index=True)[1]]
    return positions[:: len(positions) // _MAX_POINTS + 1]


def _field_of(local: Submap, origin: np.ndarray) -> _Field:
    """For a camera about there (2,)."""
    distances = cv2.distanceTransform((local.log_odds < OCCUPIED).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5)
    distances = np.minimum(distances, RANGE_CELLS)
    behind = np.log(np.where(local.log_odds <= FREE, _IN_UNKNOWN_SPACE, 1.0)).astype(np.float32)
    is_in_view = (distances > _BESIDE_OBSTACLE) & ~_shadow_of(distances <= 1, origin)
    unknown = np.where(is_in_view, _ON_UNMAPPED_GROUND, _IN_UNKNOWN_SPACE)
    return _Field(local, distances, np.where(local.log_odds <= FREE, _IN_FREE_SPACE, unknown), behind)


def _shadow_of(is_obstacle: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """(H, W) the cells that these hide from a position (2,)."""
    size, centre = size_of(is_obstacle), tuple(origin.tolist())
    radius = math.ceil(math.hypot(*size) / 2)
    flags = cv2.INTER_NEAREST | cv2.WARP_FILL_OUTLIERS
    lines = cv2.warpPolar(is_obstacle.view(np.uint8), (radius, _SIGHT_LINES), centre, radius, flags)
    hidden = np.maximum.accumulate(lines, axis=1)
    return cv2.warpPolar(hidden, size, centre, radius, flags | cv2.WARP_INVERSE_MAP) > 0


def _weight_of(points: np.ndarray) -> float:
    """The factor on each one's log-likelihood."""
    return min(1 / _POINTS_PER_THING, _INDEPENDENT_POINTS / max(1, len(points)))


def _narrowed(
    field: _Field, points: np.ndarray, origin: np.ndarray, prior: np.ndarray, coarse: _Window
) -> _Window | None:
    """The fine window that a search in a blurred field leaves; None if several places fit."""
    terms = [(field.log_likelihood(_COARSE_FIELD_SIGMA), points[::_COARSE_THINNING])]
    mean, covariance = _posterior(terms, _COARSE_THINNING * _weight_of(points), origin, prior, coarse)
    return _Window.around(mean, covariance, _STEP, _MAX_STEPS)


def _posterior(
    terms: Sequence[tuple[np.ndarray, np.ndarray]],
    weight: float,
    origin: np.ndarray,
    prior: np.ndarray,
    window: _Window,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (3,) and the covariance of the correction. Each term is a field of log-likelihoods, and its points."""
    xs, ys, yaws = (middle + step * np.arange(-count, count + 1) for middle, step, count in zip(*window, strict=True))
    scores = np.zeros((len(xs), len(ys), len(yaws)))
    for values, at in terms:
        _score(values, np.ascontiguousarray(at), xs + origin[0], ys + origin[1], yaws, scores)
    poses = np.stack(np.meshgrid(xs, ys, yaws, indexing="ij"), axis=-1).reshape(-1, 3)
    logs = scores.ravel() * weight
    logs -= 0.5 * ((poses @ np.linalg.inv(prior)) * poses).sum(axis=1)
    weights = np.exp(logs - logs.max())
    mean = np.average(poses, axis=0, weights=weights)
    return mean, np.cov(poses.T, aweights=weights, ddof=0) + np.diag(window.steps**2 / 6)


@inner_kernel
def _score(
    field: np.ndarray, points: np.ndarray, xs: np.ndarray, ys: np.ndarray, yaws: np.ndarray, scores: np.ndarray
) -> None:
    """scores[i, j, k] += Σ field (H, W), read bilinearly at R(yaws[k]) p + (xs[i], ys[j]), over the points p (N, 2)."""
    height, width = field.shape
    for k in range(len(yaws)):
        cosine, sine = math.cos(yaws[k]), math.sin(yaws[k])
        for n in range(len(points)):
            for j in range(len(ys)):
                y = min(max(sine * points[n, 0] + cosine * points[n, 1] + ys[j], 0.0), height - 1.001)
                row = int(y)
                for i in range(len(xs)):
                    x = min(max(cosine * points[n, 0] - sine * points[n, 1] + xs[i], 0.0), width - 1.001)
                    column = int(x)
                    upper = field[row, column] + (x - column) * (field[row, column + 1] - field[row, column])
                    lower = field[row + 1, column] + (x - column) * (
                        field[row + 1, column + 1] - field[row + 1, column]
                    )
                    scores[i, j, k] += upper + (y - row) * (lower - upper)


def _without_prior(mean: np.ndarray, posterior: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The measurement (3,) and its covariance that turn a prior of zero mean into this posterior."""
    root = np.linalg.cholesky(prior)
    whitening = np.linalg.inv(root)
    fractions, directions = np.linalg.eigh(whitening @ posterior @ whitening.T)
    is_measured = fractions < _INFORMATIVE
    gains = np.where(is_measured, 1 / (1 - np.minimum(fractions, _INFORMATIVE)), 0.0)
    variances = np.where(is_measured, fractions * gains, _UNMEASURED)
    axes = root @ directions
    return axes @ (gains * (directions.T @ whitening @ mean)), (axes * variances) @ axes.T


def _fit(
    field: _Field, scan: Observation, points: np.ndarray, origin: np.ndarray, yaw: float, level_from_floor: np.ndarray
) -> Fit:
    """By majorities: of the obstacles on mapped ground, and of the free beams."""
    turn = planar_pose(0.0, 0.0, yaw)[:2, :2]
    cells = points @ turn.T + origin
    is_inlier = nearest(field.distances, cells) <= _INLIER
    mapped = np.count_nonzero(is_inlier | (nearest(field.local.log_odds, cells) <= FREE))

    lengths = np.minimum(scan.clear_ranges, scan.max_range) / scan.max_range * RANGE_CELLS - _SEEN_PAST
    beams = np.flatnonzero(lengths > 0)
    directions = DIRECTIONS[beams] @ (turn @ level_from_floor[:2, :2]).T
    steps = np.arange(RANGE_CELLS)
    is_crossed = nearest(field.local.log_odds, origin + directions[:, None] * steps[:, None]) >= OCCUPIED
    seen_through = np.count_nonzero((is_crossed & (steps < lengths[beams, None])).any(axis=1))

    has_most_inliers = 2 * np.count_nonzero(is_inlier) > mapped >= _MIN_POINTS
    if 2 * seen_through > len(beams) >= _MIN_POINTS:
        return Fit.UNCLEAR if has_most_inliers else Fit.CONTRADICTS
    if has_most_inliers:
        return Fit.AGREES if np.mean(is_inlier) > _LEAST_INLIERS else Fit.UNCLEAR
    return Fit.BLOCKED if mapped >= _MIN_POINTS else Fit.UNCLEAR
