"""Inverse depth with its uncertainty, which is how every stage hands depth to the next."""

from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.sampling import nearest

MAX_RELATIVE_SIGMA = 0.15  # Depth less certain than this counts as unknown.
_MIN_SURE_PIXELS = 300  # Fewer may all lie in one patch of noise.
_SLOPE_REACH = 3  # Pixels of the map to either side: between neighbours, noise hides the slope.
_MAX_CURVATURE = 0.25  # On a plane, the slopes on either side of a pixel differ by less than this fraction.


class DepthMap(NamedTuple):
    """A map (H, W), or a list (N,) of values at scattered pixels."""

    inverse_depth: np.ndarray
    """NaN where there is none."""
    sigma: np.ndarray
    """The standard deviation of the inverse depth."""

    @classmethod
    def unknown(cls, shape: int | tuple[int, ...]) -> "DepthMap":
        """A map that holds nothing."""
        return cls(np.full(shape, np.nan, np.float32), np.full(shape, np.inf, np.float32))

    def known(self) -> np.ndarray:
        """Where there is a value, however rough."""
        return np.isfinite(self.inverse_depth) & np.isfinite(self.sigma)

    def sure(self) -> np.ndarray:
        """Where the depth is good enough to publish."""
        return self.sigma < MAX_RELATIVE_SIGMA * self.inverse_depth

    def is_usable(self) -> bool:
        """Whether there is enough depth to track a frame against."""
        return int(np.count_nonzero(self.sure())) >= _MIN_SURE_PIXELS

    def depth(self) -> np.ndarray:
        """z as float32, NaN where unsure."""
        return (1.0 / np.where(self.sure(), self.inverse_depth, np.nan)).astype(np.float32)

    def points(self, camera: Camera) -> np.ndarray:
        """(H, W, 3) in the frame of the map's camera; not finite where there is no depth."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return camera.rays(camera.grid) / self.inverse_depth[..., None]

    def only(self, kept: np.ndarray) -> "DepthMap":
        """The same where `kept` is true, and unknown elsewhere."""
        return DepthMap(np.where(kept, self.inverse_depth, np.nan), np.where(kept, self.sigma, np.inf))

    def at(self, pixels: np.ndarray) -> "DepthMap":
        """The nearest values to pixels (N, 2) of the map, as float64."""
        return DepthMap(nearest(self.inverse_depth, pixels).astype(float), nearest(self.sigma, pixels).astype(float))

    def rows(self, chosen: np.ndarray) -> "DepthMap":
        """Some of a list's values."""
        return DepthMap(self.inverse_depth[chosen], self.sigma[chosen])

    def slopes(self, pixels: np.ndarray) -> np.ndarray:
        """The inverse depth's relative change (N, 2) per pixel of the map; zero where it is unsure or no plane."""
        centre = self.at(pixels)
        steps = _SLOPE_REACH * np.eye(2)
        before = centre.inverse_depth[:, None] - nearest(self.inverse_depth, pixels[:, None] - steps)
        after = nearest(self.inverse_depth, pixels[:, None] + steps) - centre.inverse_depth[:, None]
        planar = (np.abs(after - before) < _MAX_CURVATURE * np.abs(after + before)) & centre.sure()[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(planar, (after + before) / (2 * _SLOPE_REACH * centre.inverse_depth[:, None]), 0.0)

    def scaled(self, factor: float) -> "DepthMap":
        """The same in a world that is `factor` times as large."""
        return DepthMap(self.inverse_depth / float(factor), self.sigma / float(factor))
