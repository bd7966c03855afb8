"""The depth that explains the images best: sought over the whole range at half size, then in a narrow band."""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.sampling import gradient, picked
from voldor_ros.refinement.evidence import Evidence
from voldor_ros.refinement.photo_cost import Comparison
from voldor_ros.refinement.reprojection import visibility_from
from voldor_ros.refinement.semi_global import Penalties, choose
from voldor_ros.runtime.jit import inner_kernel
from voldor_ros.voldor.terms import ONE, ZERO

_LABELS = 56  # Planes of the sweep.
_NEAR_FRACTION = 0.02  # Of VOLDOR's reliable depths: the nearest so many are left out of its range, for some are wrong.
_BEYOND_RANGE = 2.0  # The sweep goes on to this many times as near, for a small obstacle that lies before all else.
_EVEN_UP_TO = 0.4  # Of VOLDOR's range. Planes lie evenly in inverse depth up to here, and then by even ratios.
_TOO_NEAR = 0.07  # The cost of lying beyond that range, where a point leaves the older views and so is not refuted.
_WELL_BEYOND = 1.3  # Times as near as the range's end: from here on, all of that cost is due.
_SWEEP = Penalties(step=0.25, jump=0.7, plain_jump=3.0)
_OFF_SURFACE = np.float32(0.15)  # What a plane costs more than VOLDOR's surface, for each label between them.
_START_PULL = 0.05  # The most that a plane costs for being far from VOLDOR's reliable depth.
_EARLIER_PULL = 0.12  # The same for the earlier keyframe's depth.
_PULL_LABELS = np.float32(3)  # Labels away, at which those costs are reached.
_BAND = np.arange(-2, 3, dtype=np.float32)  # Steps to either side of the sweep's depth.
_BAND_PIXELS = 1.0  # Of parallax over all views: a step of the band.
_FINEST_STEP = 0.3  # Of the sweep's own step. The band's is at least this, and at most the whole.
_IN_BAND = Penalties(step=0.1, jump=0.2, plain_jump=0.5)
_FARTHEST = 0.05  # Of the first label. Inverse depth must stay over zero.
_TEXTURE_AREA = (3, 3)  # Pixels at half size, over which the image's slopes are averaged.


class MatchedDepth(NamedTuple):
    """Maps (H, W) at working size."""

    inverse_depth: np.ndarray
    cost: np.ndarray
    """See `photo_cost`."""
    margin: np.ndarray
    """By how much the sweep's next best depth was worse."""
    parallax: np.ndarray
    """Pixels for a unit of inverse depth: the root of the sum of squares over the views that see the point."""
    contrast: np.ndarray
    """The same in gray levels: how much the images change with the depth."""


class _Labels:
    """The sweep's inverse depths, which VOLDOR's range sets: d = knee sinh(rate label)."""

    def __init__(self, reliable: np.ndarray) -> None:
        self.end = float(np.quantile(reliable[::4], 1 - _NEAR_FRACTION))
        """The near end of that range."""
        self._knee = _EVEN_UP_TO * self.end
        self._rate = float(np.arcsinh(_BEYOND_RANGE / _EVEN_UP_TO)) / (_LABELS - 1)

    def inverse_depth(self, label: np.ndarray) -> np.ndarray:
        return self._knee * np.sinh(self._rate * np.maximum(label, _FARTHEST))

    def of(self, inverse_depth: np.ndarray) -> np.ndarray:
        return np.arcsinh(inverse_depth / self._knee) / self._rate

    def step(self, label: np.ndarray) -> np.ndarray:
        return self._knee * self._rate * np.cosh(self._rate * label)


def search(evidence: Evidence, earlier: DepthMap) -> MatchedDepth:
    """`earlier` is an earlier keyframe's depth, carried to this one."""
    camera = evidence.camera
    half = Comparison(camera.resized(camera.width // 2, camera.height // 2), evidence.gray, evidence.older)
    labels = _Labels(evidence.start.inverse_depth[evidence.is_reliable])
    swept = choose(_sweep_costs(half, labels, evidence, earlier), half.gray, _SWEEP)
    label = cv2.medianBlur(swept.label, 3)

    rough = labels.inverse_depth(label)
    is_seen, slope_x, slope_y = np.stack([visibility_from(each, rough) for each in half.projections], axis=1)
    zoom = camera.width / half.camera.width
    xx, xy, yy = (zoom**2 * each.sum(axis=0) for each in (slope_x * slope_x, slope_x * slope_y, slope_y * slope_y))
    parallax = np.sqrt(xx + yy) + np.float32(1e-9)
    step = labels.step(label)
    step = np.clip(_BAND_PIXELS / cv2.blur(parallax, (5, 5)), _FINEST_STEP * step, step)

    def enlarged(values: np.ndarray) -> np.ndarray:
        return cv2.resize(values, camera.size)

    centre = enlarged(labels.inverse_depth(cv2.bilateralFilter(label, 3, sigmaColor=1.5, sigmaSpace=1.5)))
    step = enlarged(step)
    weights = np.array([enlarged(each) for each in is_seen])
    costs = Comparison(camera, evidence.gray, evidence.older).costs(centre, step, _BAND, weights)
    within = choose(costs, evidence.gray, _IN_BAND)
    return MatchedDepth(
        inverse_depth=np.maximum(centre + (within.label + _BAND[0]) * step, centre / 2),
        cost=within.cost,
        margin=enlarged(swept.margin),
        parallax=enlarged(parallax),
        contrast=enlarged(_contrast(evidence.gray, xx, xy, yy)),
    )


def _sweep_costs(half: Comparison, labels: _Labels, evidence: Evidence, earlier: DepthMap) -> np.ndarray:
    """(D, H, W). A floor that runs away from the camera matches on no plane that faces it, but on VOLDOR's surface."""
    size = half.camera.size
    ones = np.ones((len(evidence.older), *half.gray.shape), np.float32)
    planes = labels.inverse_depth(np.arange(_LABELS))
    costs = half.costs(base=0 * ones[0], step=ones[0], offsets=planes, weights=ones)
    costs += np.interp(planes / labels.end, (1, _WELL_BEYOND), (0, _TOO_NEAR)).astype(np.float32)[:, None, None]
    start = picked(evidence.start.inverse_depth, size)
    surface = cv2.medianBlur(np.nan_to_num(start), 3)
    surface_cost = half.costs(base=surface, step=ones[0], offsets=np.zeros(1), weights=ones)[0]
    surface_cost[~picked(evidence.start.sure(), size)] = np.inf
    _offer(costs, labels.of(surface), surface_cost)
    for depth, is_sure, pull in (
        (start, evidence.is_reliable, _START_PULL),
        (picked(earlier.inverse_depth, size), earlier.sure(), _EARLIER_PULL),
    ):
        _pull(costs, labels.of(np.nan_to_num(depth)), most=picked(is_sure, size) * np.float32(pull))
    return costs


@inner_kernel
def _offer(costs: np.ndarray, label: np.ndarray, cost: np.ndarray) -> None:
    """Lower costs (D, H, W) to `cost` (H, W) within half a label of `label`, and by less further away."""
    count, height, width = costs.shape
    for d in range(count):
        for y in range(height):
            for x in range(width):
                away = max(abs(np.float32(d) - label[y, x]) - np.float32(0.5), ZERO)
                costs[d, y, x] = min(costs[d, y, x], cost[y, x] + _OFF_SURFACE * away)


@inner_kernel
def _pull(costs: np.ndarray, label: np.ndarray, most: np.ndarray) -> None:
    """Add to costs (D, H, W) in proportion to the distance from `label` (H, W), up to `most` (H, W)."""
    count, height, width = costs.shape
    for d in range(count):
        for y in range(height):
            for x in range(width):
                costs[d, y, x] += most[y, x] * min(abs(np.float32(d) - label[y, x]) / _PULL_LABELS, ONE)


def _contrast(gray: np.ndarray, xx: np.ndarray, xy: np.ndarray, yy: np.ndarray) -> np.ndarray:
    """The root of Σ (∇I · s)² over the views, from the sums of the products of their slopes s."""
    dx, dy = gradient(gray, blur=0.6)

    def mean(values: np.ndarray) -> np.ndarray:
        return cv2.blur(cv2.resize(values, xx.shape[::-1], interpolation=cv2.INTER_AREA), _TEXTURE_AREA)

    return np.sqrt(np.maximum(xx * mean(dx * dx) + 2 * xy * mean(dx * dy) + yy * mean(dy * dy), np.float32(1e-18)))
