"""Depth is measured in the pinhole view. A fisheye's landmarks, which lie in its wide view, look it up there."""

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.sensors.depth.sensor import DepthSensor


class PinholePixels:
    """Where pixels (N, 2) of the tracker's view lie in the pinhole view. The two views may be the same."""

    def __init__(self, tracker_view: Camera, view: Camera, pixels: np.ndarray) -> None:
        self._tracker_view = tracker_view
        self._view = view
        self._pixels = pixels
        self._rays = tracker_view.rays(pixels)
        in_view = view.project(self._rays) if tracker_view.curvature else pixels
        self.is_inside = view.contains(in_view, margin=-0.5)
        """(N,)."""
        self.pixels = in_view[self.is_inside]
        """(M, 2) of those that lie inside."""

    def depth(self, measured: DepthMap) -> DepthMap:
        """(N,) in the tracker's view, from (M,) in the pinhole view; unknown outside of that."""
        result = DepthMap(np.full(len(self._rays), np.nan), np.full(len(self._rays), np.inf))
        for column, values in zip(result, measured, strict=True):
            column[self.is_inside] = values * self._rays[self.is_inside, 2]
        return result

    def sensed(self, sensor: DepthSensor) -> DepthMap:
        """The same for a sensor's."""
        return self.depth(sensor.at(self.pixels))

    def slopes(self, measured: np.ndarray) -> np.ndarray:
        """The same for `DepthMap.slopes` (M, 2); zero outside."""
        result = np.zeros((len(self._rays), 2))
        if self._tracker_view.curvature:
            beside = self._tracker_view.rays(self._pixels[self.is_inside, None] + np.eye(2))
            steps = self._view.project(beside) - self.pixels[:, None]
            measured = (1.0 + (steps @ measured[..., None])[..., 0]) * beside[..., 2] / self._rays[
                self.is_inside, 2:
            ] - 1.0
        result[self.is_inside] = measured
        return result
