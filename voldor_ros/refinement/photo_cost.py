"""How badly a surface explains the images: one minus the correlation of small patches, over the older views."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.refinement.evidence import OlderImage
from voldor_ros.refinement.reprojection import MAX_ZOOM
from voldor_ros.runtime.jit import inner_kernel, kernel
from voldor_ros.voldor.terms import ONE, ZERO

_NOISE = np.float32(0.3)  # Squared gray levels. Patches with less variance than this are alike, whatever they hold.
_WORST = np.float32(0.5)  # No view costs more, so that one in which the point is hidden cannot outweigh the others.
_UNSEEN = np.float32(0.25)  # The cost of a point that no view sees: worse than a match, better than a mismatch.
_UNSEEN_VIEWS = np.float32(0.5)  # That cost counts as so many views everywhere: a match in one alone is worth less.
_MID_GRAY = np.float32(128)  # Taken off each pixel, which keeps sums of squares exact enough in float32.
_NINTH = np.float32(1 / 9)


class Comparison:
    """An image and the older ones, all reduced to the camera's size."""

    def __init__(self, camera: Camera, gray: np.ndarray, older: Sequence[OlderImage]) -> None:
        self.camera = camera
        self.gray = self._reduced(gray)
        self.projections = camera.projection(np.array([each.old_from_new for each in older]))
        self._packed = np.array([_packed(self._reduced(each.gray)) for each in older])

    def costs(self, base: np.ndarray, step: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(D, H, W) for the surfaces of inverse depth `base + offset * step`, each (H, W), at the offsets (D,).

        `weights` (V, H, W) say how much each older image counts.
        """
        costs = np.empty((len(offsets), *self.gray.shape), np.float32)
        _fill_costs(
            reference=(self.gray - _MID_GRAY).ravel(),
            pixels=np.ascontiguousarray(self.camera.grid.reshape(-1, 2).T),
            images=self._packed,
            projections=self.projections,
            weights=weights.reshape(len(weights), -1),
            base=base.ravel(),
            step=step.ravel(),
            offsets=offsets.astype(np.float32),
            costs=costs.reshape(len(offsets), -1),
        )
        costs[:, [0, -1]] = costs[:, [1, -2]]  # The outermost pixels have no whole patch.
        costs[:, :, [0, -1]] = costs[:, :, [1, -2]]
        return costs

    def _reduced(self, gray: np.ndarray) -> np.ndarray:
        return cv2.resize(gray, self.camera.size, interpolation=cv2.INTER_AREA)


def _packed(gray: np.ndarray) -> np.ndarray:
    """Each pixel with its three neighbours to the right and below in one int32: a bilinear read is then one load."""
    wide = cv2.copyMakeBorder(gray, 0, 1, 0, 1, cv2.BORDER_REPLICATE)
    return cv2.merge([wide[:-1, :-1], wide[:-1, 1:], wide[1:, :-1], wide[1:, 1:]]).view("<i4")[..., 0]


@kernel
def _fill_costs(
    reference: np.ndarray,
    pixels: np.ndarray,
    images: np.ndarray,
    projections: np.ndarray,
    weights: np.ndarray,
    base: np.ndarray,
    step: np.ndarray,
    offsets: np.ndarray,
    costs: np.ndarray,
) -> None:
    """costs (D, N) = weighted mean over the views of min(1 - (cov + e) / sqrt((var + e) (var' + e)), worst), on 3x3.

    Maps are flat, with `pixels` (2, N) their x and y. Each loop does one kind of work, so that it vectorises.
    """
    width = images.shape[2]
    count = len(reference)
    work = np.zeros((11, count), np.float32)
    inverse_depth, warped, is_seen, total, scratch = work[0], work[1], work[2], work[3], work[4]
    mean, variance, warped_mean, warped_square, product = work[5], work[6], work[7], work[8], work[9]
    ones = work[10]
    ones[:] = ONE
    index = np.empty(count, np.int32)
    _patch_mean(reference, ones, width, scratch, mean)
    _patch_mean(reference, reference, width, scratch, variance)
    for i in range(count):
        variance[i] += _NOISE - mean[i] * mean[i]
    for layer in range(len(offsets)):
        cost = costs[layer]
        offset = offsets[layer]
        for i in range(count):
            inverse_depth[i] = base[i] + offset * step[i]
        cost[:] = _UNSEEN * _UNSEEN_VIEWS
        total[:] = _UNSEEN_VIEWS
        for view in range(len(images)):
            _warp(images[view], projections[view], pixels, inverse_depth, index, scratch, warped, is_seen)
            _patch_mean(warped, ones, width, scratch, warped_mean)
            _patch_mean(warped, warped, width, scratch, warped_square)
            _patch_mean(warped, reference, width, scratch, product)
            weight = weights[view]
            for i in range(count):
                warped_variance = warped_square[i] + _NOISE - warped_mean[i] * warped_mean[i]
                shared = product[i] + _NOISE - mean[i] * warped_mean[i]
                warped[i] = min(ONE - shared / np.float32(math.sqrt(variance[i] * warped_variance)), _WORST)
            for i in range(count):
                counts = weight[i] * is_seen[i]
                cost[i] += counts * warped[i]
                total[i] += counts
        for i in range(count):
            cost[i] /= total[i]


@inner_kernel
def _warp(
    image: np.ndarray,
    m: np.ndarray,
    pixels: np.ndarray,
    inverse_depth: np.ndarray,
    index: np.ndarray,
    ys: np.ndarray,
    values: np.ndarray,
    is_seen: np.ndarray,
) -> None:
    """Fill `values` (N,) from a packed image, read where m (3, 4) puts each pixel. `index` and `ys` are scratch."""
    height, width = image.shape
    last_x, last_y = np.float32(width - 1), np.float32(height - 1)
    m00, m01, m02, m03 = m[0, 0], m[0, 1], m[0, 2], m[0, 3]
    m10, m11, m12, m13 = m[1, 0], m[1, 1], m[1, 2], m[1, 3]
    m20, m21, m22, m23 = m[2, 0], m[2, 1], m[2, 2], m[2, 3]
    columns, rows = pixels[0], pixels[1]
    xs = values
    for i in range(len(values)):
        u, v, d = columns[i], rows[i], inverse_depth[i]
        zoom = m20 * u + m21 * v + m22 + m23 * d
        scale = ONE / max(zoom, ONE / MAX_ZOOM)
        x = (m00 * u + m01 * v + m02 + m03 * d) * scale
        y = (m10 * u + m11 * v + m12 + m13 * d) * scale
        inside_x = min(x, last_x) if x > ZERO else ZERO  # Written so, NaN too ends inside the image.
        inside_y = min(y, last_y) if y > ZERO else ZERO
        is_seen[i] = ONE if (inside_x == x) & (inside_y == y) & (zoom > ONE / MAX_ZOOM) & (zoom < MAX_ZOOM) else ZERO
        xs[i] = inside_x
        ys[i] = inside_y
    for i in range(len(values)):
        column, row = np.int32(xs[i]), np.int32(ys[i])
        xs[i] -= np.float32(column)
        ys[i] -= np.float32(row)
        index[i] = np.int32(row * np.int32(width)) + column
    flat = image.reshape(-1)
    for i in range(len(values)):
        index[i] = flat[np.uint32(index[i])]
    for i in range(len(values)):
        top_left, top_right = _byte(index[i], 0), _byte(index[i], 8)
        low_left, low_right = _byte(index[i], 16), _byte(index[i], 24)
        top = top_left + xs[i] * (top_right - top_left)
        low = low_left + xs[i] * (low_right - low_left)
        values[i] = top + ys[i] * (low - top) - _MID_GRAY


@kernel
def _byte(packed: np.int32, shift: int) -> np.float32:
    return np.float32(np.int32((packed >> shift) & 255))


@inner_kernel
def _patch_mean(first: np.ndarray, second: np.ndarray, width: int, columns: np.ndarray, mean: np.ndarray) -> None:
    """The 3x3 mean of the product of two flat images, but for the outermost pixels. `columns` is scratch."""
    count = len(first) - 2 * width
    first_middle, first_low = first[width:], first[2 * width :]
    second_middle, second_low = second[width:], second[2 * width :]
    for i in range(count):
        columns[i] = first[i] * second[i] + first_middle[i] * second_middle[i] + first_low[i] * second_low[i]
    inner, centre, right = mean[width + 1 :], columns[1:], columns[2:]
    for i in range(count - 2):
        inner[i] = (columns[i] + centre[i] + right[i]) * _NINTH
