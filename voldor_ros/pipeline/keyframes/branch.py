"""The keyframe branch: flow, the VOLDOR window, new landmarks, and the estimator's window."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import RIGID, Keyframe, ScaleSource
from voldor_ros.estimator.estimator import WindowInput
from voldor_ros.estimator.landmarks.local_map import LocalMap, MapKeyframe
from voldor_ros.estimator.window import FREE_KEYFRAMES, SlidingWindow
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import invert, se3_log
from voldor_ros.geometry.sampling import nearest
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.keyframes.back_end import BackEnd, WindowResult
from voldor_ros.pipeline.keyframes.dense import Candidate, DenseStage, FlowMeasurement
from voldor_ros.pipeline.keyframes.reflections import may_be_reflections
from voldor_ros.pipeline.per_frame.flow_check import graded
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor
from voldor_ros.pipeline.resources import Resources
from voldor_ros.pipeline.source_of_scale import MapScale
from voldor_ros.refinement.deferred import Deferred
from voldor_ros.sensors.depth.in_wide_view import PinholePixels
from voldor_ros.sensors.ground.alignment import GrayImage, GroundPlane, ImagePair
from voldor_ros.tracking.corners import cell_size, find_corners
from voldor_ros.tracking.photometric_check import PhotometricCheck, ReferenceImage
from voldor_ros.tracking.pose_measurement import PoseMeasurement
from voldor_ros.tracking.semi_direct import TrackingMap
from voldor_ros.voldor.scale_mismatch import ScaleMismatch, depth_ratios
from voldor_ros.voldor.view import View
from voldor_ros.voldor.window import ScaleMemory

# Rigidness under which a landmark in the map is doubted. Far under `RIGID`: an old landmark has proved itself.
_MOVING = 0.1
_MIRRORED = 0.7  # Of a sensor's inverse depth. What the flow sees further off is a reflection, or lies behind an edge.
_HEIGHTS_PER_DEPTH = 8.0  # A guess at the scene's depth, for the frames before the ground is first seen.

logger = logging.getLogger(__name__)


class SceneSize(NamedTuple):
    """What one map hands to the next, so that a monocular camera keeps its scale roughly."""

    depth: float
    """The typical one."""
    memory: ScaleMemory = ScaleMemory()

    @classmethod
    def guessed(cls, camera_height: float) -> "SceneSize":
        """Before any map."""
        return cls(_HEIGHTS_PER_DEPTH * camera_height if camera_height else 1.0)


class FinishedKeyframe(NamedTuple):
    """The result for one keyframe, in the map's world."""

    keyframe: Keyframe
    refinement: Deferred
    starts_map: bool
    tracking_map: TrackingMap | None
    reference: ReferenceImage
    rigid_fraction: float
    """The mean rigidness of what is visible."""
    has_depth: bool
    tracked_at: np.ndarray
    """The keyframe's pose as it was handed in."""
    scale_correction: float
    """The factor by which the world has been rescaled since."""
    optimized: WindowResult
    measured_by: ScaleSource | None
    """What gave this keyframe metres, if anything did."""
    scene_size: SceneSize
    revised: dict[int, np.ndarray]
    """The poses of the last consecutive keyframes, by frame number."""
    depth_ratios: np.ndarray | None = None
    """A sensor's depth over the flow's, if the two could be compared."""
    checked_pose: PoseMeasurement | None = None
    """If the keyframe got its flow check on this branch: the pose that came of it."""


class KeyframeBranch:
    """Owns both windows and the local map. One thread at a time may call it."""

    def __init__(
        self,
        preprocessor: Preprocessor,
        resources: Resources,
        config: Config,
        scene_size: SceneSize,
        window: SlidingWindow,
    ) -> None:
        self._frame_builder = frame_builder = preprocessor.frame_builder
        self._dense = DenseStage(frame_builder, resources, config)
        self._window = self._dense.window
        self._window.typical_inverse_depth = 1.0 / scene_size.depth
        self._window.memory = scene_size.memory
        self.cell = cell_size(frame_builder.visible.for_tracker.shape, config.tracker.points)
        self._map: LocalMap | None = None
        if config.tracker.enabled:
            self._map = LocalMap(
                frame_builder.rectifier.tracker_view, frame_builder.rectifier.view, self.cell, preprocessor.calibration
            )
        self._back_end = BackEnd(window, self._map, config.camera_height)
        self._seeks_ground = config.camera_height > 0
        self._ground = preprocessor.ground
        self._scale_mismatch = ScaleMismatch()
        self._keyframes_in_map = 0

    def can_start(self, frame: Frame) -> bool:
        """Whether the frame shows enough to begin a map."""
        return self._dense.corners(frame) is not None

    def start(
        self, frame: Frame, world_from_camera: np.ndarray, scale: MapScale, measured: WindowInput
    ) -> FinishedKeyframe:
        """Begin a new map at the frame."""
        if not frame.has_depth:
            frame = frame.without_sensor()
        depth_before = self._scene_depth
        view = self._dense.start(frame, world_from_camera)
        self._keyframes_in_map = 0
        self._scale_mismatch = ScaleMismatch()
        self.add_links(measured)
        self._back_end.begin_map()
        optimized = self._optimize(frame, view, scale, measured, had_depth=False)
        scale_correction = self._scene_depth / depth_before if scale.source is ScaleSource.ARBITRARY else 1.0
        return self._finish(frame, view, world_from_camera, optimized, scale)._replace(
            scale_correction=scale_correction
        )

    def add_links(self, measured: WindowInput) -> None:
        """Give the estimator's window its next nodes."""
        self._back_end.add_links(measured, self._scene_depth)

    def estimate_pose(
        self, frame: Frame, check: PhotometricCheck, tracked: PoseMeasurement | None, scale: MapScale
    ) -> FlowMeasurement | None:
        """The frame's pose from RAFT and VOLDOR, which need no guess; or the tracker's, if that proves better."""
        corners = self._dense.corners(frame)
        if corners is None:
            return None
        return self._dense.estimate_pose(_with_fitting_sensor(frame, scale), check, corners, tracked)

    def check_and_add(
        self, frame: Frame, check: PhotometricCheck, tracked: PoseMeasurement, scale: MapScale, measured: WindowInput
    ) -> FinishedKeyframe:
        """`estimate_pose` and then `add`, while the tracker goes on from its own pose.

        A better one comes as a correction.
        """
        measurement, candidate = self.estimate_pose(frame, check, tracked, scale) or (tracked, None)
        measured = measured.moved(invert(tracked.world_from_camera) @ measurement.world_from_camera)
        finished = self.add(frame, measurement, candidate, scale, measured)
        checked_pose = graded(measurement, check.mismatch(measurement))
        return finished._replace(tracked_at=tracked.world_from_camera, checked_pose=checked_pose)

    def add(
        self,
        frame: Frame,
        measurement: PoseMeasurement,
        candidate: Candidate | None,
        scale: MapScale,
        measured: WindowInput,
    ) -> FinishedKeyframe:
        """Make a tracked frame the newest keyframe.

        `candidate` is what `estimate_pose` made of it, if that found its pose.
        """
        tracked_at = measurement.world_from_camera
        if frame.has_depth and not scale.fits_sensor:
            return self.start(frame, tracked_at, scale, measured)
        frame = _with_fitting_sensor(frame, scale)
        had_depth = self._has_depth

        view = self._dense.enter(candidate or self._dense.follow(frame, tracked_at))
        self.add_links(measured.moved(invert(tracked_at) @ view.world_from_camera))
        self._back_end.make_room(had_depth)
        optimized = self._optimize(frame, view, scale, measured, had_depth)

        before = self._window.views[1]
        old_from_new = invert(before.world_from_camera) @ view.world_from_camera
        ratios = depth_ratios(view, before, old_from_new, self._window.camera)
        scale_correction = None if ratios is None else self._scale_mismatch.scale_correction(ratios)
        if scale_correction is not None and self.can_start(frame):
            logger.warning(
                "the last steps were %.2f times as long as the depth says: the map starts anew", 1 / scale_correction
            )
            first = self.start(frame, view.world_from_camera, scale, measured)
            return first._replace(tracked_at=tracked_at, scale_correction=scale_correction)
        return self._finish(frame, view, tracked_at, optimized, scale)._replace(depth_ratios=ratios)

    @property
    def _scene_depth(self) -> float:
        return 1.0 / self._window.typical_inverse_depth

    @property
    def _has_depth(self) -> bool:
        """The landmarks carry the scale over a keyframe whose flow has failed."""
        return self._window.depth.is_usable() or (self._map is not None and self._map.has_depth())

    def _optimize(
        self, frame: Frame, view: View, scale: MapScale, measured: WindowInput, had_depth: bool
    ) -> WindowResult:
        """New landmarks, the estimator's window, and its poses and its scale back into VOLDOR's."""
        if self._map:
            self._add_landmarks(self._map, frame, view, measured)
        seeks_ground = (
            self._seeks_ground and frame.sensor is None and scale.needs_metres and len(self._window.views) > 1
        )
        optimized = self._back_end.optimize(
            has_sensor=frame.sensor is not None,
            had_depth=had_depth,
            has_depth=self._has_depth,
            measured=measured,
            find_ground=partial(self._find_ground, frame.down) if seeks_ground else None,
        )
        if optimized.factor != 1.0:
            self._window.rescale(optimized.factor, view.world_from_camera[:3, 3].copy())
        self._window.move(self._back_end.poses)
        return optimized

    def _add_landmarks(self, local_map: LocalMap, frame: Frame, view: View, measured: WindowInput) -> None:
        """Where the window is rigid; and beyond a fisheye's pinhole view, where only their depth filters judge them."""
        window = self._window
        camera = self._frame_builder.rectifier.view
        keyframe = MapKeyframe(frame.number, frame.pyramid, view.world_from_camera, measured.confidence, measured.twist)
        if measured.earlier_rate:
            local_map.revise_rate(*measured.earlier_rate)
        taken = local_map.add_keyframe(keyframe, frame.sensor, window.typical_inverse_depth)
        local_map.distrust_near(window.rigidness < _MOVING, window.camera)

        corners = find_corners(frame.tracker_gray, frame.visible.for_tracker, self.cell, taken)
        seen = PinholePixels(self._frame_builder.rectifier.tracker_view, camera, corners)
        working_corners = camera.pixels_in(window.camera, seen.pixels)
        is_sound = (nearest(window.rigidness, working_corners) >= RIGID) | window.may_be_new(working_corners)
        dense = window.depth.at(working_corners)
        sensed = frame.sensor.at(seen.pixels) if frame.sensor else DepthMap.unknown(len(seen.pixels))
        is_sound &= ~(dense.inverse_depth < _MIRRORED * sensed.inverse_depth)
        if frame.floor is not None and frame.down is not None and frame.sensor is not None:
            is_sound &= ~may_be_reflections(window, frame.floor, working_corners, sensed)
        slopes = seen.slopes(window.depth.slopes(working_corners) * (window.camera.width / camera.width))
        is_wanted = ~seen.is_inside
        is_wanted[seen.is_inside] = is_sound
        dense, sensed = (seen.depth(each).rows(is_wanted) for each in (dense, sensed))
        local_map.add_landmarks(corners[is_wanted], dense, slopes[is_wanted], sensed)

    def _find_ground(self, down: np.ndarray | None, poses: Mapping[int, np.ndarray]) -> GroundPlane | None:
        """Its plane, from the window's two newest images at these poses."""
        window = self._window
        window.move(poses)
        new, old = window.views[:2]
        old_from_new = invert(old.world_from_camera) @ new.world_from_camera
        rectifier = self._frame_builder.rectifier
        intrinsics = self._map.calibration.intrinsics if self._map else Intrinsics()
        pair = ImagePair(
            GrayImage(new.gray, new.small.gray),
            GrayImage(old.gray, old.small.gray),
            old_from_new,
            view=rectifier.view,
            working=window.camera,
            usable=new.visible.working,
            intrinsics=intrinsics.in_pinhole_view(rectifier.tracker_view, rectifier.view),
        )
        side_before = self._ground.side
        ground = self._ground.find(
            pair, window.reliable_depth, rotation_vector=se3_log(old_from_new)[3:], given_down=down
        )
        if self._ground.side != side_before:
            self._back_end.forget_ground()
        return ground

    def _finish(
        self, frame: Frame, view: View, tracked_at: np.ndarray, optimized: WindowResult, scale: MapScale
    ) -> FinishedKeyframe:
        others = optimized.scale_sources[:1] if scale.needs_metres or self._keyframes_in_map == 0 else ()
        self._keyframes_in_map += 1
        has_depth = self._has_depth
        visible = view.visible.working
        refinement = self._dense.refinement()
        return FinishedKeyframe(
            keyframe=self._dense.keyframe(frame, refinement),
            refinement=refinement,
            starts_map=self._keyframes_in_map == 1,
            tracking_map=self._map.snapshot(has_depth) if self._map else None,
            reference=self._dense.reference(),
            rigid_fraction=float(self._window.rigidness[visible].sum() / max(1, np.count_nonzero(visible))),
            has_depth=has_depth,
            tracked_at=tracked_at,
            scale_correction=optimized.factor,
            optimized=optimized,
            measured_by=frame.sensor.source if frame.sensor else next(iter(others), None),
            scene_size=SceneSize(self._scene_depth, self._window.memory),
            revised=dict(list(self._back_end.poses.items())[-FREE_KEYFRAMES - 1 :]),
        )


def _with_fitting_sensor(frame: Frame, scale: MapScale) -> Frame:
    """The frame; without its sensor if that measured too little, or if the map is at another scale."""
    return frame if scale.fits_sensor and frame.has_depth else frame.without_sensor()
