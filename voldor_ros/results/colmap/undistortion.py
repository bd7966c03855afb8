"""Keyframes as a perfect pinhole camera would have taken them: without the lens's distortion or a rolling shutter's."""

import math

import cv2
import numpy as np

from voldor_ros.geometry.camera import MIN_SIDE, Camera
from voldor_ros.geometry.distortion import raw_pixels
from voldor_ros.geometry.intrinsics import Intrinsics, at_middle_row, row_fractions
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.geometry.wide_view import depth_of, lifted

_CELL = 8  # Pixels between the places at which the mapping is computed. In between it is linear to 0.02 pixel.
_ITERATIONS = 3  # For the row on which a ray falls, which decides when it was read.


class Undistortion:
    """For one camera with these errors of its calibration.

    A rolling shutter's travel is undone for a scene at one depth, so an image has a `twist` (6,) and a `depth`.
    """

    def __init__(self, rectifier: Rectifier, intrinsics: Intrinsics) -> None:
        self._rectifier = rectifier
        self._view = rectifier.tracker_view
        self._intrinsics = intrinsics
        full = rectifier.view.resized(*rectifier.left.camera.size)
        width, height = (
            max(MIN_SIDE, round(2 * min(centre + 0.5, side - centre - 0.5)))
            for centre, side in ((full.cx, full.width), (full.cy, full.height))
        )
        zoom = 1.0 / (1.0 - intrinsics.focal)
        self.camera = Camera(width, height, zoom * full.fx, zoom * full.fy, (width - 1) / 2, (height - 1) / 2)
        """It has the raw image's resolution. It is cropped around its principal point, which many tools assume."""

    def pixels(self, rays: np.ndarray, twist: np.ndarray, depth: float) -> np.ndarray:
        """(N, 2) in the undistorted image, for x and y (N, 2 or more) on the tracker's image plane."""
        view = self._view
        rows = row_fractions(view, view.project(lifted(rays, view.curvature)))
        straight = lifted(self._intrinsics.straightened(rays), view.curvature)
        return self.camera.project(self._moved(straight, rows, twist, depth))

    def image(self, raw: np.ndarray, twist: np.ndarray, depth: float) -> np.ndarray:
        """The undistorted one."""
        view, (width, height) = self._view, self.camera.size
        columns, rows = (_CELL * (np.arange(-1, math.ceil(side / _CELL) + 1) + 0.5) - 0.5 for side in (width, height))
        wanted = self.camera.rays(np.dstack(np.meshgrid(columns, rows)).reshape(-1, 2))
        wanted /= depth_of(wanted, view.curvature)[:, None]
        fractions = np.zeros(len(wanted))
        for _ in range(_ITERATIONS):
            points = self._moved(wanted, -fractions, twist, depth)
            rays = lifted(
                self._intrinsics.distorted(points / depth_of(points, view.curvature)[:, None]), view.curvature
            )
            fractions = np.nan_to_num(row_fractions(view, view.project(rays)))
        coarse = raw_pixels(self._rectifier.left.camera, rays @ self._rectifier.view_from_camera[:3, :3])
        fine = cv2.resize(coarse.reshape(len(rows), len(columns), 2).astype(np.float32), None, fx=_CELL, fy=_CELL)
        mapping = fine[_CELL : _CELL + height, _CELL : _CELL + width]
        return cv2.remap(raw, mapping, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)

    def _moved(self, rays: np.ndarray, rows: np.ndarray, twist: np.ndarray, depth: float) -> np.ndarray:
        points = np.column_stack([rays, np.full(len(rays), 1.0 / depth)])
        return at_middle_row(points, rows, self._intrinsics.readout * twist[None])[:, :3]
