"""Builds the occupancy grid beside the odometry: it gathers the depth of a short stretch into each submap."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from voldor_ros.config import GridSettings
from voldor_ros.geometry.base_plane import flat
from voldor_ros.geometry.lie import invert, orthonormal, rigid
from voldor_ros.geometry.similarity import rigid_part, scale_of, translation_between
from voldor_ros.mapping.frame_input import DepthInput
from voldor_ros.mapping.grid.anchored_submaps import AnchoredSubmaps
from voldor_ros.mapping.grid.submap import Submap, Submaps, fused, rasterized
from voldor_ros.runtime.rate_limiter import RateLimiter
from voldor_ros.runtime.threads import lower_priority
from voldor_ros.runtime.worker import Worker

_RATE = 5.0  # Hz. A robot that turns on the spot at 1 rad/s then sees each wall seven times.
_TRAVEL = 20  # Cells that the camera may move within one submap. The odometry drifts by far less than one over that.


class _Active(NamedTuple):
    """The submap that is being gathered. Until it is finished, the odometry gives its pose."""

    submap: Submap
    """In the level frame on whose cells it lies."""
    path_from_level: np.ndarray
    """A similarity."""
    start: np.ndarray
    """The camera's pose there, in the level frame."""


class GridBuilder:
    """The tracker's thread feeds it, and any thread may read `submaps`."""

    def __init__(self, settings: GridSettings, loaded: Submaps | None, background: bool) -> None:
        self._settings = settings
        self._resolution = settings.resolution
        self.changes = 0
        """Counts up whenever `submaps` may give something new."""
        self._finished = AnchoredSubmaps(loaded.items if loaded else [], self._resolution)
        self._active: _Active | None = None
        self._map_from_path = np.eye(4)
        self._level = loaded.items[0].pose if loaded else None
        """A frame in the map, with whose cells each new submap's are lined up. Resampling then leaves walls whole."""
        self._limiters: dict[int, RateLimiter] = defaultdict(lambda: RateLimiter(_RATE))
        self._last_sources: dict[int, int] = {}
        """Both by each camera's index."""
        self._worker: Worker[_Active] = Worker("grid", background, lower_priority)

    def submaps(self) -> Submaps | None:
        """None while there is none."""
        active = self._active
        submaps = self._finished.located() + ([] if active is None else [self._in_map(active)])
        return Submaps(submaps, self._resolution) if submaps else None

    def follow(self, places: Mapping[int, np.ndarray], strays: Collection[int]) -> None:
        """Take over loop closure's corrections. See `AnchoredSubmaps.follow`."""
        self._finished.follow(places, strays)
        self.changes += 1

    def catch_up(self, map_from_path: np.ndarray) -> None:
        """Take over the newest place's correction, and any frame that has been gathered meanwhile."""
        self._map_from_path = map_from_path
        self._collect()

    def add(self, stamp: float, path_pose: np.ndarray, depth: DepthInput) -> None:
        """Take in a frame's depth if it is due, there is time, and it is not the last one carried on."""
        limiter = self._limiters[depth.camera]
        if self._worker.busy or depth.source == self._last_sources.get(depth.camera) or not limiter.is_due(stamp):
            return
        limiter.take(stamp)
        self._last_sources[depth.camera] = depth.source
        active = self._active
        if active and translation_between(invert(active.path_from_level) @ path_pose, active.start) > (
            _TRAVEL * self._resolution
        ):
            self.finish_submap()
        self._worker.submit(self._with_frame, self._active, path_pose, self._map_from_path, depth)
        self._collect()

    def finish_submap(self, keeps_it: bool = True) -> None:
        """End the present submap, as before a gap in the odometry."""
        self._collect()
        self._worker.discard()
        if self._active is not None and keeps_it:
            self._finished.add(self._in_map(self._active))
        self._active = None
        self.changes += 1

    def close(self) -> None:
        """End the thread."""
        self._worker.close()

    def _collect(self) -> None:
        if (active := self._worker.collect()) is not None:
            self._active = active
            self.changes += 1

    def _in_map(self, active: _Active) -> Submap:
        return active.submap.moved(orthonormal(rigid_part(self._map_from_path @ active.path_from_level)))

    def _with_frame(
        self, active: _Active | None, path_pose: np.ndarray, map_from_path: np.ndarray, depth: DepthInput
    ) -> _Active:
        """The work of the grid's thread. `path_pose` is the first camera's."""
        own_pose = path_pose if depth.first_from_own is None else path_pose @ depth.first_from_own
        if active is None:
            observation = depth.observe(self._settings, 1.0 if depth.is_metric else scale_of(map_from_path))
            map_from_camera = rigid_part(map_from_path @ own_pose)
            map_from_level = self._lined_up(map_from_camera @ observation.camera_from_floor)
            level_from_floor = flat(invert(map_from_level) @ map_from_camera @ observation.camera_from_floor)
            submap = rasterized(observation, level_from_floor, depth.is_sensed)
            start = invert(map_from_level) @ rigid_part(map_from_path @ path_pose)
            return _Active(submap, invert(map_from_path) @ map_from_level, start)
        level_from_camera = invert(active.path_from_level) @ own_pose
        observation = depth.observe(self._settings, 1.0 if depth.is_metric else scale_of(level_from_camera))
        level_from_floor = flat(rigid_part(level_from_camera) @ observation.camera_from_floor)
        new = rasterized(observation, level_from_floor, depth.is_sensed)
        return active._replace(submap=fused([active.submap, new], self._resolution))

    def _lined_up(self, map_from_floor: np.ndarray) -> np.ndarray:
        """The frame on the same floor that has the heading of `_level`, and a corner of its cells for an origin."""
        if self._level is None:
            self._level = map_from_floor
        level_from_floor = flat(invert(self._level) @ map_from_floor)
        corner = self._resolution * np.rint(level_from_floor[:3, 3] / self._resolution)
        return map_from_floor @ invert(level_from_floor) @ rigid(np.eye(3), corner)
