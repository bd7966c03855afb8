"""One keyframe's depth, refined against the images of its window."""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.refinement import confidence
from voldor_ros.refinement.evidence import Evidence, OlderImage
from voldor_ros.refinement.fusion import with_earlier, with_sensor
from voldor_ros.refinement.moving_objects import moving_pixels, shown_rigidness
from voldor_ros.refinement.propagation import carried
from voldor_ros.refinement.search import search
from voldor_ros.refinement.smoothing import smoothed

_AGEING = 1.2  # Each hand-over from keyframe to keyframe makes a depth this much less certain.
_MAX_ERROR = 0.18  # Of the depth. With a larger deviation, it is not published.
_SPECK = 60  # Working pixels. A smaller island in the unknown is noise that has matched, and would be an obstacle.


class EarlierDepth(NamedTuple):
    """An older keyframe that has been refined."""

    depth: DepthMap
    image: OlderImage


class Refined(NamedTuple):
    """Maps (H, W) at working size."""

    depth: DepthMap
    rigidness: np.ndarray


class Published(NamedTuple):
    """Maps (H, W) of float32, both NaN where the depth is unsure."""

    depth: np.ndarray
    sigma: np.ndarray


def refine(evidence: Evidence, earlier: EarlierDepth | None) -> Refined:
    """Match the images, find what moves, and fuse the rest with the earlier keyframe and with a sensor."""
    before = _propagated(evidence, earlier)
    matched = DepthMap.unknown(evidence.gray.shape)
    is_moving = np.zeros(evidence.gray.shape, bool)
    if evidence.can_be_matched:
        matched = _matched(evidence, before)
        is_moving = moving_pixels(evidence, with_sensor(matched, evidence.sensed).inverse_depth)
    depth = with_sensor(with_earlier(matched, before).only(~is_moving), evidence.sensed)
    return Refined(depth.only(evidence.visible.working), shown_rigidness(evidence, matched, is_moving))


def _propagated(evidence: Evidence, earlier: EarlierDepth | None) -> DepthMap:
    """The earlier keyframe's depth in this one."""
    if earlier is None:
        return DepthMap.unknown(evidence.gray.shape)
    inverse_depth, sigma = carried(evidence.camera, earlier.depth, earlier.image, evidence.gray)
    return DepthMap(inverse_depth, _AGEING * sigma)


def _matched(evidence: Evidence, before: DepthMap) -> DepthMap:
    """What the window's images say: search, smooth, and estimate the result's deviation."""
    found = search(evidence, before)
    smooth = smoothed(found, evidence.gray)
    predictors = confidence.error_predictors(found, smooth, evidence.start, before)
    return _without_specks(confidence.calibrated(smooth.depth, predictors))


def _without_specks(depth: DepthMap) -> DepthMap:
    """Their values stay, as too unsure to publish."""
    _, islands, facts, _ = cv2.connectedComponentsWithStats(_is_published(depth).view(np.uint8), connectivity=4)
    is_speck = (facts[:, cv2.CC_STAT_AREA] < _SPECK)[islands]
    return DepthMap(depth.inverse_depth, np.maximum(depth.sigma, is_speck * depth.inverse_depth * _MAX_ERROR))


def _is_published(depth: DepthMap) -> np.ndarray:
    return depth.sigma < _MAX_ERROR * depth.inverse_depth


def published(depth: DepthMap, scale_sigma: float = 0.0) -> Published:
    """z and its standard deviation, to which the fraction `scale_sigma` of the whole map's size is added."""
    z = 1 / np.where(_is_published(depth), depth.inverse_depth, np.nan)
    sigma = z * np.sqrt((depth.sigma * z) ** 2 + scale_sigma**2)
    return Published(z.astype(np.float32), sigma.astype(np.float32))
