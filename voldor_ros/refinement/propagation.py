"""Propagates depth from an earlier image to a later one, wherever that still shows the same."""

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.refinement.evidence import OlderImage
from voldor_ros.refinement.reprojection import moved

_SLACK = np.ones((3, 3), np.uint8)  # A pixel may have any value that lay within one pixel of its position.
_PATCH = (5, 5)  # Working pixels over which differences are averaged; one pixel's is mostly noise.
_CHANGE = 4.0  # Gray levels beyond that slack. Less comes from noise, blur and shading.
_CHANGE_FRACTION = 0.03  # Of the brightness, on top of that: a lens's corners are darker, and a surface shines.
_MAX_GAIN = 2.0  # Of the exposure. With any gain allowed, a black image would equal every other.
_GAPS = np.ones((15, 15), np.uint8)  # Working pixels. Between changes as near as this, a new thing matches by chance.
_RIM = np.ones((3, 3), np.uint8)  # A new thing's outermost pixels are averaged with what has stayed.


def carried(camera: Camera, depth: DepthMap, old: OlderImage, gray: np.ndarray) -> DepthMap:
    """The old image's depth in the new one, `gray`. It is unknown wherever the image has changed."""
    depth, positions = moved(camera, depth, old.old_from_new)
    is_known = np.isfinite(depth.inverse_depth)
    expected = cv2.remap(old.gray, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return depth.only(is_known & ~_has_changed(expected, gray, is_known))


def _has_changed(expected: np.ndarray, gray: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    sample = np.s_[::4, ::4]
    ratios = ((gray[sample] + 1.0) / (expected[sample] + 1.0))[is_known[sample]]
    gain = np.clip(np.median(ratios), 1 / _MAX_GAIN, _MAX_GAIN) if len(ratios) else 1.0
    expected = cv2.copyTo(cv2.convertScaleAbs(expected, alpha=gain), is_known.view(np.uint8), gray.copy())
    excess = cv2.max(_beyond(expected, gray), _beyond(gray, expected))
    allowed = _CHANGE + _CHANGE_FRACTION * cv2.boxFilter(gray, cv2.CV_32F, _PATCH)
    has_changed = (cv2.boxFilter(excess, cv2.CV_32F, _PATCH) > allowed).view(np.uint8)
    return cv2.dilate(cv2.morphologyEx(has_changed, cv2.MORPH_CLOSE, _GAPS), _RIM) > 0


def _beyond(bounds: np.ndarray, gray: np.ndarray) -> np.ndarray:
    """By how much each pixel is brighter or darker than all those of the other image around it."""
    return cv2.max(cv2.subtract(gray, cv2.dilate(bounds, _SLACK)), cv2.subtract(cv2.erode(bounds, _SLACK), gray))
