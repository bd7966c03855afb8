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
from voldor_ros.mapping.keyframe_path import KeyframePath
from voldor_ros.mapping.places.features import RectifiedImage, describe, reduced
from voldor_ros.mapping.places.localization import Localization
from voldor_ros.mapping.places.query import Continuity, LoopQuery, LoopResult
from voldor_ros.mapping.stage import Stage, require
from voldor_ros.runtime.rate_limiter import RateLimiter
from voldor_ros.tracking.pose_measurement import PoseSource

_RELOCALIZATION_RATE = 10.0  # Hz, at most. Frames that follow faster show the same, and their agreement says nothing.
_NOTABLE_LOOP = 1.5  # Round a loop. A camera that follows its old path closes a shorter one at nearly every keyframe.
_LIFTING = 0.5  # Seconds that it takes at least to carry a robot anywhere.
_KEPT_IMAGES = 30  # Live, a keyframe's depth comes some frames after its image.

logger = logging.getLogger(__name__)


class LoopClient:
    """Keeps the similarity map_from_path, which is loop closure's correction."""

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
        self.localization = Localization(loaded) if loaded else None
        self.keyframe_path = KeyframePath(takes_revisions=not (config.lidar.register or config.planar))
        self._map_from_path = np.eye(4)
        self._views: deque[tuple[int, RectifiedImage]] = deque(maxlen=_KEPT_IMAGES)
        """The latest frames', by number."""
        self._last_place = -1
        """The number of the newest frame that the search has kept, or may keep."""
        self._continuity = Continuity.STEADY
        self._scale_correction: np.ndarray | None = None
        """Both are what the search has yet to be told."""
        self._under_way: tuple[Continuity, np.ndarray | None] = (self._continuity, self._scale_correction)
        """The same two, as the last query has told them."""
        self._wants_relocalization = loaded is not None
        self._seen_at = -math.inf
        """When vision last tracked a frame."""
        self._relocalization_limiter = RateLimiter(_RELOCALIZATION_RATE)

    def mark_gap(self) -> None:
        """The motion up to the next frame is unknown."""
        self._interrupt(Continuity.UNKNOWN)
        self.keyframe_path.cut()
        if self.localization:
            self.localization.set_sigma(math.inf)

    def update(self, estimate: Estimate, view: RectifiedImage, scene_depth: float) -> Estimate:
        """Hand the newest keyframe to the search, if there is time."""
        self._follow(estimate)
        self._views.append((estimate.number, view))
        result = self._collect()
        make_query = None if self.stage.worker.busy else self._next_query(estimate, scene_depth)
        if make_query is not None:
            self.stage.submit("add", lambda: (make_query(),))
            self._under_way = self._continuity, self._scale_correction
            self._continuity = Continuity.STEADY
            self._scale_correction = None
            result = result or self._collect()
        if result is not None:
            estimate = replace(
                estimate,
                loop=result.loop,
                places={number: rigid_part(pose) for number, pose in result.places.items()},
                place_scales={number: scale_of(pose) for number, pose in result.places.items()},
            )
        scale = scale_of(self._map_from_path)
        estimate = replace(
            estimate, map_pose=rigid_part(self._map_from_path @ self.keyframe_path.pose), map_scale=scale
        )
        if self.localization and self.localization.is_localised and estimate.state != TrackingState.LOST:
            return replace(estimate, localised=True, map_covariance=self.localization.covariance(scale * scene_depth))
        return estimate

    def _follow(self, estimate: Estimate) -> None:
        """Note what the frame has changed."""
        scale_correction = self.keyframe_path.add(estimate)
        if scale_correction is not None:
            self._scale_correction = _composed(scale_correction, self._scale_correction)
            self._rescale(scale_correction)
        if self.localization:
            if self.localization.take_hint(
                estimate.stamp, self.keyframe_path.pose, self._map_from_path @ self.keyframe_path.pose
            ):
                self.mark_gap()
            self.localization.watch(estimate.stamp)
        if self.localization and estimate.state != TrackingState.LOST:
            self.localization.add_step(estimate.covariance, scale_of(self._map_from_path))
        self._note_continuity(estimate)

    def _note_continuity(self, estimate: Estimate) -> None:
        if estimate.placed_by not in (PoseSource.TRACKER, PoseSource.VOLDOR):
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
        if self.localization or has_left_its_places:
            self._wants_relocalization = True

    def _rescale(self, scale_correction: np.ndarray) -> None:
        """The run's own map is rescaled with the path. A loaded one does not."""
        is_held = self.localization is not None and self.localization.is_localised
        self._map_from_path = (
            (np.eye(4) if is_held else scale_correction) @ self._map_from_path @ invert(scale_correction)
        )

    def _next_query(self, estimate: Estimate, scene_depth: float) -> Callable[[], LoopQuery] | None:
        """The newest keyframe if that has not been sent, or else the present frame for a relocalization query.

        Its features are found in the call that is returned.
        """
        if estimate.state == TrackingState.LOST:
            return None
        views = dict(self._views)
        keyframe = estimate.keyframe
        is_new = (
            keyframe is not None
            and keyframe.number > self._last_place
            and keyframe.number in self.keyframe_path.keyframes
        )
        if keyframe is not None and is_new and keyframe.number in views:
            number = self._last_place = keyframe.number
            view = views[number]._replace(dense=keyframe.unrefined)
            pose = self.keyframe_path.keyframes[number]
        elif self._wants_relocalization and self._relocalization_limiter.is_due(estimate.stamp):
            number, view = self._views[-1]
            pose = self.keyframe_path.pose
        else:
            return None
        self._relocalization_limiter.take(estimate.stamp)
        query = partial(
            LoopQuery,
            number=number,
            focal=reduced(view.camera).focal,
            is_keyframe=view.dense is not None,
            pose=pose,
            scene_depth=scene_depth,
            is_metric=estimate.metric,
            continuity=self._continuity,
            scale_correction=self._scale_correction,
            revised=dict(self.keyframe_path.keyframes),
            hint=self.localization.hint if self.localization else None,
        )
        return lambda: query(features=describe(view))

    def _collect(self) -> LoopResult | None:
        """Adopt the search's answer, if there is one."""
        try:
            result: LoopResult | None = self.stage.worker.collect()
        except WorkerError:  # The query is lost, so the next one must tell what it would have.
            continuity, scale_correction = self._under_way
            self._continuity = max(self._continuity, continuity)
            self._scale_correction = _composed(self._scale_correction, scale_correction)
            return None
        if result is None:
            return None
        self._last_place = max([self._last_place, *result.places])
        self._map_from_path = result.map_from_path
        if self._continuity < Continuity.BROKEN:  # Otherwise the answer is from before that, and the search goes on.
            self._wants_relocalization = result.wants_relocalization
        if self.localization and self._continuity is not Continuity.UNKNOWN:
            self.localization.set_sigma(result.sigma)
        if self._scale_correction is not None:
            self._rescale(self._scale_correction)
        if result.loop is not None:
            old, new = result.loop
            event = "relocalised" if math.isinf(result.loop_length) else "loop closed"
            level = logging.INFO if result.loop_length > _NOTABLE_LOOP else logging.DEBUG
            logger.log(level, "%s: frame %d shows the place of frame %d", event, new, old)
        return result


def _composed(later: np.ndarray | None, earlier: np.ndarray | None) -> np.ndarray | None:
    """Two similarities, either of which may be missing."""
    if later is None or earlier is None:
        return earlier if later is None else later
    return later @ earlier
