"""The odometry's side of loop closure: it hands frames to that stage, and applies the correction that comes back."""

import logging
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.geometry.similarity import rigid_part
from voldor_ros.mapping.sighting import Closure, Sighting
from voldor_ros.mapping.stage import Stage, require

_SEEKING_FRAMES = 15  # After a gap, so many frames go to the search whether they are keyframes or not.
_KEPT_IMAGES = 30  # Live, a keyframe's depth comes some frames after its image.

logger = logging.getLogger(__name__)


class Outlook(NamedTuple):
    """What the camera sees at one frame."""

    gray: np.ndarray
    """Rectified."""
    rectifier: Rectifier
    usable: np.ndarray
    """Where in the view a patch may be centred."""
    scene_depth: float


class LoopClosing:
    """Keeps the similarity map_from_registered."""

    def __init__(self, config: Config, background: bool) -> None:
        require("gtsam", "loop_closure.enabled", "BetweenFactorSimilarity3", pip_flags="--upgrade --pre")
        from voldor_ros.mapping.loops import LoopCloser

        self.stage = Stage(LoopCloser(config.loop_closure.max_places), "add", background)
        self._map_from_registered = np.eye(4)
        self._images: deque[tuple[int, np.ndarray]] = deque(maxlen=_KEPT_IMAGES)
        """The latest frames' numbers and gray images."""
        self._last_sent = -1
        """The number of the last frame that went to the search."""
        self._follows_gap = False
        """Whether the search has yet to be told of a gap."""
        self._frames_to_seek = 0

    def mark_gap(self) -> None:
        """The motion up to the next frame is unknown."""
        has_places = self._last_sent >= 0
        self._follows_gap = True
        self._frames_to_seek = _SEEKING_FRAMES if has_places else 0
        self._images.clear()

    def update(self, estimate: Estimate, outlook: Outlook) -> Estimate:
        """Hand the newest keyframe to the search, if there is time."""
        self._images.append((estimate.number, outlook.gray))
        closure = self.stage.worker.collect()
        sighting = None if self.stage.worker.busy else self._next_sighting(estimate, outlook)
        if sighting is not None:
            self.stage.submit(lambda: (sighting,))
            self._last_sent = sighting.number
            self._follows_gap = False
            self._frames_to_seek = max(0, self._frames_to_seek - 1)
            closure = closure or self.stage.worker.collect()
        if closure is not None:
            self._adopt(closure)
            estimate = replace(estimate, loop=closure.loop, places=closure.places)
        return replace(estimate, map_pose=rigid_part(self._map_from_registered @ estimate.registered_pose))

    def _next_sighting(self, estimate: Estimate, outlook: Outlook) -> Sighting | None:
        """The present frame while a place is sought, and else the newest keyframe; None if that has been sent."""
        keyframe = estimate.keyframe
        if self._frames_to_seek:
            number = estimate.number
        elif keyframe is not None:
            number = keyframe.number
        else:
            return None
        gray = dict(self._images).get(number)
        if gray is None or number <= self._last_sent or estimate.state == TrackingState.LOST:
            return None
        if keyframe is not None and keyframe.number != number:
            keyframe = None
        view_from_camera = outlook.rectifier.view_from_camera
        odom_from_view = keyframe.pose if keyframe else estimate.pose @ invert(view_from_camera)
        registered_from_view = estimate.registered_pose @ invert(estimate.pose) @ odom_from_view
        return Sighting(
            number=number,
            gray=gray,
            camera=outlook.rectifier.view,
            usable=outlook.usable,
            dense=keyframe.unrefined if keyframe else None,
            pose=registered_from_view,
            camera_pose=registered_from_view @ view_from_camera,
            scene_depth=outlook.scene_depth,
            is_metric=estimate.metric,
            follows_gap=self._follows_gap,
        )

    def _adopt(self, closure: Closure) -> None:
        self._map_from_registered = closure.map_from_odom
        if closure.loop is None:
            return
        if not self._follows_gap:  # Otherwise the loop is from before a newer gap, and the search must go on.
            self._frames_to_seek = 0
        old, new = closure.loop
        event = "relocalised" if closure.ends_gap else "loop closed"
        logger.info("%s: frame %d shows the place of frame %d", event, new, old)
