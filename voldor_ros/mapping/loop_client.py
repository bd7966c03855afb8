"""The odometry's side of loop closure: it hands frames to that stage, and applies the correction that comes back."""

import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import WorkerError
from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import rigid_part, scale_of
from voldor_ros.mapping.keyframe_path import KeyframeChain
from voldor_ros.mapping.places.features import RectifiedImage, describe, reduced
from voldor_ros.mapping.places.localization import Localisation
from voldor_ros.mapping.places.query import Closure, Continuity, Sighting
from voldor_ros.mapping.stage import Stage, require
from voldor_ros.runtime.pace import Pace
from voldor_ros.tracking.pose_measurement import PlacedBy

_GLANCE_RATE = 10.0  # Hz, at most. Frames that follow faster show the same, and their agreement says nothing.
_NOTABLE_WAY = 1.5  # Round a loop. A camera that follows its old path closes a shorter one at nearly every keyframe.
_LIFTING = 0.5  # Seconds that it takes at least to carry a robot anywhere.
_KEPT_IMAGES = 30  # Live, a keyframe's depth comes some frames after its image.

logger = logging.getLogger(__name__)


class LoopClosing:
    """Keeps the similarity map_from_chain."""

    def __init__(self, config: Config, background: bool) -> None:
        setting = "map.load" if config.map.load else "map.save" if config.map.save else "loop_closure.enabled"
        require("gtsam", setting, "BetweenFactorSimilarity3", pip_flags="--upgrade --pre")
        from voldor_ros.mapping.loop_closer import LoopCloser

        load = Path(config.map.load).expanduser() if config.map.load else None
        make_closer = partial(LoopCloser, config.loop_closure.max_places, load)
        self.stage = Stage("places", make_closer, background, journalled=["add"] if config.map.save else [])
        loaded = self.stage.call("loaded")
        if loaded:
            logger.info("loaded the map %s: %s", load, loaded)
        self.localisation = Localisation(loaded) if loaded else None
        self.chain = KeyframeChain(takes_revisions=not (config.lidar.register or config.planar))
        self._map_from_chain = np.eye(4)
        self._views: deque[tuple[int, RectifiedImage]] = deque(maxlen=_KEPT_IMAGES)
        """The latest frames', by number."""
        self._last_place = -1
        """The number of the newest frame that the search has kept, or may keep."""
        self._continuity = Continuity.STEADY
        self._growth: np.ndarray | None = None
        """Both are what the search has yet to be told."""
        self._under_way: tuple[Continuity, np.ndarray | None] = (self._continuity, self._growth)
        """The same two, as the last sighting has told them."""
        self._wants_glances = loaded is not None
        self._seen_at = -math.inf
        """When vision last placed a frame."""
        self._glances = Pace(_GLANCE_RATE)

    def mark_gap(self) -> None:
        """The motion up to the next frame is unknown."""
        self._interrupt(Continuity.UNKNOWN)
        self.chain.cut()
        if self.localisation:
            self.localisation.set_sigma(math.inf)

    def update(self, estimate: Estimate, view: RectifiedImage, scene_depth: float) -> Estimate:
        """Hand the newest keyframe to the search, if there is time."""
        self._follow(estimate)
        self._views.append((estimate.number, view))
        closure = self._collect()
        make_sighting = None if self.stage.worker.busy else self._next_sighting(estimate, scene_depth)
        if make_sighting is not None:
            self.stage.submit("add", lambda: (make_sighting(),))
            self._under_way = self._continuity, self._growth
            self._continuity = Continuity.STEADY
            self._growth = None
            closure = closure or self._collect()
        if closure is not None:
            estimate = replace(
                estimate,
                loop=closure.loop,
                places={number: rigid_part(pose) for number, pose in closure.places.items()},
                place_scales={number: scale_of(pose) for number, pose in closure.places.items()},
            )
        scale = scale_of(self._map_from_chain)
        estimate = replace(estimate, map_pose=rigid_part(self._map_from_chain @ self.chain.pose), map_scale=scale)
        if self.localisation and self.localisation.is_localised and estimate.state != TrackingState.LOST:
            return replace(estimate, localised=True, map_covariance=self.localisation.covariance(scale * scene_depth))
        return estimate

    def _follow(self, estimate: Estimate) -> None:
        """Note what the frame has changed."""
        growth = self.chain.add(estimate)
        if growth is not None:
            self._growth = _composed(growth, self._growth)
            self._grow(growth)
        if self.localisation:
            if self.localisation.take_hint(estimate.stamp, self.chain.pose, self._map_from_chain @ self.chain.pose):
                self.mark_gap()
            self.localisation.watch(estimate.stamp)
        if self.localisation and estimate.state != TrackingState.LOST:
            self.localisation.add_step(estimate.covariance, scale_of(self._map_from_chain))
        self._note_continuity(estimate)

    def _note_continuity(self, estimate: Estimate) -> None:
        if estimate.placed_by not in (PlacedBy.TRACKER, PlacedBy.VOLDOR):
            self._interrupt(Continuity.BLIND if abs(estimate.stamp - self._seen_at) > _LIFTING else Continuity.BROKEN)
            return
        self._seen_at = estimate.stamp
        if len(estimate.revised) == 1:  # A new map has begun, at a guess.
            self._continuity = max(self._continuity, Continuity.BROKEN)
        elif estimate.doubt or estimate.state == TrackingState.INITIALIZING:
            self._continuity = max(self._continuity, Continuity.DOUBTFUL)

    def _interrupt(self, continuity: Continuity) -> None:
        self._continuity = max(self._continuity, continuity)
        self._views.clear()
        has_left_its_places = continuity is Continuity.UNKNOWN and self._last_place >= 0
        if self.localisation or has_left_its_places:
            self._wants_glances = True

    def _grow(self, growth: np.ndarray) -> None:
        """The run's own map grows with the chain. A loaded one does not."""
        is_held = self.localisation is not None and self.localisation.is_localised
        self._map_from_chain = (np.eye(4) if is_held else growth) @ self._map_from_chain @ invert(growth)

    def _next_sighting(self, estimate: Estimate, scene_depth: float) -> Callable[[], Sighting] | None:
        """The newest keyframe if that has not been sent, or else the present frame if glances are wanted.

        Its features are found in the call that is returned.
        """
        if estimate.state == TrackingState.LOST:
            return None
        views = dict(self._views)
        keyframe = estimate.keyframe
        is_new = keyframe is not None and keyframe.number > self._last_place and keyframe.number in self.chain.keyframes
        if keyframe is not None and is_new and keyframe.number in views:
            number = self._last_place = keyframe.number
            view = views[number]._replace(dense=keyframe.unrefined)
            pose = self.chain.keyframes[number]
        elif self._wants_glances and self._glances.is_due(estimate.stamp):
            number, view = self._views[-1]
            pose = self.chain.pose
        else:
            return None
        self._glances.take(estimate.stamp)
        sighting = partial(
            Sighting,
            number=number,
            focal=reduced(view.camera).focal,
            is_keyframe=view.dense is not None,
            pose=pose,
            scene_depth=scene_depth,
            is_metric=estimate.metric,
            continuity=self._continuity,
            growth=self._growth,
            revised=dict(self.chain.keyframes),
            hint=self.localisation.hint if self.localisation else None,
        )
        return lambda: sighting(features=describe(view))

    def _collect(self) -> Closure | None:
        """Adopt the search's answer, if there is one."""
        try:
            closure: Closure | None = self.stage.worker.collect()
        except WorkerError:  # The sighting is lost, so the next one must tell what it would have.
            continuity, growth = self._under_way
            self._continuity = max(self._continuity, continuity)
            self._growth = _composed(self._growth, growth)
            return None
        if closure is None:
            return None
        self._last_place = max([self._last_place, *closure.places])
        self._map_from_chain = closure.map_from_chain
        if self._continuity < Continuity.BROKEN:  # Otherwise the answer is from before that, and the search goes on.
            self._wants_glances = closure.wants_glances
        if self.localisation and self._continuity is not Continuity.UNKNOWN:
            self.localisation.set_sigma(closure.sigma)
        if self._growth is not None:
            self._grow(self._growth)
        if closure.loop is not None:
            old, new = closure.loop
            event = "relocalised" if math.isinf(closure.loop_way) else "loop closed"
            level = logging.INFO if closure.loop_way > _NOTABLE_WAY else logging.DEBUG
            logger.log(level, "%s: frame %d shows the place of frame %d", event, new, old)
        return closure


def _composed(later: np.ndarray | None, earlier: np.ndarray | None) -> np.ndarray | None:
    """Two similarities, either of which may be missing."""
    if later is None or earlier is None:
        return earlier if later is None else later
    return later @ earlier
