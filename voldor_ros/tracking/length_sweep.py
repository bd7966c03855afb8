"""How far a camera has travelled between two images, if its rotation, its direction and the scene's shape are known.

Every length is tried. Only what has contrast along the epipolar lines counts, such as the end of a lane mark, and only
if one length fits it clearly better than any other.
"""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.sampling import thinned
from voldor_ros.tracking.epipolar_gradient import epipolar_gradient

_LENGTHS = np.geomspace(0.01, 10.0, 170)  # In the unit of the depths that are given: steps of 4 %.
_PIXELS = 3000  # At most, which bounds the cost.
_MIN_PIXELS = 200  # Fewer fit some length by chance.
_PATCH = (5, 5)  # Working pixels over which the two slopes are compared where they stand.
_UNMOVED = 0.03  # The fraction of their energy under which they are the same there: the outline of a deck, or dirt.
_MIN_IN_VIEW = 0.3  # The fraction of the pixels that the older image must show.
_PEAK_WIDTH = 7  # Steps to each side that belong to the best length's own peak.
_MIN_CLARITY = 0.15  # The fraction of the next best length's mismatch that the best must save.


class SweptLength(NamedTuple):
    """The length that fits."""

    length: float
    clarity: float
    """From 0, if another length fits as well, to 1."""
    breadth: float
    """About the fraction of the pixels that carry the evidence."""


class LengthSweep:
    """For two gray images at working size. Only the direction of the motion's translation counts."""

    def __init__(
        self, camera: Camera, new: np.ndarray, old: np.ndarray, old_from_new: np.ndarray, usable: np.ndarray
    ) -> None:
        self._camera = camera
        self._rotation = old_from_new[:3, :3]
        self._direction = old_from_new[:3, 3] / (np.linalg.norm(old_from_new[:3, 3]) + 1e-20)
        self._new_slope = epipolar_gradient(camera, new, self._rotation.T @ self._direction)
        self._old_slope = epipolar_gradient(camera, old, self._direction)
        change = cv2.blur((self._new_slope - self._old_slope) ** 2, _PATCH)
        self._usable = usable & (change > _UNMOVED * cv2.blur(self._new_slope**2 + self._old_slope**2, _PATCH))

    def sweep(self, inverse_depth: np.ndarray) -> SweptLength | None:
        """From the new image's inverse depth (H, W), NaN where it is not to count. None without clear evidence."""
        chosen = thinned(np.isfinite(inverse_depth) & self._usable, _PIXELS)
        if np.count_nonzero(chosen) < _MIN_PIXELS:
            return None
        new = self._new_slope[chosen]
        mismatch = self._mismatches(self._camera.grid[chosen], inverse_depth[chosen], new)
        best = int(mismatch.argmin()) if len(mismatch) else 0
        if not _PEAK_WIDTH <= best < len(mismatch) - 1:
            return None

        next_best = mismatch[np.abs(np.arange(len(mismatch)) - best) >= _PEAK_WIDTH].min()
        unmoved = self._old_slope[chosen]  # What is fixed to the camera may fit some length by chance.
        at_rest = 1.0 - unmoved @ new / np.sqrt((unmoved @ unmoved) * (new @ new) + 1.0)
        before, least, after = mismatch[best - 1 : best + 2]
        clarity = float(1.0 - least / (min(next_best, at_rest) + 1e-6))
        breadth = float(np.mean(new**2) ** 2 / (np.mean(new**4) + 1e-12))
        if not clarity > _MIN_CLARITY:
            return None
        vertex = best + 0.5 * (before - after) / (before - 2.0 * least + after + 1e-9)
        return SweptLength(float(np.interp(vertex, np.arange(len(_LENGTHS)), _LENGTHS)), clarity, breadth)

    def _mismatches(self, pixels: np.ndarray, inverse_depth: np.ndarray, new: np.ndarray) -> np.ndarray:
        """One minus the slopes' correlation at each length, as far as enough of the pixels (N, 2) stay in view."""
        camera = self._camera
        nearness = np.outer(_LENGTHS.astype(np.float32), inverse_depth.astype(np.float32))
        rotated = (camera.rays(pixels) @ (camera.matrix @ self._rotation).T).astype(np.float32)
        shift = (camera.matrix @ self._direction).astype(np.float32)
        depth = np.maximum(rotated[:, 2] + nearness * shift[2], np.float32(0.01))
        x = (rotated[:, 0] + nearness * shift[0]) / depth
        y = (rotated[:, 1] + nearness * shift[1]) / depth
        in_view = cv2.remap(self._usable.astype(np.float32), x, y, cv2.INTER_NEAREST)
        old = cv2.remap(self._old_slope, x, y, cv2.INTER_LINEAR) * in_view
        correlation = old @ new / np.sqrt(np.einsum("ij,ij->i", old, old) * (in_view @ new**2) + 1.0)
        return 1.0 - correlation[np.logical_and.accumulate(in_view.mean(axis=1) > _MIN_IN_VIEW)]
