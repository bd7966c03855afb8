"""Which depths that come from matching images are sure enough for a robot to stop for."""

import cv2
import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.sampling import gradient

_MAX_ERROR = 0.05  # Of a monocular depth. Nearly all phantom obstacles before a simulated robot are less sure.
_MIN_TEXTURE = 1.5  # Gray levels per pixel. A bare surface has only borrowed its depth from its borders.
_MIN_ROW_TEXTURE = 1.0  # The same along the rows alone. An edge that runs along them tells a stereo pair nothing.
_LEFT_MARGIN = 0.08  # Of the width. What is near there is out of the right camera's view, and gets a far depth.
_PATCH = (5, 5)  # Working pixels, over which the texture is averaged.
_BLUR = 0.8  # Working pixels. It leaves a dim image's noise under those textures.


def is_sure_by_motion(depth: DepthMap, gray: np.ndarray) -> np.ndarray:
    """(H, W) for a depth that the camera's own motion has given."""
    dx, dy = gradient(gray, _BLUR)
    return (depth.sigma < _MAX_ERROR * depth.inverse_depth) & (cv2.blur(dx * dx + dy * dy, _PATCH) > _MIN_TEXTURE**2)


def is_sure_by_stereo(gray: np.ndarray) -> np.ndarray:
    """(H, W) for a stereo pair's depth, by its left image."""
    dx, _ = gradient(gray, _BLUR)
    is_sure = cv2.blur(dx * dx, _PATCH) > _MIN_ROW_TEXTURE**2
    is_sure[:, : round(_LEFT_MARGIN * gray.shape[1])] = False
    return is_sure
