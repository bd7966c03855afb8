"""Depth from an RGB-D camera, registered to the colour camera if it is not yet."""

import math

import cv2
import numpy as np

from voldor_ros.errors import FrameError
from voldor_ros.estimate import ScaleSource
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.distortion import raw_rays
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.geometry.sampling import nearest, size_of
from voldor_ros.runtime.jit import kernel
from voldor_ros.runtime.once import once

_NEAREST = 0.05  # Metres. Anything nearer is a driver's way of marking a hole.
_FARTHEST = 1000.0  # Metres. So is anything farther.
_SIGMA = 0.003  # Per metre: such cameras triangulate, so their noise is even in inverse depth.
_RELATIVE_SIGMA = 0.005  # The fraction that their calibration leaves beside that.
_MAX_SIGMA_FRACTION = 0.05  # Far readings come from other kinds of sensor, which are better there.
_MAX_STEP = 0.1  # Depths that differ by more than this fraction around a point mean an edge, and either may be its own.
_SAMPLE_STEP = 8  # Pixels between the readings that stand for an image.
_REACH = 3.0  # Pixels around a point that must be smooth: about its patch.
_AROUND = _REACH * np.array([(0, 0), (-1, -1), (-1, 1), (1, -1), (1, 1), (0, 1), (0, -1), (1, 0), (-1, 0)])
_OVERLAP = 1.2  # A pixel's footprint is so much wider than its due, which closes the cracks on a slanted surface.
_MAX_FOOTPRINT = 16.0  # Pixels to each side. More comes only from a point beside the lens.


class DepthImage:
    """One image of z, with 0 or NaN for holes. `unit` is the metres of one count; 0 means the usual for its type."""

    source = ScaleSource.RGBD

    def __init__(self, rectifier: Rectifier, rig: Rig, depth: np.ndarray, unit: float) -> None:
        if not isinstance(depth, np.ndarray) or not (depth.dtype == np.uint16 or depth.dtype.kind == "f"):
            raise FrameError("the depth image must be an array of uint16 millimetres or of float metres")
        if depth.shape[2:] == (1,):
            depth = depth[..., 0]
        camera = rig.depth_camera or rig.camera
        if depth.ndim != 2 or not depth.size or not camera.has_aspect_of(width=depth.shape[1], height=depth.shape[0]):
            raise FrameError(
                f"the depth image has the shape {depth.shape} but its camera is {camera.width}x{camera.height}: "
                "give its own camera_info, or use the depth that is registered to the colour camera"
            )
        self._rectifier = rectifier
        self._rig = rig
        self._raw = depth.copy()
        self._counts_per_metre = 1 / unit if unit else (1000.0 if depth.dtype == np.uint16 else 1.0)

    def readings(self) -> np.ndarray:
        """A sample (N,) of what was measured, as metres, without the holes."""
        values = self._as_metres(self._raw[::_SAMPLE_STEP, ::_SAMPLE_STEP])
        return values[np.isfinite(values) & (values > 0)]

    def from_millimetres(self) -> "DepthImage":
        """The same, if its floats are millimetres."""
        return DepthImage(self._rectifier, self._rig, self._raw, unit=1e-3 / self._counts_per_metre)

    def _as_metres(self, raw: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return raw.astype(np.float32) / np.float32(self._counts_per_metre)

    @once
    def _inverse_depth(self) -> np.ndarray:
        rig, rectifier = self._rig, self._rectifier
        metres = self._as_metres(self._raw)
        if rig.depth_camera is None or rig.camera_from_depth is None:
            return 1 / _without_holes(rectifier.left.rectify(metres, interpolate=False))
        camera = rig.depth_camera.resized(*size_of(metres))
        view_from_depth = rectifier.view_from_camera @ rig.camera_from_depth
        return 1 / aligned_depth(_without_holes(metres), camera, rectifier.view, view_from_depth)

    @once
    def dense(self) -> DepthMap:
        """At working size."""
        size = self._rectifier.working.size
        return _with_noise(cv2.resize(self._inverse_depth, size, interpolation=cv2.INTER_NEAREST_EXACT))

    def at(self, pixels: np.ndarray) -> DepthMap:
        """At pixels (N, 2) of the view."""
        around = nearest(self._inverse_depth, pixels[:, None] + _AROUND).astype(float)
        smooth = np.ptp(around, axis=1) < _MAX_STEP * around[:, 0]
        return _with_noise(np.where(smooth, around.mean(axis=1), np.nan))


def _without_holes(metres: np.ndarray) -> np.ndarray:
    return np.where((metres > _NEAREST) & (metres < _FARTHEST), metres, np.float32(np.nan))


def _with_noise(inverse_depth: np.ndarray) -> DepthMap:
    sigma = np.minimum(_SIGMA + _RELATIVE_SIGMA * inverse_depth, _MAX_SIGMA_FRACTION * inverse_depth)
    return DepthMap(inverse_depth, np.nan_to_num(sigma, nan=np.inf))


def aligned_depth(depth: np.ndarray, camera: Camera, view: Camera, view_from_camera: np.ndarray) -> np.ndarray:
    """z (H, W) in the undistorted view, from the camera's raw z in metres. NaN marks the holes in both."""
    result = np.full((view.height, view.width), np.inf, np.float32)
    half_width = 0.5 * _OVERLAP * view.focal / camera.focal
    _splat(np.ascontiguousarray(depth), raw_rays(camera), view.matrix @ view_from_camera[:3], half_width, result)
    result[np.isinf(result)] = np.nan
    return result


@kernel
def _splat(depth: np.ndarray, rays: np.ndarray, projection: np.ndarray, half_width: float, result: np.ndarray) -> None:
    """Each point p = z ray lands at (u w, v w, w) = projection (3, 4) (p, 1), as a square in which the least w wins.

    The square reaches `half_width` z / w pixels to each side, and at least to the nearest pixel.
    """
    height, width = result.shape
    m = projection
    for row in range(depth.shape[0]):
        for column in range(depth.shape[1]):
            z = depth[row, column]
            x = rays[row, column, 0] * z
            y = rays[row, column, 1] * z
            w = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
            if not w > 0:
                continue
            u = (m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]) / w
            v = (m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]) / w
            reach = min(max(half_width * z / w, 0.5), _MAX_FOOTPRINT)
            if not (-reach <= u < width + reach and -reach <= v < height + reach):
                continue
            for j in range(max(0, math.ceil(v - reach)), min(height, math.floor(v + reach) + 1)):
                for i in range(max(0, math.ceil(u - reach)), min(width, math.floor(u + reach) + 1)):
                    result[j, i] = min(result[j, i], w)
