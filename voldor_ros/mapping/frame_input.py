"""What loop closure and the grid take from one frame, beside its estimate."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.config import GridSettings
from voldor_ros.estimate import Keyframe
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


class CameraView(NamedTuple):
    """One camera's image of a frame."""

    image: RectifiedImage
    first_from_own: np.ndarray
    """(4, 4) the pose from which it was taken, in the first camera's frame."""


class FrameInput(NamedTuple):
    """Lengths are at the odometry's scale."""

    views: Mapping[int, CameraView]
    """By their cameras' indices, as the next two are."""
    keyframes: Mapping[int, Keyframe]
    """Each camera's newest dense result, if that has depth."""
    scene_depths: Sequence[float]
    scale_sigma: float
    """The fraction by which lengths may be off."""
    is_keyframe: bool
    """Whether it has been chosen for any camera's next dense result."""
    depth: DepthInput | None
    lag: np.ndarray | None = None
    """(4, 4) the estimated pose in the frame of the reported one, which never jumps and so may trail the keyframes.

    None without loop closure, or if registration corrects the reported pose itself.
    """
    extra_depths: tuple[DepthInput, ...] = ()
    """Those of the extra cameras, for the grid."""
