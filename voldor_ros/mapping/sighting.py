"""What goes to the search for loops, and what comes back. Neither side needs GTSAM to read it."""

from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Unrefined
from voldor_ros.geometry.camera import Camera


class Sighting(NamedTuple):
    """A frame for the search."""

    number: int
    gray: np.ndarray
    camera: Camera
    usable: np.ndarray
    dense: Unrefined | None
    """If it is a keyframe."""
    pose: np.ndarray
    """The rectified view's, before loop closure."""
    camera_pose: np.ndarray
    scene_depth: float
    is_metric: bool
    follows_gap: bool
    """Whether the motion since the last sighting is unknown."""


class Closure(NamedTuple):
    """What a sighting has changed."""

    map_from_odom: np.ndarray
    """A similarity."""
    places: dict[int, np.ndarray]
    loop: tuple[int, int] | None
    """The numbers of the old frame and of the new one."""
    ends_gap: bool
    """Whether the loop ties the path since a gap to what came before."""
