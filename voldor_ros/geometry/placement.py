"""A frame's pose, as the tracker or VOLDOR found it."""

from typing import NamedTuple

import numpy as np

from voldor_ros.runtime.text_enum import TextEnum


class PlacedBy(TextEnum):
    """What found a frame's pose: the values of `Estimate.placed_by`."""

    TRACKER = "tracker"
    VOLDOR = "voldor"
    LIDAR = "lidar"
    NOTHING = ""


class Placement(NamedTuple):
    """Where a frame is, and how far it has come since the last keyframe."""

    world_from_camera: np.ndarray
    covariance: np.ndarray
    """(6, 6) of a twist in the camera's own frame."""
    by: PlacedBy
    parallax: float = 0.0
    """The angle by which translation alone has moved the scene."""
    moved: float = 0.0
    """How far the scene has moved in the image, as a share of its width."""
    struggling: bool = False
    """Whether so many points were lost that the map needs new ones."""
