"""What happens to a keyframe: flow, the VOLDOR window, new points, bundle adjustment and scale."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Keyframe
from voldor_ros.flow.backend import Backend
from voldor_ros.geometry.corners import cell_size, find_corners
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.placement import Placement
from voldor_ros.geometry.sampling import nearest
from voldor_ros.pipeline.dense import DenseStage
from voldor_ros.pipeline.front_end import Frame, FrontEnd
from voldor_ros.scale.ground import HeightFilter, ground_in, refine_ground
from voldor_ros.tracking.local_map import ADJUSTED, LocalMap, MapKeyframe
from voldor_ros.tracking.semi_direct import TrackingMap
from voldor_ros.voldor.window import ScaleMemory

_RIGID, _MOVING = 0.5, 0.1  # Rigidness that a new point needs; under which an old one is doubted.
_MAX_UNSENSED = 5  # Keyframes. After more, the scale may have drifted, and the sensor's return starts a new map.
_HEIGHTS_PER_DEPTH = 8.0  # A guess at the scene's depth, for the frames before the ground is first seen.


class Mapped(NamedTuple):
    """The result for one keyframe, in the mapper's world."""

    keyframe: Keyframe
    tracking_map: TrackingMap | None
    placed_at: np.ndarray
    """The keyframe's pose as it was handed in."""
    growth: float
    """The factor by which the world has grown since."""
    scene_depth: float
    has_depth: bool
    scale_source: str
    revised: dict[int, np.ndarray]
    """The poses of the last consecutive keyframes, by frame number."""
    memory: ScaleMemory


class Mapper:
    """Owns the window and the local map. One thread at a time may call it."""

    def __init__(self, front: FrontEnd, backend: Backend, config: Config, last: Mapped | None) -> None:
        self._front, self._dense = front, DenseStage(front, backend, config)
        self.cell = cell_size(front.usable.shape, config.tracker.points)
        self._map = (
            LocalMap(front.rectifier.view, self.cell, config.tracker.self_calibrate) if config.tracker.enabled else None
        )
        self._height = HeightFilter(config.camera_height) if config.camera_height else None
        self._unsensed, self._count = _MAX_UNSENSED + 1, 0
        self._source = "carried" if last and last.scale_source != "arbitrary" else "arbitrary"
        depth = last.scene_depth if last else _HEIGHTS_PER_DEPTH * config.camera_height or 1.0
        self._dense.window.typical_inverse_depth = 1.0 / depth
        self._dense.window.memory = last.memory if last else ScaleMemory()

    def start(self, frame: Frame, world_from_camera: np.ndarray) -> Mapped | None:
        """Begin a new map at the frame, unless it shows too little."""
        if self._dense.corners(frame) is None:
            return None
        frame, before = replace(frame, sensor=frame.sensor if frame.has_depth else None), self._scene_depth
        self._dense.look(frame, world_from_camera)
        self._dense.start()
        self._unsensed, self._count = _MAX_UNSENSED + 1, 0
        if self._height:
            self._height.forget()
        self._extend_map(frame, keyframes_kept=0)
        growth = self._scene_depth / before if self._source == "arbitrary" else 1.0
        return self._result(frame, world_from_camera, growth)

    def place(self, frame: Frame, predicted: np.ndarray) -> Placement | None:
        """The frame's pose from RAFT and VOLDOR, which need no guess."""
        corners = self._dense.corners(frame)
        if corners is None:
            return None
        self._dense.look(self._with_trusted_sensor(frame), predicted)
        return self._dense.place(corners)

    def add(self, frame: Frame, placement: Placement) -> Mapped | None:
        """Make a placed frame the newest keyframe."""
        if frame.has_depth and self._unsensed > _MAX_UNSENSED:
            return self.start(frame, placement.world_from_camera)
        frame, had_depth = self._with_trusted_sensor(frame), self._has_depth
        if placement.by == "tracker":
            self._dense.look(frame, placement.world_from_camera)
            self._dense.follow()
        self._dense.enter()
        self._extend_map(frame, keyframes_kept=None if had_depth else 1)
        return self._result(frame, placement.world_from_camera, self._rescale_to_ground(frame))

    @property
    def _scene_depth(self) -> float:
        return 1.0 / self._dense.window.typical_inverse_depth

    @property
    def _has_depth(self) -> bool:
        """The points carry the scale over a keyframe whose flow has failed."""
        return self._dense.window.depth.is_usable() or (self._map is not None and self._map.has_depth())

    def _with_trusted_sensor(self, frame: Frame) -> Frame:
        return frame if self._unsensed <= _MAX_UNSENSED and frame.has_depth else replace(frame, sensor=None)

    def _extend_map(self, frame: Frame, keyframes_kept: int | None) -> None:
        """New points where the window is rigid, bundle adjustment, and its poses back into the window."""
        local_map, window, view = self._map, self._dense.window, self._front.rectifier.view
        if local_map is None:
            return
        if keyframes_kept is not None:
            local_map.forget_points(keyframes_kept)
        keyframe = MapKeyframe(frame.number, frame.pyramid, self._dense.view.world_from_camera)
        taken = local_map.add_keyframe(keyframe, frame.sensor, window.typical_inverse_depth)
        local_map.distrust_near(window.rigidness < _MOVING, window.camera)
        corners = find_corners(frame.gray, self._front.usable, self.cell, taken)
        corners = corners[nearest(window.rigidness, view.pixels_in(window.camera, corners)) >= _RIGID]
        small = view.pixels_in(window.camera, corners)
        slopes = window.depth.slopes(small) * (window.camera.width / view.width)
        sensed = frame.sensor.at(corners) if frame.sensor else DepthMap.unknown(len(corners))
        local_map.add_points(corners, window.depth.at(small), slopes, sensed)
        if self._has_depth:
            local_map.adjust(hold_scale=frame.sensor is None)
            window.move({each.number: each.world_from_camera for each in local_map.keyframes})

    def _rescale_to_ground(self, frame: Frame) -> float:
        window = self._dense.window
        if self._height is None or frame.sensor is not None or self._unsensed < _MAX_UNSENSED:
            return 1.0
        plane = ground_in(window.depth, window.camera)
        if plane is not None and len(window.views) > 1:
            (new, old), k = window.views[:2], self._map.calibration.radial.value if self._map else 0.0
            old_from_new = invert(old.world_from_camera) @ new.world_from_camera
            plane = refine_ground(plane, new.gray, old.gray, old_from_new, self._front.rectifier.view, k)
        growth = self._height.update(plane)
        if plane is not None:
            # A young map grows from its start, which keeps the path whole. Later, that would make the pose jump.
            centre = window.views[-1 if self._count < 2 else 0].world_from_camera[:3, 3].copy()
            window.rescale(growth, centre)
            if self._map:
                self._map.rescale(growth, centre)
            self._source = "camera_height"
        return growth

    def _result(self, frame: Frame, placed_at: np.ndarray, growth: float) -> Mapped:
        self._count += 1
        self._unsensed = 0 if frame.sensor else self._unsensed + 1
        if frame.sensor:
            self._source = frame.sensor.name
        elif self._unsensed > 1 and self._source not in ("arbitrary", "camera_height"):
            self._source = "carried"
        window, has_depth = self._dense.window, self._has_depth
        snapshot = self._map.snapshot(has_depth) if self._map else None
        recent = self._map.keyframes[-ADJUSTED - 1 :] if self._map else window.views[1::-1]
        revised = {each.number: each.world_from_camera for each in recent}
        keyframe = self._dense.keyframe()
        scale = placed_at, growth, self._scene_depth, has_depth, self._source
        return Mapped(keyframe, snapshot, *scale, revised, window.memory)
