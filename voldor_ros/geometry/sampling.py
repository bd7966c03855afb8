"""Reading maps at scattered pixels."""

from functools import lru_cache

import cv2
import numpy as np

LOCAL_MEAN = (31, 31)  # Pixels: well over a patch, whose texture must survive.


def nearest(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The values at the pixels (..., 2), rounded and clamped to the image."""
    rounded = np.fmax(np.rint(pixels), 0)  # Also for NaN.
    x = np.minimum(rounded[..., 0], image.shape[1] - 1).astype(np.intp)
    y = np.minimum(rounded[..., 1], image.shape[0] - 1).astype(np.intp)
    return image[y, x]


def bilinear(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The interpolated values at fewer than 32,767 pixels (N, 2), clamped to the image."""
    if not len(pixels):
        return np.zeros((0, *image.shape[2:]), image.dtype)
    positions = pixels.astype(np.float32)[None]
    return cv2.remap(image, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)[0]


def picked(values: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """A map of depths or of truth values at another size, without mixing any two."""
    if values.dtype == bool:
        return picked(values.view(np.uint8), size).view(bool)
    return cv2.resize(values, size, interpolation=cv2.INTER_NEAREST_EXACT)


def warped(image: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The image, read at the end of each pixel's flow (H, W, 2)."""
    height, width = flow.shape[:2]
    return cv2.remap(image, pixel_grid(width, height) + flow, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def detail(gray: np.ndarray) -> np.ndarray:
    """The image as float32 without its local mean, which a change of exposure would move."""
    return gray - cv2.boxFilter(gray, cv2.CV_32F, LOCAL_MEAN)


def gradient(gray: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """The slopes along x and y in gray levels per pixel, after a Gaussian blur of so many pixels."""
    smooth = cv2.GaussianBlur(gray.astype(np.float32), (0, 0), blur)
    return cv2.Sobel(smooth, -1, 1, 0, ksize=1, scale=0.5), cv2.Sobel(smooth, -1, 0, 1, ksize=1, scale=0.5)


def thinned(chosen: np.ndarray, count: int) -> np.ndarray:
    """About `count` of the chosen pixels (H, W) at most, on an even lattice."""
    step = int(np.sqrt(np.count_nonzero(chosen) / count)) + 1
    kept = np.zeros_like(chosen)
    kept[::step, ::step] = chosen[::step, ::step]
    return kept


def size_of(image: np.ndarray) -> tuple[int, int]:
    """Width and height, in the order that `Camera` and OpenCV use."""
    return image.shape[1], image.shape[0]


@lru_cache(maxsize=8)
def pixel_grid(width: int, height: int) -> np.ndarray:
    """Every pixel's coordinates (H, W, 2), float32. Shared: do not write to it."""
    return np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1).astype(np.float32)
