"""What is remembered of a view, and the geometric check that two views show the same place."""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.estimate import RIGID, Unrefined
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.lie import invert, rigid, transform
from voldor_ros.geometry.sampling import nearest
from voldor_ros.mapping.vocabulary import FEATURES

_RATIO = 0.8  # Of the second best match's distance, which the best must stay under to be unique.
_MAX_BITS = 64  # Of a descriptor's 256. Unrelated ones differ in about half.
_MAX_ERROR = 3.0  # Pixels. ORB finds a feature on a coarse level no better.
_MIN_INLIERS = 25  # Matches. Fewer can agree between different places by chance.
_MIN_INLIER_SHARE = 0.4  # Of the matches. On repeated texture many match, but few agree.
_MIN_FOR_SCALE = 10  # Inliers with a depth in both views, for a median of their ratios.


class Features(NamedTuple):
    """One view's ORB features, without those on what moves."""

    descriptors: np.ndarray
    rays: np.ndarray
    """(N, 2) x/z and y/z."""
    depth: np.ndarray
    """(N,) NaN where unknown."""


class Overlap(NamedTuple):
    """How a new view lies in an old one."""

    old_from_new: np.ndarray
    """Rigid, in the old view's units."""
    scale: float | None
    """The old view's units in one of the new view's, if that has depth."""


def describe(gray: np.ndarray, camera: Camera, usable: np.ndarray, dense: Unrefined | None) -> Features:
    """The features of a rectified image, with depth if it is a keyframe's."""
    mask = usable.astype(np.uint8)
    if dense is not None:
        is_rigid = (dense.rigidness >= RIGID).astype(np.uint8)
        mask &= cv2.resize(is_rigid, camera.size, interpolation=cv2.INTER_NEAREST)
    orb = cv2.ORB_create(FEATURES, scaleFactor=1.3, nlevels=4, edgeThreshold=19, fastThreshold=12)
    found, descriptors = orb.detectAndCompute(gray, 255 * mask)
    pixels = np.array([each.pt for each in found]).reshape(-1, 2)
    depth = np.full(len(pixels), np.nan, np.float32)
    if dense is not None:
        depth = nearest(dense.depth, camera.pixels_in(dense.camera, pixels))
    descriptors = np.zeros((0, 32), np.uint8) if descriptors is None else descriptors
    return Features(descriptors, camera.rays(pixels)[:, :2].astype(np.float32), depth)


def overlap(old: Features, new: Features, focal: float) -> Overlap | None:
    """By PnP on the old view's depth; None unless many matches agree."""
    known = np.flatnonzero(np.isfinite(old.depth))
    if min(len(known), len(new.depth)) < _MIN_INLIERS:
        return None
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(old.descriptors[known], new.descriptors, k=2)
    matches = {
        best.trainIdx: known[best.queryIdx]
        for best, second in pairs
        if best.distance < min(_MAX_BITS, _RATIO * second.distance)
    }
    if len(matches) < _MIN_INLIERS:
        return None
    here = np.array(list(matches))
    there = np.array(list(matches.values()))
    points = np.column_stack([old.rays[there], np.ones(len(there))]) * old.depth[there, None]
    rays = new.rays[here].astype(float)
    is_found, turn, shift, inliers = cv2.solvePnPRansac(
        points,
        rays,
        cameraMatrix=np.eye(3),
        distCoeffs=None,
        iterationsCount=200,
        reprojectionError=_MAX_ERROR / focal,
        flags=cv2.SOLVEPNP_AP3P,
    )
    if not is_found or len(inliers) < max(_MIN_INLIERS, _MIN_INLIER_SHARE * len(matches)):
        return None
    inliers = inliers.ravel()
    turn, shift = cv2.solvePnPRefineLM(
        points[inliers], rays[inliers], cameraMatrix=np.eye(3), distCoeffs=None, rvec=turn, tvec=shift
    )
    new_from_old = rigid(cv2.Rodrigues(turn)[0], shift)
    ratios = transform(new_from_old, points[inliers])[:, 2] / new.depth[here[inliers]]
    ratios = ratios[ratios > 0]
    return Overlap(invert(new_from_old), float(np.median(ratios)) if len(ratios) >= _MIN_FOR_SCALE else None)
