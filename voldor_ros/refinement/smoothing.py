"""Each pixel's match, weighed against the plane of its surroundings."""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.refinement.planes import fit_planes
from voldor_ros.refinement.search import MatchedDepth

_PIXEL_ERROR = 0.4  # Working pixels by which the poses and the calibration misplace a match.
_IMAGE_NOISE = 0.4  # Gray levels, after a patch has averaged it.
_LEAST_ERROR = 0.01  # Of the depth.
_MISMATCH = 2.0  # A match's error grows by e to the power of this times its cost.
_AMBIGUOUS = 0.05  # With about this margin over the next best depth, the error doubles.
_LEAST_MARGIN = 0.02  # A smaller one tells no more.
_SHARED_ERROR = 3.0  # Neighbours err alike, so a plane is this many times less sure than their number suggests.
_LEAST_WEIGHT = np.float32(1e-6)  # Of a pixel that tells nothing, so that no mean is 0 / 0.
_MAX_DEEPENING = 10.0  # A plane may put a point at most this many times as far as its match, and so never behind us.


class Smoothed(NamedTuple):
    """Maps (H, W) at working size."""

    depth: DepthMap
    """Its deviation is what texture, parallax and the plane would leave, if the matches were the right ones."""
    scatter: np.ndarray
    """Of the inverse depths around their plane."""


def smoothed(found: MatchedDepth, gray: np.ndarray) -> Smoothed:
    """A textured pixel keeps its own depth, and a bare one takes its plane's."""
    own = found.inverse_depth
    variance = (_PIXEL_ERROR / found.parallax) ** 2 + (_IMAGE_NOISE / found.contrast) ** 2 + (_LEAST_ERROR * own) ** 2
    variance *= (np.exp(_MISMATCH * found.cost) * (1 + _AMBIGUOUS / (found.margin + _LEAST_MARGIN))) ** 2
    weights = own * own / variance + _LEAST_WEIGHT

    half_weights = _halved(weights)
    planes = fit_planes(_halved(weights * own) / half_weights, half_weights, _halved(gray))
    plane, scatter, support = (cv2.resize(each, gray.shape[::-1]) for each in planes)
    plane = np.maximum(plane, own / _MAX_DEEPENING)
    plane_variance = scatter**2 + (_SHARED_ERROR**2 / support + _LEAST_ERROR**2) * plane**2
    fraction = variance / (variance + plane_variance)
    return Smoothed(DepthMap(own + fraction * (plane - own), np.sqrt(fraction * plane_variance)), scatter)


def _halved(values: np.ndarray) -> np.ndarray:
    return cv2.resize(values, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
