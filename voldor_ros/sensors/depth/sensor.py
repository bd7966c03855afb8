"""What the methods ask of a second sensor, whichever it is."""

from typing import Protocol

import numpy as np

from voldor_ros.estimate import ScaleSource
from voldor_ros.geometry.depth_map import DepthMap


class DepthSensor(Protocol):
    """One frame's measurement from a second sensor, in metres. It does its work when first asked."""

    @property
    def source(self) -> ScaleSource:
        """The kind of sensor."""

    @property
    def dense(self) -> DepthMap:
        """At working size."""

    def at(self, pixels: np.ndarray) -> DepthMap:
        """At pixels (N, 2) of the view, as precisely as the sensor allows."""
