"""One instant's measurements: as the caller gives them, and as the methods take them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.floor import Floor
from voldor_ros.geometry.rectify import Visible
from voldor_ros.sensors.depth.sensor import DepthSensor
from voldor_ros.tracking.pose_measurement import Doubt
from voldor_ros.tracking.pyramid import Pyramid


class Extras(NamedTuple):
    """What a second sensor and the extra cameras measured; see `Odometry.process`."""

    right: np.ndarray | None = None
    depth: np.ndarray | None = None
    points: np.ndarray | None = None
    point_times: np.ndarray | None = None
    extra_images: Mapping[str, tuple[np.ndarray, float]] | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """One camera's checked and rectified frame. Those of all cameras that go together have one number."""

    number: int
    stamp: float
    raw: np.ndarray
    """8-bit gray or BGR, as the camera took it."""
    gray: np.ndarray
    """Rectified."""
    small: np.ndarray
    """The same at working size."""
    tracker_gray: np.ndarray
    """The same, or a fisheye's wide view."""
    pyramid: Pyramid
    """Of that."""
    visible: Visible
    sensor: DepthSensor | None
    doubt: Doubt = Doubt.NONE
    """What is wrong with the image itself."""
    down: np.ndarray | None = None
    """Where the ground lay in the view at this instant, if the extrinsics are known."""
    floor: Floor | None = None
    """As it was at the frame before."""
    camera: int = 0
    """Its index: 0 for the first camera, and the rig's extra cameras from 1."""
    delay: float = 0.0
    """Seconds by which its stamp lies after the first camera's."""
    still_since: int | None = None
    """The number of an earlier frame since which the scene has not moved in the image, if that is known."""

    @property
    def has_depth(self) -> bool:
        """Whether a second sensor measured enough. Asking makes it do its work."""
        return self.sensor is not None and self.sensor.dense.is_usable()

    def without_sensor(self) -> "Frame":
        """The image alone."""
        return replace(self, sensor=None)
