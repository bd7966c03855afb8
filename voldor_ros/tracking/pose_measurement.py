"""A measurement of a frame's pose, with its source and its quality."""

from typing import NamedTuple

import numpy as np

from voldor_ros.runtime.text_enum import TextEnum

_MANY_INLIERS = 40  # Twice the least that the tracker accepts.
_TIGHT_SUPPORT = 0.8  # Depth reversal leaves less, once the camera has moved on.


class PoseSource(TextEnum):
    """What found a frame's pose: the values of `Estimate.placed_by`."""

    TRACKER = "tracker"
    VOLDOR = "voldor"
    LIDAR = "lidar"
    IMU = "imu"
    WHEELS = "wheels"
    NOTHING = ""

    @property
    def is_carried(self) -> bool:
        """Whether another sensor counts more than vision."""
        return self in (PoseSource.LIDAR, PoseSource.IMU, PoseSource.WHEELS)


class Doubt(TextEnum):
    """Why a pose may be further off than its fit says: the values of `Estimate.doubt`."""

    NONE = ""
    AMBIGUOUS = "two motions fit the images"
    UNCONFIRMED = "the images support the pose only weakly"
    FROZEN = "the camera repeats one image"
    DOTS = "a projector's dots cover the scene"
    CONTRADICTED = "the IMU feels another motion than the images show"


class FrameMatches(NamedTuple):
    """The N landmarks to which the tracker has fitted a frame's pose."""

    host: np.ndarray
    """(N,) the frame number of each one's host."""
    host_pixel: np.ndarray
    """(N, 2) where it lies there."""
    pixel: np.ndarray
    weight: np.ndarray
    """(N, 3, 3) see `patches.whitening`."""


class PoseMeasurement(NamedTuple):
    """A frame's pose, and how far the camera has come since the last keyframe."""

    world_from_camera: np.ndarray
    covariance: np.ndarray
    """(6, 6) of a twist in the camera's own frame."""
    by: PoseSource
    parallax: float = 0.0
    """The angle by which translation alone has moved the scene."""
    moved: float = 0.0
    """How far the scene has moved in the image, as a fraction of its width."""
    struggling: bool = False
    """Whether so many landmarks were lost that the map needs new ones."""
    inliers: int = 0
    """How many matched landmarks agree with the pose."""
    support: float = 1.0
    """The fraction of them all that agree as closely as in a perfect camera."""
    doubt: Doubt = Doubt.NONE
    second_hypothesis: np.ndarray | None = None
    """The twist (6,) that leads to another pose which fits too."""
    matches: FrameMatches | None = None

    @property
    def is_tight(self) -> bool:
        """Whether many of the map's landmarks agree closely.

        They do not after a depth reversal, whatever hides the rest.
        """
        return self.by is PoseSource.TRACKER and self.inliers >= _MANY_INLIERS and self.support >= _TIGHT_SUPPORT
