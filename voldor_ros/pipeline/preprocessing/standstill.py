"""Standstill detection: whether the scene still lies where it lay in a reference image, which spares tracking it."""

from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.pipeline.frame import Frame
from voldor_ros.tracking import patches
from voldor_ros.tracking.corners import cell_size, find_corners

_CELLS = 200  # Of the image, each with one corner at most.
_MIN_CORNERS = 15  # That are no edgelets. Motion along an edge would not show.
_MIN_FOUND = 0.8  # The fraction of the corners that must match. Else something has come into view.
_MAX_SHIFT = 0.03  # Pixels: less than the floor of a tracked step's deviation.
_LIFETIME = 1.0  # Seconds, after which a frame gets all of the usual work, and becomes the reference.
_SAME_POSE = np.eye(4)[None]


class _Reference(NamedTuple):
    frame: Frame
    corners: patches.Patches


class StandstillDetector:
    """Follows the images of one camera's tracker view.

    Each is compared with the reference, and not with the last, so that the slowest motion adds up until it shows.
    """

    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self._reference: _Reference | None = None

    def still_since(self, frame: Frame, is_standing: bool) -> int | None:
        """The number of the earlier frame whose view this one repeats, if there is one.

        It is sought only while the odometry `is_standing`, so that a moving camera pays nothing.
        """
        reference = self._reference
        if is_standing and reference and self._repeats(reference, frame):
            return reference.frame.number
        self._reference = _reference_at(frame) if is_standing else None
        return None

    def _repeats(self, reference: _Reference, frame: Frame) -> bool:
        if not 0 < frame.stamp - reference.frame.stamp < _LIFETIME:
            return False
        corners = reference.corners
        found = patches.match([reference.frame.pyramid], frame.pyramid, self._camera, _SAME_POSE, corners)
        is_found = found.status == patches.FOUND
        is_corner = is_found & ~found.is_edgelet
        if is_corner.sum() < _MIN_CORNERS or is_found.sum() < _MIN_FOUND * np.sum(found.status != patches.NOT_TRIED):
            return False
        pixels = corners.pixel[is_found]
        return _shift(pixels, found.pixel[is_found] - pixels, found.covariance[is_found]) < _MAX_SHIFT


def _reference_at(frame: Frame) -> _Reference:
    gray = frame.tracker_gray
    pixels = np.ascontiguousarray(find_corners(gray, frame.visible.for_tracker, cell_size(gray.shape, _CELLS)))
    zeros = np.zeros(len(pixels))
    at_infinity = patches.Patches(zeros.astype(np.int64), pixels, zeros, zeros, np.zeros_like(pixels))
    return _Reference(frame.without_sensor(), at_infinity)


def _shift(pixels: np.ndarray, flows: np.ndarray, covariances: np.ndarray) -> float:
    """The root mean square, over the four quadrants, of the mean of the flows (N, 2) there, by their information.

    A mean averages the noise away. One for the whole image would also average away a roll and a forward motion.
    """
    information = np.linalg.inv(covariances)
    quadrants = (pixels > np.median(pixels, axis=0)) @ (1, 2) == np.arange(4)[:, None]
    sums = (quadrants @ information.reshape(-1, 4)).reshape(4, 2, 2) + 1e-9 * np.eye(2)
    weighted = (quadrants @ (information @ flows[..., None])[..., 0])[..., None]
    explained = np.sum(weighted * np.linalg.solve(sums, weighted))
    return float(np.sqrt(2.0 * explained / np.trace(sums.sum(axis=0))))
