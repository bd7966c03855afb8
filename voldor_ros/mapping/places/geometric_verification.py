"""Geometric verification: whether two views show the same place, and the pose between them."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.lie import invert, per_axis, rigid, so3_exp, transform
from voldor_ros.mapping.places.features import Features
from voldor_ros.mapping.places.hamming import NO_MATCH, matches, packed

_MAX_ERROR = 3.0  # Pixels. ORB finds a feature on a coarse level no better.
_GUESS_ERROR = 0.08  # Radians by which the odometry may misplace a point.
_SEARCH_RADII = (2 * _MAX_ERROR, _MAX_ERROR)  # Round where a pose expects each point, from the first pose to the last.
_MIN_UNIQUE = 18  # Matches that agree on one pose. Between different real places, under eight did.
_MIN_UNIQUE_FRACTION = 0.25  # Of the unique matches. On repeated texture many match, but few agree.
MIN_POINTS = 35  # That are then found where the pose expects them.
_CELL = 0.16  # Radians: the side of the cells in which the confirmed points' spread is counted.
_CELL_POINTS = 3  # Expected in a cell, for it to count.
_MIN_COVERAGE = 0.4  # Of those cells, with a confirmed point. One thing that looks the same makes no place.
_POINT_SIGMA = 4.0  # Pixels. Far over a corner's own error, since those of depth and lens do not average out.
# Of the position, in the points' depths. Far or clustered points leave a translation to pass for a rotation.
_MAX_SIGMA = 0.025
# Seconds that a rolling shutter may take. The rotation in that time passes for a motion between the views.
_READOUT = 0.04
_MIN_FOR_SCALE = 10  # Confirmed points with a depth in both views, for a median of their ratios.


class Overlap(NamedTuple):
    """How a new view lies in an old one."""

    old_from_new: np.ndarray
    """Rigid, in the old view's units."""
    covariance: np.ndarray
    """(6, 6) of that, in the new view's frame: translation first."""
    scale: float | None
    """The old view's units in one of the new view's, if that has depth."""


def overlap(old: Features, new: Features, focal: float, guess: np.ndarray | None = None) -> Overlap | None:
    """By PnP on the old view's depth; None unless many points all over the view agree on a well-fixed pose.

    A `guess` at old_from_new narrows each point's search, so that views from further apart still match.
    """
    known = np.isfinite(old.depth)
    if np.count_nonzero(known) < MIN_POINTS or len(new.rays) < MIN_POINTS:
        return None
    points = np.column_stack([old.rays, np.ones(len(known))])[known] * old.depth[known, None]
    descriptors = packed(old.descriptors[known]), packed(new.descriptors)
    rays = new.rays.astype(float)
    if guess is None:
        partners = matches(*descriptors, rays, np.zeros((len(points), 2)), np.inf, _MAX_ERROR / focal)
    else:
        partners = matches(
            *descriptors, rays, _projected(transform(invert(guess), points)), _GUESS_ERROR, _MAX_ERROR / focal
        )
    new_from_old = _consensus(points, rays, partners, focal)
    if new_from_old is None:
        return None
    for radius in _SEARCH_RADII:
        expected = _projected(transform(new_from_old, points))
        partners = matches(*descriptors, rays, expected, radius / focal, np.inf)
        confirmed = partners != NO_MATCH
        if np.count_nonzero(confirmed) < MIN_POINTS:
            return None
        new_from_old = _refined(new_from_old, points[partners[confirmed]], rays[confirmed])

    seen = transform(new_from_old, points[partners[confirmed]])
    depth = float(np.median(seen[:, 2]))
    covariance = (_POINT_SIGMA / focal) ** 2 * _unit_covariance(seen, depth)
    is_fixed = np.linalg.eigvalsh(covariance[:3, :3])[-1] < (_MAX_SIGMA * depth) ** 2
    if not is_fixed or _coverage(expected, partners[confirmed], rays) < _MIN_COVERAGE:
        return None
    covariance += np.diag(per_axis(depth, 1.0) * _READOUT * math.hypot(old.turn_rate, new.turn_rate)) ** 2
    ratios = seen[:, 2] / new.depth[confirmed]
    ratios = ratios[ratios > 0]
    scale = float(np.median(ratios)) if len(ratios) >= _MIN_FOR_SCALE else None
    return Overlap(invert(new_from_old), covariance, scale)


def _consensus(points: np.ndarray, rays: np.ndarray, partners: np.ndarray, focal: float) -> np.ndarray | None:
    """new_from_old by RANSAC."""
    rays = rays[partners != NO_MATCH]
    points = points[partners[partners != NO_MATCH]]
    if len(points) < _MIN_UNIQUE:
        return None
    is_found, rotation_vector, shift, inliers = cv2.solvePnPRansac(
        points,
        rays,
        cameraMatrix=np.eye(3),
        distCoeffs=None,
        iterationsCount=200,
        reprojectionError=_MAX_ERROR / focal,
        flags=cv2.SOLVEPNP_AP3P,
    )
    if not is_found or len(inliers) < max(_MIN_UNIQUE, _MIN_UNIQUE_FRACTION * len(points)):
        return None
    return _refined(rigid(so3_exp(rotation_vector.ravel()), shift), points[inliers.ravel()], rays[inliers.ravel()])


def _refined(new_from_old: np.ndarray, points: np.ndarray, rays: np.ndarray) -> np.ndarray:
    rotation_vector, shift = cv2.solvePnPRefineLM(
        transform(new_from_old, points), rays, np.eye(3), None, rvec=np.zeros((3, 1)), tvec=np.zeros((3, 1))
    )
    return rigid(so3_exp(rotation_vector.ravel()), shift) @ new_from_old


def _projected(points: np.ndarray) -> np.ndarray:
    """NaN behind the camera."""
    return points[:, :2] / np.where(points[:, 2:] > 0, points[:, 2:], np.nan)


def _unit_covariance(points: np.ndarray, depth: float) -> np.ndarray:
    """(JᵀJ)⁻¹ of the rays of points (N, 3) in the camera, by its motion. Their typical `depth` conditions it."""
    _, jacobian = cv2.projectPoints(points / depth, np.zeros(3), np.zeros(3), np.eye(3), None)
    by_motion = np.hstack([jacobian[:, 3:6], jacobian[:, :3]])
    units = per_axis(depth, 1.0)
    return np.linalg.inv(by_motion.T @ by_motion + 1e-9 * np.eye(6)) * np.outer(units, units)


def _coverage(expected: np.ndarray, confirmed: np.ndarray, rays: np.ndarray) -> float:
    """The fraction of the common view in which old points, `expected` at (M, 2), are among the `confirmed` ones."""
    edges = [np.arange(low, high + _CELL, _CELL) for low, high in zip(rays.min(axis=0), rays.max(axis=0), strict=True)]
    is_inside = ((expected >= rays.min(axis=0)) & (expected <= rays.max(axis=0))).all(axis=1)
    counts = np.histogramdd(expected[is_inside], edges)[0] >= _CELL_POINTS
    is_confirmed = np.histogramdd(expected[confirmed], edges)[0] > 0
    return float(is_confirmed[counts].mean()) if counts.any() else 0.0
