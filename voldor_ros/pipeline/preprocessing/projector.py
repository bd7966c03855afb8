"""The dots that a depth camera's projector casts into its own infrared image. They move with the camera."""

import cv2
import numpy as np

_DOT = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))  # Pixels of the view: wider than any dot.
_AROUND = np.array([(4, 0), (3, 3), (0, 4), (-3, 3), (-4, 0), (-3, -3), (0, -4), (3, -3)])  # Pixels, just outside one.
_MIN_CONTRAST = 8  # Gray levels by which a dot outshines all that lies around it.
_MIN_DENSITY = 1.5e-3  # Dots per pixel. Projectors cast thousands.
_GRID = 6  # Cells along each side of the image.
_MIN_SPREAD = 0.7  # The fraction of them that must hold a third of their share of the dots. Foliage is patchier.
_MIN_IMBALANCE = 2.5  # The bright dots' contrast over the dark ones'. Gravel has as much of both.
_MIN_STAYING = 0.4  # The fraction of the dots within a pixel of where they were. They shift a little with the depth.
_PERIOD = 15  # Frames between two looks at an image without dots. It is odd, for some emitters flash on every second.


class Projector:
    """Finds out whether the images are dotted."""

    def __init__(self) -> None:
        self.is_on = False
        self._frames = 0
        self._frames_without = 0
        """In a row."""
        self._were_dots: np.ndarray | None = None
        """(H, W) where the dots were last seen, widened by a pixel."""
        self._are_painted = False
        """Whether they have moved with the scene, and so belong to it."""

    def update(self, gray: np.ndarray) -> None:
        """Take in a rectified image. Dots count once they have stayed in place; in the very first image, at once."""
        is_first = self._frames == 0
        is_due = self._frames % _PERIOD == 0 or (self._were_dots is not None and not self._are_painted)
        self._frames += 1
        if not is_due:
            return
        dots = _pattern(gray)
        if dots is None:
            self._frames_without += 1
            if self._frames_without > 1:
                self.is_on = False
                self._were_dots = None
                self._are_painted = False
            return
        self._frames_without = 0
        x, y = dots.T
        if self._were_dots is None:
            self.is_on = is_first
        else:
            self._are_painted |= bool(self._were_dots[y, x].mean() < _MIN_STAYING)
            self.is_on = not self._are_painted
        marks = np.zeros_like(gray)
        marks[y, x] = 1
        self._were_dots = cv2.dilate(marks, np.ones((3, 3), np.uint8))


def without_dots(gray: np.ndarray) -> np.ndarray:
    """The image without anything that is bright and small."""
    return cv2.morphologyEx(cv2.GaussianBlur(gray, (3, 3), 0), cv2.MORPH_OPEN, _DOT)


def _pattern(gray: np.ndarray) -> np.ndarray | None:
    """The pixels (N, 2) of bright dots, if they cover the image as a projector's do."""
    dots, contrast = _dots(gray)
    if len(dots) < _MIN_DENSITY * gray.size:
        return None
    counts, _, _ = np.histogram2d(dots[:, 1], dots[:, 0], bins=_GRID, range=[(0, side) for side in gray.shape])
    is_spread = np.mean(counts > counts.mean() / 3) > _MIN_SPREAD
    return dots if is_spread and contrast > _MIN_IMBALANCE * _dots(255 - gray)[1] else None


def _dots(gray: np.ndarray) -> tuple[np.ndarray, float]:
    """The pixels (N, 2) that are brighter than all around them, and the sum of the squares of that contrast."""
    ring = np.zeros((9, 9), np.uint8)
    ring[_AROUND[:, 1] + 4, _AROUND[:, 0] + 4] = 1
    contrast = cv2.subtract(gray, cv2.dilate(gray, ring))
    is_dot = (contrast >= _MIN_CONTRAST) & (gray >= cv2.dilate(gray, np.ones((3, 3), np.uint8)))
    return np.argwhere(is_dot)[:, ::-1], float((contrast[is_dot].astype(float) ** 2).sum())
