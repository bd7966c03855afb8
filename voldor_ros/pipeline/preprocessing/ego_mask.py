"""The ego mask: what is fixed to the camera, such as a deck, a bonnet or an overlay, stays while the rest moves."""

import math

import cv2
import numpy as np

from voldor_ros.sensors.depth.sensor import DepthSensor

_PERIOD = 0.06  # Seconds between two looks, at least, once the camera has moved. A faster one shows nothing more.
_PATCH = (5, 5)  # Working pixels over which two images are compared.
_MIN_CONTRAST = 2.0  # Gray levels of standard deviation. A flatter patch holds only noise, and tells nothing.
_MIN_ROUNDNESS = 0.15  # Of a patch's gradients, the weaker direction over the stronger. Less is an edge.
_CORNER_FRACTION = 0.15  # Of a part's patches, that must be no edges.
_SAME = 0.9  # Correlation from which a patch has stayed.
_CHANGED = 0.5  # Correlation under which it shows something else.
_MOVED_FRACTION = 0.55  # Of the textured patches, that must change for the camera to have moved: most of them.
_ENOUGH = 30  # Moves that a patch must outlast. The horizon stays for a few.
_MOST = 60  # Moves that are counted. The surplus carries a patch through a shadow or a glare.
_RIM = 6  # Working pixels from the image's edge.
_RIM_WEIGHT = 5  # A move counts this many times for a part that reaches in from there, as a robot's own body does.
_LARGE_FRACTION = 0.1  # Of the textured patches. So much could capture the first pose, and is masked at once.
_GAPS = np.ones((25, 25), np.uint8)  # Working pixels. Blank parts as wide as this, between fixed ones, are fixed too.
_OUTLINE = np.ones((7, 7), np.uint8)  # Working pixels. Patches that lie as near together are one part.


class EgoMask:
    """Learns a mask from images at working size, and forgets each part of it as soon as that changes."""

    def __init__(self) -> None:
        self.mask: np.ndarray | None = None
        """(H, W) true where something is fixed; the same object until it changes. None if nothing is."""
        self._before: np.ndarray | None = None
        """Each pixel's detail as it was when it last changed."""
        self._stays: np.ndarray = np.zeros(0, np.uint8)
        """(H, W) how many moves each patch has outlasted."""
        self._core = np.zeros(0, np.uint8)
        """(H, W) 1 where that is enough."""
        self._has_seen_motion = False
        self._looked_at = -math.inf

    def update(
        self,
        gray: np.ndarray,
        stamp: float,
        is_standing: bool,
        sensor: DepthSensor | None,
        visible: np.ndarray | None = None,
    ) -> None:
        """Take in an image, or only its `visible` (H, W) part.

        While the odometry `is_standing`, what changes is something that passes by. But before the first motion that
        cannot be trusted: it may be looking at its own deck. A sensor then decides, for a deck lies before the scene.
        """
        if self._has_seen_motion and abs(stamp - self._looked_at) < _PERIOD:
            return
        self._looked_at = stamp
        now = gray - cv2.boxFilter(gray, cv2.CV_32F, _PATCH)
        if self._before is None:
            self._before = now
            self._stays = np.zeros(gray.shape, np.uint8)
            return
        before = self._before
        energy_now = cv2.blur(now * now, _PATCH)
        energy_before = cv2.blur(before * before, _PATCH)
        shared = cv2.blur(now * before, _PATCH)
        scale = cv2.sqrt(cv2.max(energy_now * energy_before, 0.0))
        is_textured = cv2.min(energy_now, energy_before) > _MIN_CONTRAST**2
        if visible is not None:
            is_textured &= visible
        has_stayed = is_textured & (shared > _SAME * scale)
        has_changed = is_textured & (shared < _CHANGED * scale)
        self._stays *= ~has_changed
        if self.mask is not None:
            is_textured &= ~self.mask
            if (self.mask & has_changed & (self._core > 0)).any():
                self._draw(has_changed)

        changed_count = np.count_nonzero(has_changed)
        if changed_count <= _MOVED_FRACTION * np.count_nonzero(is_textured & (has_changed | has_stayed)):
            return
        if changed_count < _LARGE_FRACTION * np.count_nonzero(is_textured):
            return
        if self._has_seen_motion and is_standing:
            return
        if not self._has_seen_motion and sensor and _is_nearer(sensor.dense.inverse_depth, has_changed, has_stayed):
            return
        outlines = cv2.dilate(has_stayed.view(np.uint8), _OUTLINE)
        rim = _rim_of(np.ones(gray.shape, bool) if visible is None else visible)
        self._count_move(gray, np.flatnonzero(has_stayed), outlines, rim, int(np.count_nonzero(is_textured)))
        self._draw(has_changed)
        self._before = cv2.copyTo(before, outlines, now)

    def _count_move(
        self, gray: np.ndarray, stayed: np.ndarray, outlines: np.ndarray, rim: np.ndarray, textured_count: int
    ) -> None:
        """For the patches with the flat indices `stayed`, which `outlines` (H, W) joins into parts.

        An edge along the motion stays too, as a lane's line does. So only parts that hold corners count.
        """
        count, labels = cv2.connectedComponents(outlines)
        parts = labels.take(stayed)
        areas = np.bincount(parts, minlength=count)
        corners = np.bincount(parts[_are_corners(gray, stayed)], minlength=count)
        contacts = np.bincount(parts[rim.take(stayed)], minlength=count) / _RIM
        reaches_in = contacts > np.sqrt(areas)
        weights = np.where(reaches_in, _RIM_WEIGHT, 1)
        if not self._has_seen_motion and areas[reaches_in].sum() > _LARGE_FRACTION * textured_count:
            weights[reaches_in] = _MOST
        weights[corners < _CORNER_FRACTION * areas] = 0
        raised = np.minimum(self._stays.take(stayed) + weights[parts], _MOST)
        self._stays -= self._stays > 0
        self._stays.put(stayed, raised)
        self._has_seen_motion = True

    def _draw(self, has_changed: np.ndarray) -> None:
        self._core = (self._stays >= _ENOUGH).view(np.uint8)
        if not self._core.any():
            self.mask = None
            return
        self.mask = (cv2.morphologyEx(self._core, cv2.MORPH_CLOSE, _GAPS) > 0) & ~has_changed


def _rim_of(visible: np.ndarray) -> np.ndarray:
    """(H, W) true near the edge of the image, or of a fisheye's circle."""
    square = np.ones((2 * _RIM + 1, 2 * _RIM + 1), np.uint8)
    return cv2.erode(visible.view(np.uint8), square, borderValue=0) == 0


def _are_corners(gray: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """For eigenvalues in the ratio r, the structure tensor's determinant is r / (1 + r)² of its squared trace."""
    dx = cv2.Sobel(gray, cv2.CV_32F, 1, 0)
    dy = cv2.Sobel(gray, cv2.CV_32F, 0, 1)
    xx, xy, yy = (cv2.blur(product, _PATCH).take(positions) for product in (dx * dx, dx * dy, dy * dy))
    return xx * yy - xy * xy > _MIN_ROUNDNESS / (1 + _MIN_ROUNDNESS) ** 2 * (xx + yy) ** 2


def _is_nearer(nearness: np.ndarray, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether one part lies before the other. A part with hardly any depth may be too near for the sensor."""
    is_known = np.isfinite(nearness)
    if not (one & is_known).any() or np.count_nonzero(other & is_known) <= np.count_nonzero(other) / 2:
        return False
    return bool(np.median(nearness[one & is_known]) > np.median(nearness[other & is_known]))
