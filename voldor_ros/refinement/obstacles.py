"""Which depths that come from matching images are sure enough for a robot to stop for."""

import cv2
import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.sampling import gradient

_MAX_ERROR = 0.05  # Of the depth. Of the phantom obstacles before a simulated robot, nine in ten are less sure.
_MIN_TEXTURE = 1.5  # Gray levels per pixel. A bare surface has only borrowed its depth from its borders.
_PATCH = (5, 5)  # Working pixels, over which that is averaged.
_BLUR = 0.8  # Working pixels. It leaves a dim image's noise under that.


def is_textured(gray: np.ndarray) -> np.ndarray:
    """(H, W) where a match is of the pixel's own surface."""
    dx, dy = gradient(gray, _BLUR)
    return cv2.blur(dx * dx + dy * dy, _PATCH) > _MIN_TEXTURE**2


def is_precise(depth: DepthMap) -> np.ndarray:
    """(H, W) for a depth from the camera's own motion."""
    return depth.sigma < _MAX_ERROR * depth.inverse_depth
