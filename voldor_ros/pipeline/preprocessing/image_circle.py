"""A fisheye's image circle. The rim between it and the black corners would be tracked as an edge that never moves."""

import math

import cv2
import numpy as np

_WIDTH = 160  # Pixels at which the images are averaged.
_PERIOD = 0.5  # Seconds between two looks.
_MEMORY = 40  # Looks. Over so many, the scene averages out, and so does a flare in the corners.
_DARK = 0.3  # Of the image's upper quartile. Vignetting leaves more than this.
_BLACK = 32.0  # Gray levels. What is brighter is lit, even beside a far brighter sky.
_RIM = np.ones((3, 3), np.uint8)  # At that width, over which the image fades.
_CHANGE = 0.005  # Of the image. A smaller change of the circle is noise.


class ImageCircle:
    """The convex hull of what is lit on average, so that it may be off centre, oval, or cut by the image's sides."""

    def __init__(self) -> None:
        self.lit: np.ndarray | None = None
        """(H, W) over the raw image, at a smaller size; the same object until it changes. None if nothing is black."""
        self._mean: np.ndarray | float = 0.0
        self._looks = 0
        self._looked_at = -math.inf

    def update(self, raw: np.ndarray, stamp: float) -> None:
        """Take in a gray or BGR image. One that is black all over tells nothing."""
        if abs(stamp - self._looked_at) < _PERIOD:
            return
        height, width = raw.shape[:2]
        small = cv2.resize(raw, (_WIDTH, math.ceil(_WIDTH * height / width)), interpolation=cv2.INTER_AREA)
        small = np.atleast_3d(small).max(axis=2)
        if small.max() < _BLACK:
            return
        self._looked_at = stamp
        self._looks = min(self._looks + 1, _MEMORY)
        self._mean = mean = self._mean + (small - self._mean) / self._looks
        is_lit = mean > min(_DARK * np.quantile(mean, 0.75), _BLACK)
        hull = cv2.convexHull(cv2.findNonZero(is_lit.view(np.uint8)))
        lit = cv2.erode(cv2.fillConvexPoly(np.zeros(small.shape, np.uint8), hull, 1), _RIM) > 0
        if np.mean(lit != (True if self.lit is None else self.lit)) > _CHANGE:
            self.lit = lit
