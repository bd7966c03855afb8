"""The ground's plane from two images themselves: a sweep over its distance, then a refinement of its tilt too.

Dense flow invents a depth for smooth asphalt, so its plane is only a start. Planes are as in `ground.py`.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.sampling import LOCAL_MEAN, bilinear, detail, size_of, thinned
from voldor_ros.tracking.length_sweep import LengthSweep

_NEAR_GROUND = 0.12  # Tangent under the horizon. Further ground has bent away with the road.
_NEAREST_FRACTION = 0.45  # Of the nearest ground's tangent: the limit instead, if a bonnet hides the near ground.
_MIN_TANGENT = 0.04  # But no less than this. The horizon itself is uncertain by a tenth of it.
_PATH_WIDTH = 1.0  # Camera heights to each side. Beyond lie kerbs and verges.
_LANE_WIDTH = 2.2  # The same, if the path is too smooth: as far as the lane's marks.
_FEW_PIXELS = 1500  # Of ground, at working size. With fewer, the sweep runs at twice that size.
_MARKS_CLARITY = 0.3  # That a mark or two must reach. One may match the wrong mark, and no refinement checks it.
_MIN_BREADTH = 0.025  # The fraction of the path that must have texture. A lone speck there may match the wrong mark.
_SIGMA = 0.03  # Of the distance, as a fraction. It grows with the square of how far off the nearest ground is.
_MIN_SHOWN = 0.01  # The fraction of the image that a ground must fill to count as in view.

_ALIGNED_PIXELS = 5000  # At most, which bounds the cost.
_BLURS = (2.0, 1.0)  # Pixels, from coarse to fine: the first reaches further.
_TILT_SIGMA = 0.05  # Radians by which the plane may tilt from its start, where one mark cannot tell the tilt.
_SHARED_ERRORS = 25.0  # Neighbouring pixels that count as one measurement.
_MAX_CLIMB = 0.12  # Radians. A camera at a fixed height travels along the ground; a plane further off is none.
_MAX_TILT = 0.25  # Radians from where it began, for the refined plane.
_MAX_REFINEMENT = 0.25  # Of the ground's depth. An alignment that moves it more has run away.


class GrayImage(NamedTuple):
    """One gray image, at the view's size and at working size."""

    gray: np.ndarray
    small: np.ndarray

    def at(self, camera: Camera) -> np.ndarray:
        """At this camera's size."""
        if size_of(self.small) == camera.size:
            return self.small
        return cv2.resize(self.gray, camera.size, interpolation=cv2.INTER_AREA)


class GroundPlane(NamedTuple):
    """A plane that two images show."""

    plane: np.ndarray
    clarity: float
    """From 0, if another distance fits as well, to 1."""
    sigma: float
    """The fraction by which its distance may be off."""


class ImagePair:
    """Two images with a known motion between them. `usable` is at working size."""

    def __init__(
        self,
        new: GrayImage,
        old: GrayImage,
        old_from_new: np.ndarray,
        *,
        view: Camera,
        working: Camera,
        usable: np.ndarray,
        intrinsics: Intrinsics,
    ) -> None:
        self._new = new
        self._old = old
        self._rotation = old_from_new[:3, :3]
        self._shift = old_from_new[:3, 3]
        self._view = view
        self._working = working
        self._old_from_new = old_from_new
        self._usable = usable
        self._sweeps: dict[Camera, LengthSweep] = {}
        self._intrinsics = intrinsics
        self.distance = float(np.linalg.norm(self._shift)) + 1e-12
        self.travel = invert(old_from_new)[:3, 3] / self.distance
        """The direction, in the new camera."""

    def find(self, normal: np.ndarray, marks_suffice: bool) -> GroundPlane | None:
        """The plane with about this normal, which stands square to the travel; None without clear evidence.

        If the path is too smooth and `marks_suffice`, a lane's marks beside it give the distance, but no tilt.
        """
        camera = self._working
        on_path = self._ground(camera, normal, _PATH_WIDTH)
        if 0 < np.count_nonzero(np.isfinite(on_path)) < _FEW_PIXELS and self._view.width >= 2 * camera.width:
            camera = camera.resized(2 * camera.width, 2 * camera.height)
            on_path = self._ground(camera, normal, _PATH_WIDTH)
        nearest = np.fmax.reduce(on_path, axis=None, initial=_MIN_TANGENT)
        sigma = _SIGMA * max(1.0, (2.0 * _NEAR_GROUND / float(nearest)) ** 2)

        swept = self._sweep_at(camera).sweep(on_path)
        if swept is not None and swept.breadth > _MIN_BREADTH:
            pixels = camera.pixels_in(self._view, camera.grid[thinned(np.isfinite(on_path), _ALIGNED_PIXELS)])
            plane = self._refine(normal * swept.length / self.distance, np.rint(pixels))
            if plane is not None:
                return GroundPlane(plane, swept.clarity, sigma)
        if not marks_suffice:
            return None
        swept = self._sweep_at(camera).sweep(self._ground(camera, normal, _LANE_WIDTH))
        if swept is None or swept.clarity < _MARKS_CLARITY:
            return None
        return GroundPlane(normal * swept.length / self.distance, swept.clarity, sigma)

    def shows(self, normal: np.ndarray) -> bool:
        """Whether ground with this normal would be in view."""
        return bool(np.isfinite(self._ground(self._working, normal, _LANE_WIDTH)).mean() > _MIN_SHOWN)

    def _usable_at(self, camera: Camera) -> np.ndarray:
        return cv2.resize(self._usable.view(np.uint8), camera.size, interpolation=cv2.INTER_NEAREST) > 0

    def _sweep_at(self, camera: Camera) -> LengthSweep:
        if camera not in self._sweeps:
            new, old = (each.at(camera) for each in (self._new, self._old))
            self._sweeps[camera] = LengthSweep(camera, new, old, self._old_from_new, self._usable_at(camera))
        return self._sweeps[camera]

    def _ground(self, camera: Camera, normal: np.ndarray, width: float) -> np.ndarray:
        """The inverse depth (H, W), in heights, of the near ground within `width` of the path; NaN elsewhere."""
        below = _dot_with_rays(camera, normal)
        aside = _dot_with_rays(camera, np.cross(normal, self.travel))
        usable = self._usable_at(camera)
        limit = np.clip(_NEAREST_FRACTION * below[usable].max(initial=0.0), _MIN_TANGENT, _NEAR_GROUND)
        return np.where(usable & (below > limit) & (np.abs(aside) < width * below), below, np.nan)

    def _refine(self, plane: np.ndarray, pixels: np.ndarray) -> np.ndarray | None:
        """The ground under the camera, from the plane that aligns the images best at the view's pixels (N, 2).

        A road that curves up ahead lies higher there than here, and its tangent there passes under the camera by just
        as much. So the mean of the two distances, along the travel and along that tangent, is the right one.
        """
        rays = self._intrinsics.straightened(self._view.rays(pixels))
        refined = self._aligned(plane, pixels, rays)
        pivot = rays.mean(axis=0)
        is_near = abs((refined - plane) @ pivot) < _MAX_REFINEMENT * (plane @ pivot)
        length = float(np.linalg.norm(refined))
        is_along_travel = abs(refined @ self.travel) < _MAX_CLIMB * length
        is_level = refined @ plane > math.cos(_MAX_TILT) * length * np.linalg.norm(plane)
        if not (is_near and is_along_travel and is_level):
            return None
        normal = refined - (refined @ self.travel) * self.travel
        normal /= np.linalg.norm(normal)
        level_distance = (normal @ pivot) / (refined @ pivot)
        return normal / (0.5 * (level_distance + 1.0 / length))

    def _positions(self, plane: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels (N, 2) at which the old image sees the rays' points, and their derivative by inverse depth."""
        points = rays @ self._rotation.T + (rays @ plane)[:, None] * self._shift
        depth = np.maximum(points[:, 2:], 0.1)
        there = points / depth
        positions = np.nan_to_num(self._view.project(self._intrinsics.distorted(there)))
        return positions, (self._shift[:2] - there[:, :2] * self._shift[2]) * self._view.focal / depth

    def _aligned(self, start: np.ndarray, pixels: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """The plane after robust Gauss-Newton on the two images' difference at the new one's pixels (N, 2)."""
        camera = self._view
        used = np.vstack([pixels, self._positions(start, rays)[0]])
        left, top = origin = np.maximum(used.min(axis=0) - LOCAL_MEAN, 0).astype(int)
        right, bottom = np.minimum(used.max(axis=0) + LOCAL_MEAN, camera.size).astype(int)
        new_detail = detail(self._new.gray[top:bottom, left:right])
        old_detail = detail(self._old.gray[top:bottom, left:right])
        squared_length = float(start @ start)
        tilt_information = (np.eye(3) - np.outer(start, start) / squared_length) / (_TILT_SIGMA**2 * squared_length)
        plane = start
        for blur in _BLURS:
            wanted = bilinear(cv2.GaussianBlur(new_detail, (0, 0), blur), pixels - origin)
            target = cv2.GaussianBlur(old_detail, (0, 0), blur)
            target_dx = cv2.Sobel(target, -1, 1, 0, ksize=1, scale=0.5)
            target_dy = cv2.Sobel(target, -1, 0, 1, ksize=1, scale=0.5)
            for _ in range(5):
                positions, moves = self._positions(plane, rays)
                value, dx, dy = (bilinear(layer, positions - origin) for layer in (target, target_dx, target_dy))
                rows = (dx * moves[:, 0] + dy * moves[:, 1])[:, None] * rays
                error = value - wanted
                usual_error = 2 * np.median(np.abs(error)) + 0.1
                weighted = rows.T * camera.contains(positions) / (_SHARED_ERRORS * (usual_error**2 + error**2))
                gradient = weighted @ error + tilt_information @ plane
                plane = plane - np.linalg.lstsq(weighted @ rows + tilt_information, gradient, rcond=None)[0]
        return plane


def _dot_with_rays(camera: Camera, vector: np.ndarray) -> np.ndarray:
    """(H, W) for each pixel's ray with z = 1."""
    x = (np.arange(camera.width) - camera.cx) / camera.fx
    y = (np.arange(camera.height) - camera.cy) / camera.fy
    return (vector[0] * x + vector[2]).astype(np.float32) + (vector[1] * y[:, None]).astype(np.float32)
