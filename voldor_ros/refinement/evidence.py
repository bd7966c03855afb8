"""What a refinement starts from. Nothing in it changes later, so it may wait, and any thread may read it."""

from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.rectify import Visible


class OlderImage(NamedTuple):
    """Of an earlier keyframe."""

    gray: np.ndarray
    old_from_new: np.ndarray


class Evidence(NamedTuple):
    """One keyframe's window, at working size."""

    camera: Camera
    gray: np.ndarray
    older: list[OlderImage]
    """Newest first; empty where a map begins."""
    start: DepthMap
    """VOLDOR's."""
    is_reliable: np.ndarray
    """Where that is sure, and texture or a sensor vouches for it."""
    rigidness: np.ndarray
    """VOLDOR's, which is also low wherever the flow has failed."""
    flow: np.ndarray
    """To the newest of the older images."""
    sensed: DepthMap | None
    visible: Visible

    @property
    def can_be_matched(self) -> bool:
        """Whether there are images to compare, and enough of VOLDOR's depth to set the range."""
        return bool(self.older) and self.start.only(self.is_reliable).is_usable()
