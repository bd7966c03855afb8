"""The errors of the intrinsics: by what a rectified view differs from a pinhole camera with a global shutter."""

from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.runtime.jit import kernel


class Intrinsics(NamedTuple):
    """The errors of the focal length, the radial distortion and the readout time: zero for a perfect calibration.

    The true point of the image plane has x and y times 1 - focal - radial r². A row is read (y - middle) / height *
    readout after the frame's pose holds, and meanwhile the camera moves at a twist (6,) in its own frame.
    """

    focal: float = 0.0
    """About the fraction by which the true focal length is longer."""
    radial: float = 0.0
    readout: float = 0.0
    """Seconds from the top row to the bottom one. It is negative for a sensor that is upside down."""

    def straightened(self, rays: np.ndarray) -> np.ndarray:
        """Rays (N, 3) without the lens's error. The third column is kept as it is."""
        result = rays.copy()
        result[:, :2] *= (1.0 - self.focal - self.radial * (rays[:, 0] ** 2 + rays[:, 1] ** 2))[:, None]
        return result

    def distorted(self, rays: np.ndarray) -> np.ndarray:
        """The inverse of that, to second order in the radial term."""
        zoom = 1.0 / (1.0 - self.focal)
        outward = self.radial * zoom**3 * (rays[:, 0] ** 2 + rays[:, 1] ** 2)
        result = rays.copy()
        result[:, :2] *= (zoom * (1.0 + outward + 3.0 * outward**2))[:, None]
        return result

    def in_pinhole_view(self, tracker_view: Camera, view: Camera) -> "Intrinsics":
        """The errors of a fisheye's wide view, as those of its pinhole view: to the lowest order in the radius."""
        if not tracker_view.curvature:
            return self
        rows = view.height / view.fy * tracker_view.fy / tracker_view.height
        return Intrinsics(self.focal, self.radial + 2.0 * tracker_view.curvature * self.focal, rows * self.readout)


def row_fractions(camera: Camera, pixels: np.ndarray) -> np.ndarray:
    """(N,) from -0.5 at the top to 0.5 at the bottom."""
    return (pixels[:, 1] + 0.5) / camera.height - 0.5


@kernel
def at_middle_row(points: np.ndarray, rows: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """Homogeneous points (N, 4) of the camera at their `row_fractions` (N,), in the frame of its pose.

    `motions` (N, 6), or (1, 6) for all, are its twists (v, ω) times the readout: P + row (ω x P + v d).
    """
    result = points.copy()
    for i in range(len(points)):
        x, y, z, d = points[i]
        vx, vy, vz, wx, wy, wz = motions[min(i, len(motions) - 1)]
        result[i, 0] += rows[i] * (wy * z - wz * y + vx * d)
        result[i, 1] += rows[i] * (wz * x - wx * z + vy * d)
        result[i, 2] += rows[i] * (wx * y - wy * x + vz * d)
    return result
