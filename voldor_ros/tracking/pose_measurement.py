"""A frame's pose, and what found it."""

from typing import NamedTuple

import numpy as np

from voldor_ros.runtime.text_enum import TextEnum

_MANY_POINTS = 40  # Twice the least that the tracker accepts.
_TIGHT_SUPPORT = 0.8  # A false relief leaves less, once the camera has moved on.


class PlacedBy(TextEnum):
    """What found a frame's pose: the values of `Estimate.placed_by`."""

    TRACKER = "tracker"
    VOLDOR = "voldor"
    LIDAR = "lidar"
    IMU = "imu"
    WHEELS = "wheels"
    NOTHING = ""

    @property
    def is_carried(self) -> bool:
        """Whether another sensor stood in for vision."""
        return self in (PlacedBy.LIDAR, PlacedBy.IMU, PlacedBy.WHEELS)


class Doubt(TextEnum):
    """Why a pose may be further off than its fit says: the values of `Estimate.doubt`."""

    NONE = ""
    AMBIGUOUS = "two motions fit the images"
    UNCONFIRMED = "the images support the pose only weakly"
    FROZEN = "the camera repeats one image"
    DOTS = "a projector's dots cover the scene"
    CONTRADICTED = "the IMU feels another motion than the images show"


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
    inliers: int = 0
    """How many matched points agree with the pose."""
    support: float = 1.0
    """The share of them all that agree as closely as in a perfect camera."""
    doubt: Doubt = Doubt.NONE
    rival: np.ndarray | None = None
    """The twist (6,) that leads to another pose which fits too."""

    @property
    def is_tight(self) -> bool:
        """Whether many of the map's points agree closely. They do not with a false relief, whatever hides the rest."""
        return self.by is PlacedBy.TRACKER and self.inliers >= _MANY_POINTS and self.support >= _TIGHT_SUPPORT
