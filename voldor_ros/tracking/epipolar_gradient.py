"""An image's gradient along the epipolar lines. Only that gradient tells a depth.

An unbroken lane line has none, however bright it is.
"""

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.sampling import gradient

_BLUR = 1.2  # Working pixels. It takes out the noise, and widens a match to about a step of the ground's sweep.
_PATCH = (7, 7)  # Working pixels: about the patch from which a flow is found.
_MIN_SLOPE = 1.0  # Gray levels per pixel. On fainter texture, such as smooth asphalt, a flow repeats its own guess.
_MIN_FRACTION = 0.05  # Of the squared gradient. Less is an edge along the line, seen with a slightly wrong direction.


def epipolar_gradient(camera: Camera, gray: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """(H, W) in gray levels per pixel, for a camera that travels along this vector (3,) of its own frame."""
    return _along(camera, *gradient(gray, _BLUR), travel)


def tells_depth(camera: Camera, gray: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """(H, W) where that slope is strong enough to trust a flow's depth."""
    dx, dy = gradient(gray, _BLUR)
    energy = cv2.blur(_along(camera, dx, dy, travel) ** 2, _PATCH)
    return energy > np.maximum(_MIN_SLOPE**2, _MIN_FRACTION * cv2.blur(dx * dx + dy * dy, _PATCH))


def _along(camera: Camera, dx: np.ndarray, dy: np.ndarray, travel: np.ndarray) -> np.ndarray:
    x, y, z = (camera.matrix @ travel / (np.linalg.norm(travel) + 1e-20)).astype(np.float32)
    along_x = x - z * camera.grid[..., 0]
    along_y = y - z * camera.grid[..., 1]
    return (along_x * dx + along_y * dy) / (cv2.magnitude(along_x, along_y) + np.float32(1e-9))
