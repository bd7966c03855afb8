"""What loop closure and the grid take from one frame, beside its estimate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voldor_ros.config import GridSettings
from voldor_ros.mapping.grid.observation import Observation
from voldor_ros.mapping.places.features import RectifiedImage


class DepthInput(NamedTuple):
    """A frame's depth, where the floor is known."""

    observe: Callable[[GridSettings, float], Observation]
    """Does the work, given the metres in one unit of the depth. Any thread may call it."""
    is_metric: bool
    is_sensed: bool
    """Whether a sensor has measured it in this frame."""
    source: int
    """The number of the frame in which it was measured. A monocular camera's is its last keyframe's."""
    camera: int = 0
    """The index of the camera that has measured it."""
    first_from_own: np.ndarray | None = None
    """(4, 4) an extra camera's pose in the first one's frame."""


class FrameInput(NamedTuple):
    """Lengths are at the odometry's scale."""

    image: RectifiedImage
    scene_depth: float
    scale_sigma: float
    """The fraction by which they may be off."""
    is_keyframe: bool
    """Whether it has been chosen as the next one."""
    depth: DepthInput | None
    lag: np.ndarray | None = None
    """(4, 4) the estimated pose in the frame of the reported one, which never jumps and so may trail the keyframes.

    None without loop closure, or if registration corrects the reported pose itself.
    """
    extra_depths: tuple[DepthInput, ...] = ()
    """Those of the extra cameras, for the grid."""
