"""How far a depth may be off: a power law in predictors of the error, fitted to the true errors on real clips."""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.refinement.search import MatchedDepth
from voldor_ros.refinement.smoothing import Smoothed

WEIGHTS = (-1.311, 0.538, -0.142, -0.24, 0.186, 0.091, 0.192, 0.246, 0.189)
"""Of the `ErrorPredictors`, in their order, from `python -m benchmarks.depth --parts fit`."""

_SIGMA_PER_MEAN = 1.25  # A normal law's deviation over the mean size of its errors.
_AROUND = np.ones((5, 5), np.uint8)  # Working pixels: as far as a patch carries a near thing's depth over its edge.
_NEARBY = (21, 21)  # Working pixels. A wrong match that wins by chance has doubtful ones this near it.
_REGION = (41, 41)  # Working pixels. Where poses or the light are at fault, about so large a part goes wrong.
# Of the spread of the depths around a sensor's pixel: at an edge, it may have measured the other side.
_EDGE_FRACTION = 0.35
_MAX_EDGE_ERROR = 0.14  # Of the depth: just so much that the edge of an obstacle is still published.


class ErrorPredictors(NamedTuple):
    """Maps (H, W) without a unit. All but the first two are logarithms."""

    constant: np.ndarray
    cost: np.ndarray
    margin: np.ndarray
    margin_nearby: np.ndarray
    depth_spread: np.ndarray
    """The spread of the depths around the pixel."""
    scatter: np.ndarray
    """That of the depths around their plane."""
    off_start: np.ndarray
    """The difference from VOLDOR's depth, over the region."""
    off_earlier: np.ndarray
    """The difference from the earlier keyframe's."""
    distance: np.ndarray
    """The depth over the median one, if it is larger."""


def error_predictors(found: MatchedDepth, smooth: Smoothed, start: DepthMap, earlier: DepthMap) -> ErrorPredictors:
    """The small terms keep a predictor from counting ever more as it nears zero."""
    inverse_depth = smooth.depth.inverse_depth
    depth = 1 / inverse_depth

    def off(other: DepthMap, if_unknown: float) -> np.ndarray:
        return np.where(other.known(), np.minimum(np.abs(other.inverse_depth * depth - 1), 1), np.float32(if_unknown))

    margin = np.log(found.margin + 0.02)
    return ErrorPredictors(
        constant=np.ones_like(depth),
        cost=cv2.blur(found.cost, (3, 3)),
        margin=margin,
        margin_nearby=cv2.blur(margin, _NEARBY),
        depth_spread=np.log(_depth_spread(inverse_depth) * depth + 0.02),
        scatter=np.log(smooth.scatter * depth + 0.005),
        off_start=cv2.blur(np.log(off(start.only(start.sure()), if_unknown=0.3) + 0.03), _REGION),
        off_earlier=np.log(off(earlier, if_unknown=0.15) + 0.02),
        distance=np.log(np.maximum(depth / np.median(depth[::4, ::4]), 1)),
    )


def calibrated(depth: DepthMap, predictors: ErrorPredictors) -> DepthMap:
    """The smoothed depth, with the deviation that such predictors stand for; but never less than its own."""
    mean_error = np.exp(sum(weight * predictor for weight, predictor in zip(WEIGHTS, predictors, strict=True)))
    sigma = np.maximum(_SIGMA_PER_MEAN * mean_error * depth.inverse_depth, depth.sigma)
    return DepthMap(depth.inverse_depth, sigma)


def calibrated_sensor(sensed: DepthMap) -> DepthMap:
    """A sensor's depth, less sure at the edges of things."""
    at_edge = np.minimum(_EDGE_FRACTION * _depth_spread(sensed.inverse_depth), _MAX_EDGE_ERROR * sensed.inverse_depth)
    return DepthMap(sensed.inverse_depth, np.fmax(sensed.sigma, at_edge))


def _depth_spread(inverse_depth: np.ndarray) -> np.ndarray:
    """(H, W) the largest inverse depth around each pixel, less the smallest. Holes do not count."""
    largest = cv2.dilate(np.fmax(inverse_depth, 0), _AROUND)
    smallest = cv2.erode(np.fmin(inverse_depth, np.inf), _AROUND)
    return np.maximum(largest - smallest, 0)
