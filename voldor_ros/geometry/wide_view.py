"""The view in which a fisheye is tracked: the division model (Fitzgibbon, 2001), which sees past 180 degrees.

The point (x, y) of the image plane lies on the ray (x, y, 1 - κ r²), with r² = x² + y². A point's *depth* is the factor
on that ray which reaches it. With a curvature κ of 0 this is a pinhole camera, and that depth is z. So the tracker and
the adjustment have one interface, and every lens is resampled to one of the two views.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.distortion import fisheye_bearings, widest_angle
from voldor_ros.runtime.jit import inner_kernel

WIDEST_ANGLE = math.radians(110)  # From the axis. Few lenses see further, and few calibrations hold there.
_SAMPLES = 64  # Rows and columns of a raw image, from which its outline is found.


@dataclass(frozen=True)
class WideView(Camera):
    """It has square pixels. Of `Camera`'s methods, `projection` does not apply."""

    curvature: ClassVar[float] = 0.4  # About 4 / π², with which a fisheye's image keeps nearly its own pixels.

    @classmethod
    def around(cls, fisheye: Camera, view_from_camera: np.ndarray) -> "WideView":
        """The smallest that holds all that this camera sees."""
        columns, rows = (np.linspace(0, side - 1, _SAMPLES) for side in fisheye.size)
        bearings = fisheye_bearings(fisheye, np.dstack(np.meshgrid(columns, rows)).reshape(-1, 2))
        bearings = bearings[bearings[:, 2] > math.cos(trusted_angle(fisheye))] @ view_from_camera[:3, :3].T
        pixels = fisheye.focal * bearings[:, :2] / depth_of(bearings, cls.curvature)[:, None]
        low, high = np.floor(pixels.min(axis=0)), np.ceil(pixels.max(axis=0))
        width, height = high - low + 1
        return cls(width, height, fisheye.focal, fisheye.focal, cx=-low[0], cy=-low[1])

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Points (..., 3) at depth 1 behind pixels (..., 2)."""
        return lifted(super().rays(pixels), self.curvature)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Pixels (..., 2) of points (..., 3); NaN only for those straight behind the camera."""
        return super().project(np.concatenate([points[..., :2], depth_of(points, self.curvature)[..., None]], axis=-1))


def trusted_angle(fisheye: Camera) -> float:
    """From the axis, in radians, up to which it is used."""
    return min(widest_angle(fisheye), WIDEST_ANGLE)


def lifted(on_plane: np.ndarray, curvature: float) -> np.ndarray:
    """The rays (..., 3) through points (..., 2 or more) of the image plane."""
    x, y = on_plane[..., 0], on_plane[..., 1]
    return np.stack([x, y, 1.0 - curvature * (x * x + y * y)], axis=-1)


def depth_of(points: np.ndarray, curvature: float) -> np.ndarray:
    """(...) for points (..., 3 or more): the root D of D² - z D - κ (x² + y²)."""
    x, y, z = points[..., 0], points[..., 1], points[..., 2]
    return 0.5 * (z + np.sqrt(z * z + 4.0 * curvature * (x * x + y * y))) if curvature else z


@inner_kernel
def depth_of_point(x: float, y: float, z: float, curvature: float) -> float:
    """The same for one."""
    return 0.5 * (z + math.sqrt(z * z + 4.0 * curvature * (x * x + y * y))) if curvature else z


@inner_kernel
def by_point(a: float, b: float, x: float, y: float, curvature: float) -> tuple[float, float, float]:
    """The derivative (a, b) by a point (x, y) of the image plane, as one by the point at depth 1 behind it."""
    outward = (a * x + b * y) / (1.0 + curvature * (x * x + y * y))
    return a - 2.0 * curvature * outward * x, b - 2.0 * curvature * outward * y, -outward
