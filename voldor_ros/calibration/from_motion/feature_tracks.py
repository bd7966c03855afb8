"""Corners, tracked through a recording by Lucas-Kanade. Only the frames between which they have moved are kept."""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.flow.polish import level_exposure
from voldor_ros.tracking.corners import cell_size

_CORNERS = 700  # That are tracked at a time.
_QUALITY = 0.005  # Of the best corner's score. Indoors, one lamp outshines all else.
_SEARCH = {"winSize": (21, 21), "maxLevel": 4}  # For Lucas-Kanade, which then reaches over a hundred pixels.
_POLISH = {"winSize": (11, 11), "maxLevel": 0, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}  # A small patch shears less.
_MAX_ROUND_TRIP = 0.5  # Pixels. A true match leads back to its corner.
_MARGIN = 5  # Pixels from the image's edge, which the small patch must not cross.
_MIN_MOVE = 0.015  # Of the image's diagonal, in the median. A frame that has moved less adds only noise.
_MIN_TRACKED = 0.6  # Of the last view's corners. With fewer left, a frame is kept before the rest go too.
_MAX_VIEWS = 400  # Bounds the time and the memory.


class TrackedView(NamedTuple):
    """One kept frame, with its corners."""

    gray: np.ndarray
    ids: np.ndarray
    """(N,) each corner's number, which it keeps from frame to frame."""
    pixels: np.ndarray
    """(N, 2)."""
    velocities: np.ndarray
    """(N, 2) pixels from one frame of the input to the next, around this one; NaN if unknown."""


def track_corners(images: Iterable[np.ndarray], usable: np.ndarray | None = None) -> list[TrackedView]:
    """Track corners through gray images of one size. `usable` is not zero where corners may lie."""
    tracked_views: list[TrackedView] = []
    last_image = None
    before = np.zeros((0, 2))  # Where the last view's corners were in the last frame; NaN for those not found.
    count = 0
    for gray in images:
        image = level_exposure(gray)
        ids, pixels, velocities = np.zeros(0, int), np.zeros((0, 2), np.float32), np.zeros((0, 2))
        if last_image is not None and len(tracked_views[-1].ids):
            last = tracked_views[-1]
            is_found, found = _tracked(last_image, image, last.pixels)
            steps = np.where(is_found[:, None], found, np.nan) - before
            if before is last.pixels:  # The frame just after it.
                tracked_views[-1] = last._replace(velocities=_mean_of_known(last.velocities, steps))
            before = np.where(is_found[:, None], found, np.nan)
            ids, pixels, velocities = last.ids[is_found], found[is_found], steps[is_found]
            moves = np.linalg.norm(pixels - last.pixels[is_found], axis=1)
            if is_found.mean() > _MIN_TRACKED and np.median(moves) < _MIN_MOVE * np.hypot(*gray.shape):
                continue
        fresh = _new_corners(gray, pixels, usable)
        ids = np.append(ids, count + np.arange(len(fresh)))
        tracked_views.append(
            TrackedView(gray, ids, np.vstack([pixels, fresh]), np.vstack([velocities, fresh * np.nan]))
        )
        count += len(fresh)
        last_image = image
        before = tracked_views[-1].pixels
        if len(tracked_views) == _MAX_VIEWS:
            break
    return tracked_views


def _mean_of_known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(first), second, np.where(np.isnan(second), first, (first + second) / 2))


def _tracked(first: np.ndarray, second: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which pixels (N, 2) are found again, and where."""
    rough, is_found, _ = cv2.calcOpticalFlowPyrLK(first, second, pixels, None, **_SEARCH)
    found, is_polished, _ = cv2.calcOpticalFlowPyrLK(first, second, pixels, rough.copy(), **_POLISH)
    returned, is_back, _ = cv2.calcOpticalFlowPyrLK(second, first, found, pixels.copy(), **_POLISH)
    is_sound = (is_found & is_polished & is_back).ravel().astype(bool)
    is_sound &= np.linalg.norm(returned - pixels, axis=1) < _MAX_ROUND_TRIP
    is_sound &= np.linalg.norm(found - rough, axis=1) < 3 * _MAX_ROUND_TRIP
    is_inside = (found >= _MARGIN) & (found < np.subtract(second.shape[::-1], _MARGIN))
    return is_sound & is_inside.all(axis=1), found


def _new_corners(gray: np.ndarray, taken: np.ndarray, usable: np.ndarray | None) -> np.ndarray:
    spacing = cell_size(gray.shape, _CORNERS) // 2
    free = np.full(gray.shape, 255, np.uint8) if usable is None else usable.astype(np.uint8)
    for x, y in taken.round().astype(int).tolist():
        cv2.circle(free, (x, y), spacing, 0, cv2.FILLED)
    wanted = _CORNERS - len(taken)
    corners = cv2.goodFeaturesToTrack(gray, wanted, _QUALITY, spacing, mask=free) if wanted > 0 else None
    return np.zeros((0, 2), np.float32) if corners is None else np.reshape(corners, (-1, 2))
