"""Which depths that come from matching images are sure enough for a robot to stop for."""

import cv2
import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.sampling import gradient

_MAX_ERROR = 0.05  # Of a monocular depth. Nearly all phantom obstacles before a simulated robot are less sure.
_MAX_LOW_ERROR = 0.09  # The same for a low obstacle. It is small in the image, and so all edge, where no depth is sure.
_MIN_TEXTURE = 1.5  # Gray levels per pixel. A bare surface has only borrowed its depth from its borders.
_MIN_ROW_TEXTURE = 1.0  # The same along the rows alone. An edge that runs along them tells a stereo pair nothing.
_LEFT_MARGIN = 0.08  # Of the width. What is near there is out of the right camera's view, and gets a far depth.
_PATCH = (5, 5)  # Working pixels, over which the texture is averaged.
_BLUR = 0.8  # Working pixels. It leaves a dim image's noise under those textures.


def is_sure_by_motion(depth: DepthMap, gray: np.ndarray, is_low: np.ndarray) -> np.ndarray:
    """(H, W) for a depth that the camera's own motion has given. `is_low` is between the floor and the camera.

    A low point needs texture along the rows: a skirting board straight ahead would pass for a box before it.
    """
    dx, dy = gradient(gray, _BLUR)
    along_rows, along_columns = (cv2.blur(each * each, _PATCH) for each in (dx, dy))
    is_precise = (depth.sigma < _MAX_ERROR * depth.inverse_depth) & (along_rows + along_columns > _MIN_TEXTURE**2)
    return is_precise | (is_low & (depth.sigma < _MAX_LOW_ERROR * depth.inverse_depth) & (along_rows > _MIN_TEXTURE**2))


def is_sure_by_stereo(gray: np.ndarray) -> np.ndarray:
    """(H, W) for a stereo pair's depth, by its left image."""
    dx, _ = gradient(gray, _BLUR)
    is_sure = cv2.blur(dx * dx, _PATCH) > _MIN_ROW_TEXTURE**2
    is_sure[:, : round(_LEFT_MARGIN * gray.shape[1])] = False
    return is_sure
