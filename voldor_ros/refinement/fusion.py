"""Two depth maps of one view, made into one."""

import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.refinement.confidence import calibrated_sensor

_AGREEMENT = 2.0  # Standard deviations within which two depths are measurements of one surface.
_EARLIER_WEIGHT = 0.25  # An earlier keyframe's depth came mostly from the same images, and has guided the search too.


def with_earlier(new: DepthMap, earlier: DepthMap) -> DepthMap:
    """Where the two disagree, the surer one."""
    return _merged(new, earlier, _EARLIER_WEIGHT)


def with_sensor(depth: DepthMap, sensed: DepthMap | None) -> DepthMap:
    """Where the two disagree, the sensor's, for it also measures what moves."""
    if sensed is None:
        return depth
    sensed = calibrated_sensor(sensed)
    disagrees = np.abs(depth.inverse_depth - sensed.inverse_depth) > _AGREEMENT * sensed.sigma
    return _merged(sensed, depth.only(~disagrees), 1.0)


def filled(depth: DepthMap, other: DepthMap) -> DepthMap:
    """`depth`, and `other` in its holes."""
    is_known = depth.known()
    return DepthMap(*(np.where(is_known, own, others) for own, others in zip(depth, other, strict=True)))


def _merged(first: DepthMap, second: DepthMap, second_weight: float) -> DepthMap:
    """Weighed by their variances if they agree. They share errors, so the result is no surer than the surer one."""
    with np.errstate(invalid="ignore", over="ignore"):
        difference = second.inverse_depth - first.inverse_depth
        first_variance, second_variance = first.sigma**2, second.sigma**2
        agree = difference**2 < _AGREEMENT**2 * (first_variance + second_variance)
        mean = first.inverse_depth + difference * first_variance / (first_variance + second_variance / second_weight)
    surer = np.where(second.sigma < first.sigma, second.inverse_depth, first.inverse_depth)
    return DepthMap(np.where(agree & np.isfinite(mean), mean, surer), np.minimum(first.sigma, second.sigma))
