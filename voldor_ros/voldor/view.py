"""A frame, as the window sees it."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from voldor_ros.flow.polish import level_exposure
from voldor_ros.flow.stream import FlowImage
from voldor_ros.geometry.rectify import Visible
from voldor_ros.sensors.depth.sensor import DepthSensor

_BLANK_AREA = np.ones((7, 7), np.uint8)  # Working pixels: about the patch from which a flow is found.
_BLANK_RANGE = 1  # Gray levels. Rounding alone gives that much.


@dataclass
class View:
    """A frame that is in the window, or may enter it."""

    number: int
    stamp: float
    gray: np.ndarray
    """At the full size of the view."""
    small: FlowImage
    """At working size."""
    visible: Visible
    sensor: DepthSensor | None
    world_from_camera: np.ndarray
    flow: np.ndarray | None = None
    """(H, W, 2) at working size, from this view to the one before it in the window."""

    @cached_property
    def texture(self) -> np.ndarray:
        """The image with its exposure levelled."""
        return level_exposure(self.gray)

    @cached_property
    def blank(self) -> np.ndarray:
        """(H, W) where the image is flat, as a burnt-out sky is, so that any flow there is invented."""
        return cv2.morphologyEx(self.small.gray, cv2.MORPH_GRADIENT, _BLANK_AREA) <= _BLANK_RANGE
