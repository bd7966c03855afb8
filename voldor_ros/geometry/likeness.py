"""How well a pose explains a whole new image, given an earlier one with its depth.

A wrong match on repeated texture satisfies the points that made it. It does not satisfy the rest of the image.
"""

import math

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.sampling import bilinear, detail, thinned

_SAMPLES = 10_000  # Pixels at most, which bounds the cost at any working size.
_MIN_SAMPLES = 200  # In view. Fewer may look alike by chance.
_GRID = 8  # Cells along each side, which are also compared one by one.
_MIN_CELL_SAMPLES = 25  # The same as above, for one cell.
_BLUR = 1.0  # Pixels. It forgives the small errors of a depth map.
_GAP_SAMPLES = 200  # Points that measure how far two poses lie apart.


class Reference:
    """A keyframe's pixels of sure depth. Nothing changes it, so the tracker's thread can be handed it."""

    def __init__(self, camera: Camera, gray: np.ndarray, depth: DepthMap, world_from_camera: np.ndarray) -> None:
        self._camera = camera
        self.position = world_from_camera[:3, 3].copy()
        rows, columns = np.nonzero(thinned(depth.sure(), _SAMPLES))
        points = camera.rays(camera.grid[rows, columns]) / depth.inverse_depth[rows, columns, None]
        self._points = transform(world_from_camera, points)
        self._cells = rows * _GRID // camera.height * _GRID + columns * _GRID // camera.width
        self._values = softened(gray)[rows, columns]

    def mismatch(self, image: np.ndarray, world_from_camera: np.ndarray) -> float:
        """One minus the correlation with a new, `softened` image at this pose: 0 for a perfect match, 1 for none.

        NaN if too little of the keyframe would be in view.
        """
        seen, old, new = self._compared(image, world_from_camera)
        if np.count_nonzero(seen) < _MIN_SAMPLES:
            return math.nan
        return 1.0 - float(old @ new / (np.linalg.norm(old) * np.linalg.norm(new) + 1e-9))

    def mismatches(self, image: np.ndarray, world_from_camera: np.ndarray) -> np.ndarray:
        """The same (G²,) for each cell of a grid over the keyframe."""
        seen, old, new = self._compared(image, world_from_camera)
        cells = self._cells[seen]
        count, shared, old_energy, new_energy = (
            np.bincount(cells, values, minlength=_GRID**2) for values in (None, old * new, old * old, new * new)
        )
        return np.where(count >= _MIN_CELL_SAMPLES, 1.0 - shared / np.sqrt(old_energy * new_energy + 1e-9), np.nan)

    def gap(self, one: np.ndarray, other: np.ndarray) -> float:
        """The pixels by which the scene lies apart under two poses: its upper quartile, for far things hardly do."""
        points = self._points[:: len(self._points) // _GAP_SAMPLES + 1]
        pixels = self._pixels(points, one)
        seen = self._camera.contains(pixels)
        if not seen.any():
            return float(self._camera.width)
        gaps = np.linalg.norm(pixels - self._pixels(points, other), axis=1)[seen]
        return float(np.quantile(np.nan_to_num(gaps, nan=self._camera.width), 0.75))

    def _compared(self, image: np.ndarray, world_from_camera: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which points are in view, and the old and the new image's values at those."""
        pixels = self._pixels(self._points, world_from_camera)
        seen = self._camera.contains(pixels)
        return seen, self._values[seen], bilinear(image, pixels[seen])

    def _pixels(self, points: np.ndarray, world_from_camera: np.ndarray) -> np.ndarray:
        return self._camera.project(transform(invert(world_from_camera), points))


def softened(gray: np.ndarray) -> np.ndarray:
    """A gray image as it is compared."""
    return cv2.GaussianBlur(detail(gray), (0, 0), _BLUR)
