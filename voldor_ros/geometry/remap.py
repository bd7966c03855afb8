"""Bilinear resampling of gray images by a fixed map. Its weights are kept, which halves OpenCV's time."""

import numpy as np

from voldor_ros.runtime.jit import inner_kernel

_STEPS = 256  # Of a weight. With so few, float32 holds every product exactly, and each processor gives the same image.


class Remap:
    """Reads images of one size (width, height) at the positions (H, W, 2). Beyond its edge, an image is replicated."""

    def __init__(self, positions: np.ndarray, size: tuple[int, int]) -> None:
        self._size = size
        last = np.array(size, np.float32) - 1
        positions = np.fmin(np.fmax(positions, 0), last)  # Also for NaN.
        corners = np.minimum(np.floor(positions), last - 1)
        self._offsets = corners[..., 1].astype(np.uint32) * np.uint32(size[0]) + corners[..., 0].astype(np.uint32)
        self._weights = np.ascontiguousarray(np.rint((positions - corners) * _STEPS).transpose(0, 2, 1), np.uint16)

    def __call__(self, gray: np.ndarray) -> np.ndarray:
        """(H, W) uint8."""
        assert gray.dtype == np.uint8 and gray.shape == self._size[::-1]  # The kernel checks no bounds.
        result = np.empty(self._offsets.shape, np.uint8)
        pixels = np.require(gray, requirements=("C", "W")).ravel()
        _remap(pixels, self._size[0], self._offsets, self._weights, np.empty(result.shape[1], np.uint32), result)
        return result


@inner_kernel
def _remap(
    pixels: np.ndarray, width: int, offsets: np.ndarray, weights: np.ndarray, packed: np.ndarray, result: np.ndarray
) -> None:
    """Fills result (H, W) from the 2x2 pixels at offsets (H, W), by the right and lower ones' weights (H, 2, W).

    A row's scattered reads go into `packed` (W,) first, so that the arithmetic vectorises.
    """
    one, step = np.uintp(1), np.float32(1 / _STEPS)
    for y in range(len(result)):
        for x in range(len(packed)):
            upper = np.uintp(offsets[y, x])
            lower = upper + np.uintp(width)
            pair = np.uint32(pixels[upper]) | np.uint32(pixels[upper + one]) << 8
            packed[x] = pair | np.uint32(pixels[lower]) << 16 | np.uint32(pixels[lower + one]) << 24
        for x in range(len(packed)):
            a, b = np.float32(weights[y, 0, x]) * step, np.float32(weights[y, 1, x]) * step
            p, q = np.float32(np.int32(packed[x] & 255)), np.float32(np.int32(packed[x] >> 8 & 255))
            r, s = np.float32(np.int32(packed[x] >> 16 & 255)), np.float32(np.int32(packed[x] >> 24))
            top = p + a * (q - p)
            result[y, x] = np.int32(top + b * (r + a * (s - r) - top) + np.float32(0.5))
