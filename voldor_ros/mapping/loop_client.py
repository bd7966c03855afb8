"""The odometry's side of loop closure: it hands frames to that stage, and applies the correction that comes back."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import WorkerError
from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import rigid_part, scale_of, similarity, translation_between
from voldor_ros.mapping.frame_input import FrameInput
from voldor_ros.mapping.grid.builder import GridBuilder
from voldor_ros.mapping.grid.submap import Submaps
from voldor_ros.mapping.keyframe_path import KeyframePath
from voldor_ros.mapping.places.features import describe, reduced
from voldor_ros.mapping.places.localization import Localization
from voldor_ros.mapping.places.query import Continuity, InitialPose, LoopQuery, LoopResult
from voldor_ros.mapping.places.view_selection import ViewSelection
from voldor_ros.mapping.stage import Stage, require
from voldor_ros.runtime.rate_limiter import RateLimiter
from voldor_ros.tracking.pose_measurement import PoseSource

_RELOCALIZATION_RATE = 10.0  # Hz, at most. Frames that follow faster show the same, and their agreement says nothing.
_NOTABLE_LOOP = 1.5  # Round a loop. A camera that follows its old path closes a shorter one at nearly every keyframe.
_LIFTING = 0.5  # Seconds that it takes at least to carry a robot anywhere.

logger = logging.getLogger(__name__)


class _News(NamedTuple):
    """What the search must be told with the next query."""

    continuity: Continuity = Continuity.STEADY
    scale_correction: np.ndarray | None = None
    initial_covariance: np.ndarray | None = None
    """If the user's initial pose has set the correction."""

    def then(self, later: "_News") -> "_News":
        """Both as one."""
        is_cut = later.continuity is Continuity.UNKNOWN
        return _News(
            max(self.continuity, later.continuity),
            _composed(later.scale_correction, self.scale_correction),
            later.initial_covariance if is_cut else self.initial_covariance,
        )


class LoopClient:
    """Keeps the similarity map_from_path, which is loop closure's correction, and feeds the grid that it moves."""

    def __init__(self, config: Config, background: bool) -> None:
        reasons = {"map.load": config.map.load, "map.save": config.map.save, "grid.enabled": config.grid.enabled}
        setting = next((name for name, value in reasons.items() if value), "loop_closure.enabled")
        require("gtsam", setting, "BetweenFactorSimilarity3", pip_flags="--upgrade --pre")
        from voldor_ros.mapping.loop_closer import LoopCloser

        load = Path(config.map.load).expanduser() if config.map.load else None
        make_closer = partial(LoopCloser, config.loop_closure.max_places, load)
        self.stage = Stage("places", make_closer, background, journalled=["add"] if config.map.save else [])
        loaded = self.stage.call("loaded")
        if loaded:
            logger.info("loaded the map %s: %s", load, loaded)
        self.localization = Localization(loaded) if loaded else None
        self._loaded_grid: Submaps | None = self.stage.call("loaded_grid")
        self._grid_settings = replace(config.grid, resolution=(self._loaded_grid or config.grid).resolution)
        builds_grid = config.map.save or (config.grid.enabled and self._loaded_grid is None)
        self._grid = GridBuilder(self._grid_settings, self._loaded_grid, background) if builds_grid else None
        self.keyframe_path = KeyframePath(takes_revisions=not (config.lidar.register or config.planar))
        self._map_from_path = np.eye(4)
        self._views = ViewSelection()
        self._last_place = -1
        """The number of the newest frame that the search has kept, or may keep."""
        self._news = _News()
        self._under_way = _News()
        """What the last query has told."""
        self._wants_relocalization = loaded is not None
        self._seen_at = -math.inf
        """When vision last tracked a frame."""
        self._relocalization_limiter = RateLimiter(_RELOCALIZATION_RATE)

    @property
    def grid_version(self) -> int:
        """It changes with `submaps`."""
        return self._grid.changes if self._grid else 0

    def submaps(self) -> Submaps | None:
        """The grid's, if there is any. Any thread may ask."""
        return self._grid.submaps() if self._grid else self._loaded_grid

    def close(self) -> None:
        """End the threads and the process."""
        if self._grid:
            self._grid.close()
        self.stage.close()

    def mark_gap(self) -> None:
        """The motion up to the next frame is unknown."""
        self._interrupt(Continuity.UNKNOWN)
        self.keyframe_path.cut()
        if self.localization:
            self.localization.lose()

    def update(self, estimate: Estimate, frame: FrameInput) -> Estimate:
        """Hand the newest keyframe to the search, and the frame's depth to the grid, if there is time."""
        self._follow(estimate, frame)
        self._views.add(estimate.number, frame)
        result = self._collect()
        make_query = None if self.stage.worker.busy else self._next_query(estimate, frame)
        if make_query is not None:
            self.stage.submit("add", lambda: (make_query(),))
            self._under_way, self._news = self._news, _News()
            result = result or self._collect()
        if result is not None:
            estimate = replace(
                estimate,
                loop=result.loop,
                places={number: rigid_part(pose) for number, pose in result.places.items()},
                place_scales={number: scale_of(pose) for number, pose in result.places.items()},
            )
        map_pose = rigid_part(self._map_from_path @ self.keyframe_path.pose)
        estimate = replace(estimate, map_pose=map_pose, map_scale=scale_of(self._map_from_path))
        localization = self.localization
        if (
            localization
            and localization.is_localised
            and (estimate.state != TrackingState.LOST or localization.initial)
        ):
            estimate = replace(estimate, localised=True, map_covariance=localization.covariance(map_pose))
        if self._grid:
            self._feed_grid(self._grid, estimate, frame)
        return estimate

    def _feed_grid(self, grid: GridBuilder, estimate: Estimate, frame: FrameInput) -> None:
        grid.catch_up(self._map_from_path)
        if estimate.state == TrackingState.LOST:
            return
        for depth in filter(None, (frame.depth, *frame.extra_depths)):
            is_in_metres = depth.is_metric
            if self.localization:
                has_scale = is_in_metres or self.localization.has_scale
                is_in_metres = estimate.localised and self.localization.info.is_metric and has_scale
            if is_in_metres:
                grid.add(estimate.stamp, self.keyframe_path.pose, depth)

    def _follow(self, estimate: Estimate, frame: FrameInput) -> None:
        """Note what the frame has changed."""
        before = self.keyframe_path.pose
        scale_correction = self.keyframe_path.add(estimate, frame.lag)
        if scale_correction is not None:
            self._finish_submap()
            self._news = self._news.then(_News(scale_correction=scale_correction))
            self._rescale(scale_correction)
            before = scale_correction @ before
        if self.localization:
            self._follow_in_loaded_map(self.localization, estimate, before, frame.scale_sigma)
        self._note_continuity(estimate)

    def _follow_in_loaded_map(
        self, localization: Localization, estimate: Estimate, pose_before: np.ndarray, scale_sigma: float
    ) -> None:
        pose = self.keyframe_path.pose
        is_tracked = estimate.state != TrackingState.LOST
        if estimate.metric and localization.info.is_metric and not math.isclose(scale_of(self._map_from_path), 1.0):
            self._map_from_path = rigid_part(self._map_from_path @ pose_before) @ invert(rigid_part(pose_before))
        scale = scale_of(self._map_from_path)
        if localization.take_hint(estimate.stamp, pose, self._map_from_path @ pose):
            self.mark_gap()
        if is_tracked:
            localization.add_step(estimate, translation_between(pose_before, pose), scale, scale_sigma)
        if initial := localization.follow_initial(estimate.stamp, is_tracked):
            self._interrupt(Continuity.UNKNOWN)
            self._news = self._news._replace(initial_covariance=initial.covariance)
            self._map_from_path = similarity(initial.pose, scale) @ invert(pose)
        localization.watch(estimate.stamp)

    def _finish_submap(self, keeps_it: bool = True) -> None:
        if self._grid:
            self._grid.finish_submap(keeps_it)

    def _note_continuity(self, estimate: Estimate) -> None:
        # Wheels or an IMU may count most in a frame that vision has tracked too.
        if not estimate.inliers and estimate.placed_by not in (PoseSource.TRACKER, PoseSource.VOLDOR):
            self._interrupt(Continuity.BLIND if abs(estimate.stamp - self._seen_at) > _LIFTING else Continuity.BROKEN)
            return
        self._seen_at = estimate.stamp
        if len(estimate.revised) == 1:  # A new map has begun, at a guess.
            self._news = self._news.then(_News(Continuity.BROKEN))
        elif estimate.doubt or estimate.state == TrackingState.INITIALIZING:
            self._news = self._news.then(_News(Continuity.DOUBTFUL))

    def _interrupt(self, continuity: Continuity) -> None:
        self._news = self._news.then(_News(continuity))
        self._views.clear()
        if continuity is Continuity.UNKNOWN:
            self._finish_submap()
        has_left_its_places = continuity is Continuity.UNKNOWN and self._last_place >= 0
        if self.localization or has_left_its_places:
            self._wants_relocalization = True

    def _rescale(self, scale_correction: np.ndarray) -> None:
        """The run's own map is rescaled with the path. A loaded one does not."""
        is_held = self.localization is not None and self.localization.is_localised
        self._map_from_path = (
            (np.eye(4) if is_held else scale_correction) @ self._map_from_path @ invert(scale_correction)
        )

    def _next_query(self, estimate: Estimate, present: FrameInput) -> Callable[[], LoopQuery] | None:
        """The newest keyframe if that has not been sent, or else the present frame for a relocalization query.

        Its features are found in the call that is returned.
        """
        if estimate.state == TrackingState.LOST:
            return None
        poses = self.keyframe_path.keyframes
        new = {
            camera: keyframe
            for camera, keyframe in present.keyframes.items()
            if keyframe.number > self._last_place and keyframe.number in poses
        }
        if selected := self._views.of_keyframes(new):
            self._last_place = selected.number
            pose = poses[selected.number]
        elif self._wants_relocalization and self._relocalization_limiter.is_due(estimate.stamp):
            selected = self._views.of_present_frame()
            pose = self.keyframe_path.pose
        else:
            return None
        number, frame, camera, (image, first_from_own) = selected
        self._relocalization_limiter.take(estimate.stamp)
        covariance = self._news.initial_covariance
        steps = self.localization.send_steps() if self.localization else np.zeros(6)
        in_map = rigid_part(self._map_from_path @ pose)
        query = partial(
            LoopQuery,
            number=number,
            focal=reduced(image.camera).focal,
            is_keyframe=image.dense is not None,
            pose=pose,
            camera=camera,
            first_from_own=first_from_own,
            scene_depth=present.scene_depths[camera],
            is_metric=estimate.metric,
            continuity=self._news.continuity,
            scale_correction=self._news.scale_correction,
            initial=None if covariance is None else InitialPose(in_map, covariance + np.diag(steps)),
            step_variances=steps,
            revised=dict(self.keyframe_path.keyframes),
            hint=self.localization.hint if self.localization else None,
        )
        depth = frame.depth if self._loaded_grid and frame.depth and frame.depth.is_sensed else None
        return lambda: query(features=describe(image), scan=depth and depth.observe(self._grid_settings, 1.0))

    def _collect(self) -> LoopResult | None:
        """Adopt the search's answer, if there is one."""
        try:
            result: LoopResult | None = self.stage.worker.collect()
        except WorkerError:  # The query is lost, so the next one must tell what it would have.
            self._news = self._under_way.then(self._news)
            return None
        if result is None:
            return None
        self._last_place = max([self._last_place, *result.places])
        self._views.repeats_camera = result.awaits_confirmation
        news = self._news
        if self._grid:
            self._grid.follow(result.places, result.strays)
        if news.initial_covariance is None:
            self._map_from_path = result.map_from_path
            if news.scale_correction is not None:
                self._rescale(news.scale_correction)
        if news.continuity < Continuity.BROKEN:  # Otherwise the answer is from before that, and the search goes on.
            self._wants_relocalization = result.wants_relocalization
        if self.localization and news.continuity is not Continuity.UNKNOWN:
            self.localization.adopt(result)
            if not self.localization.is_localised:
                self._finish_submap(keeps_it=False)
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
