"""The per-frame branch: finds each frame's pose from all that measures it, and hands keyframes to their branch."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Keyframe, ScaleSource
from voldor_ros.estimator.estimator import Estimator, FusedPose
from voldor_ros.estimator.fusion import PROPAGATING
from voldor_ros.estimator.link import Source
from voldor_ros.estimator.window import SlidingWindow
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.keyframes.branch import FinishedKeyframe, KeyframeBranch, NewKeyframe
from voldor_ros.pipeline.keyframes.camera_mapper import SceneSize
from voldor_ros.pipeline.output.current_depth import LastKeyframe
from voldor_ros.pipeline.output.motion import Motion
from voldor_ros.pipeline.per_frame.camera_tracker import CameraTracker, VisualResult
from voldor_ros.pipeline.per_frame.fusion import FrameFusion
from voldor_ros.pipeline.per_frame.keyframe_images import keyframe_images
from voldor_ros.pipeline.per_frame.vision import Vision
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor
from voldor_ros.pipeline.resources import Resources
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.pipeline.state import Phase, State
from voldor_ros.runtime.threads import lower_priority, use_threads
from voldor_ros.runtime.worker import Worker
from voldor_ros.tracking.pose_measurement import Doubt, PoseSource
from voldor_ros.tracking.semi_direct import Tracker

_POSE_SOURCES = {
    Source.IMU: PoseSource.IMU,
    Source.GYROSCOPE: PoseSource.IMU,
    Source.WHEELS: PoseSource.WHEELS,
    Source.GEOMETRY: PoseSource.TRACKER,
}


class FrameBranch:
    """Feeds `estimator`, moves `motion`, and tells `scale` what it finds. `restart` must come first."""

    def __init__(
        self,
        config: Config,
        resources: Resources,
        background: bool,
        *,
        motion: Motion,
        estimator: Estimator,
        scale: SourceOfScale,
    ) -> None:
        self._config = config
        self._resources = resources
        self._background = background
        self._motion = motion
        self._estimator = estimator
        self._scale = scale
        self._worker: Worker[FinishedKeyframe] = Worker("keyframes", background, self._prepare_keyframe_thread)
        self.state = State()
        self.scene_size = SceneSize.guessed(config.camera_height)
        self.keyframe: Keyframe | None = None
        """The first camera's newest dense result, with its pose in the odometry's frame."""
        self.revised: dict[int, np.ndarray] = {}
        """The poses that a keyframe has revised during the present frame."""
        self.rescaled = 1.0
        """And the factor by which it has found all earlier lengths too small."""
        self.inliers = 0
        """How many matched landmarks agree with the present frame's pose."""
        self.seeing: set[int] = set()
        """With extra cameras: the indices of all that see texture in the present frame."""
        self.is_measured_by_others = False
        """Whether another sensor than the image has a part in the present frame's pose."""

    def restart(self, preprocessors: Sequence[Preprocessor]) -> None:
        """Forget the map, and any keyframe that is under way. Each camera has one of the preprocessors."""
        self._worker.discard()
        estimator = self._estimator
        window = SlidingWindow(estimator.reset(self._motion.pose), self._motion.pose)
        estimator.scene_depth = self.scene_size.depth
        self._branch = KeyframeBranch(preprocessors, self._resources, self._config, self.scene_size, window)
        rectifiers = [each.frame_builder.rectifier for each in preprocessors]
        self._fusion = FrameFusion(estimator, self._motion, self._scale, rectifiers[0].working)
        self.cameras = [
            CameraTracker(
                index,
                Tracker(rectifier.tracker_view, mapper.cell),
                estimator,
                mapper.extrinsics.body_from_view(window.values),
            )
            for index, (rectifier, mapper) in enumerate(zip(rectifiers, self._branch.cameras, strict=True))
        ]
        self._vision = Vision(
            self.cameras,
            self._branch,
            self._worker,
            self._config,
            background=self._background,
            state=self.state,
            estimator=estimator,
            scale=self._scale,
        )
        self._sensor_check = preprocessors[0].sensor_check
        self.keyframe = None
        self.state.reset()

    def catch_up(self) -> None:
        """A new frame has come: take over a keyframe that has been finished meanwhile."""
        self.revised = {}
        self.rescaled = 1.0
        self.inliers = 0
        self._adopt(self._worker.collect())

    def track_frame(self, frames: Sequence[Frame], corrections: Corrections) -> tuple[PoseSource, Doubt]:
        """What counts most in the frame's pose, and why that may be doubted. The first camera's frame comes first."""
        first = frames[0]
        self._vision.begin(frames)
        fresh = [frame for frame in frames if not self._fusion.is_stale(frame)]
        seen, results = self._vision.combine(self._measure(fresh), self._fusion.delay_sigmas)
        if seen and not self.state.has_depth and self._fusion.shows_moving_object(seen):
            seen, results = None, []
        tracked = {each.frame.camera: each.measurement for each in results}
        if len(self.cameras) > 1:
            self.seeing = {each.camera for each in fresh if each.camera in tracked or self._vision.corner_count(each)}
        by_lidar = None if seen else corrections.pose_by_lidar(self._estimator.pose, first.stamp)
        own_inliers = tracked[0].inliers if 0 in tracked and tracked[0].by is PoseSource.TRACKER else 0
        fused = self._fusion.fuse(first, seen or by_lidar, own_inliers, self.state.has_depth)
        self.is_measured_by_others = bool(fused and fused.sensors - {Source.VISION, Source.GYROSCOPE})
        if fused and fused.sensors & PROPAGATING and not self.state.has_depth:
            self._scale.propagated_by(ScaleSource.WHEELS if Source.WHEELS in fused.sensors else ScaleSource.IMU)

        doubt = Doubt.NONE if fresh else first.doubt
        if seen and fused and Source.VISION in fused.sensors:
            doubt, placed_by, self.inliers = seen.doubt, seen.by, seen.inliers
            self._keep_matches(results, fused)
            self._go_on(fresh, results, fused)
        elif self._vision.awaited and self.state.phase is Phase.ON_MAP:
            fused = fused or self._fusion.coast(first)
            placed_by = PoseSource.TRACKER
        else:
            placed_by = self._recover(first, fresh, fused, corrections, is_by_lidar=by_lidar is not None)
        self._extend_window()
        if fused is None:
            return placed_by, doubt
        if fused.leading and fused.leading is not Source.VISION:
            placed_by = (
                PoseSource.LIDAR if by_lidar and fused.leading is Source.GEOMETRY else _POSE_SOURCES[fused.leading]
            )
        is_vision_sure = bool(results) and results[0].measurement.doubt is Doubt.NONE
        if is_vision_sure and fused.rejected and fused.sensors | fused.rejected == {Source.VISION, Source.IMU}:
            doubt = Doubt.CONTRADICTED
        return placed_by, doubt

    def last_keyframe(self, frame: Frame) -> LastKeyframe | None:
        """Of the frame's camera, from the last tracked pose; None while that camera has no depth."""
        camera = self.cameras[frame.camera]
        newest = camera.newest
        if newest is None or not (self.state.has_depth and newest.has_depth):
            return None
        pose = self._motion.pose @ camera.body_from_frame(frame)
        return LastKeyframe(newest.refinement, invert(newest.keyframe.pose) @ pose, newest.keyframe.number)

    def dense_results(self) -> dict[int, Keyframe]:
        """The newest of each camera that has depth, by its index."""
        extras = {each.index: each.newest.keyframe for each in self.cameras[1:] if each.newest and each.has_depth}
        return ({0: self.keyframe} if self.keyframe else {}) | extras if self.state.has_depth else {}

    def scene_depths(self) -> list[float]:
        """Each camera's typical one."""
        return [each.newest.scene_depth if each.newest else self.scene_size.depth for each in self.cameras]

    def close(self) -> None:
        """End the background work."""
        self._worker.close()

    def _prepare_keyframe_thread(self) -> None:
        use_threads(self._config.threads)
        lower_priority()

    def _measure(self, frames: Sequence[Frame]) -> list[VisualResult]:
        attempts = self._vision.track(frames)
        has_failed = attempts and not (any(each.tracked for each in attempts) or self._vision.awaited)
        if has_failed and self._worker.busy:  # The keyframe that is under way may bring the landmarks that they lack.
            self._adopt(self._worker.collect(wait=True))
            attempts = self._vision.track(frames)
        return self._vision.results(attempts)

    def _keep_matches(self, results: Sequence[VisualResult], fused: FusedPose) -> None:
        """For a global adjustment, if they alone have given the frame's pose. A frame that repeats a view has none."""
        frame, measurement, *_ = results[0]
        is_alone = len(results) == 1 and frame.camera == 0 and fused.sensors == {Source.VISION}
        if self._resources.archive and is_alone and measurement.matches and frame.still_since is None:
            self._resources.archive.add_frame(self._branch.archived_cameras[0], frame.number, measurement.matches)

    def _go_on(self, frames: Sequence[Frame], results: Sequence[VisualResult], fused: FusedPose) -> None:
        """Vision has a part in the frame's pose. Send it down the keyframe branch, if that is free and it is due.

        There it has the fused pose, so that weak vision does not seed the map from its own.
        """
        for seen in results:
            camera = self.cameras[seen.frame.camera]
            camera.saw(seen.frame, fused.pose @ camera.body_from_image(seen))
        self.state.tracked()
        tracked = {seen.frame.camera for seen in results}
        others = [frame for frame in frames if frame.camera not in tracked and frame.doubt is not Doubt.FROZEN]
        is_back = any(each.camera in self.seeing and self.cameras[each.camera].keyframes_missed > 1 for each in others)
        if self._worker.busy or not ((is_back and self.state.has_depth) or self._vision.calls_for_keyframe(results)):
            return
        for seen in results:
            flow_check = self.cameras[seen.frame.camera].flow_check
            flow_check.keyframe_chosen(
                seen.measurement, is_confirmed=bool(fused.sensors & PROPAGATING) or len(results) > 1
            )
        leading = results[0]
        if leading.candidate and self.is_measured_by_others:
            results = [leading._replace(candidate=leading.candidate._replace(refine=None))]
        # Before a bare wall, a depth camera's geometry still keeps the map in metres.
        keeps_metres = self.state.has_depth and self._scale.of_map.fits_sensor
        joining = [each for each in others if each.camera in self.seeing or (keeps_metres and each.has_depth)]
        keyframe = self._choose_keyframe(results, joining)
        if leading.is_checked_later:
            pose = fused.pose @ keyframe.images[0].body_from_image
            measurement = leading.measurement._replace(world_from_camera=pose)
            self._worker.submit(self._branch.check_and_add, keyframe, leading.check, measurement)
        else:
            self._worker.submit(self._branch.add, keyframe)
        self._adopt(self._worker.collect())

    def _recover(
        self, first: Frame, fresh: Sequence[Frame], fused: FusedPose | None, corrections: Corrections, is_by_lidar: bool
    ) -> PoseSource:
        """Vision has no part in the frame's pose: soon begin a new map. Returns what has found it, if no sensor has."""
        for camera in self.cameras:
            camera.flow_check.distrust()
        self.state.missed(is_carried=is_by_lidar)
        if fused is None and self.state.has_given_up:
            corrections.mark_gap()
        is_pose_known = not self.state.has_lost_motion
        starting = [frame for frame in fresh if self.state.wants_new_map and self._vision.corner_count(frame)]
        if not starting:
            if fused is None:
                self._estimator.hold()
            return PoseSource.NOTHING

        self._adopt(self._worker.collect(wait=True))
        if fused is None:
            self._fusion.extrapolate(first)
        self.state.tracked()
        starting.sort(key=lambda frame: (not frame.has_depth, -self._vision.corner_count(frame)))
        self.cameras[starting[0].camera].weakness = 0.0  # So that its next image is awaited, if it is a slower camera.
        self._adopt(self._worker.call(self._branch.start, self._choose_keyframe([], starting, starts_map=True)))
        return PoseSource.VOLDOR if is_pose_known else PoseSource.NOTHING

    def _choose_keyframe(
        self, tracked: Sequence[VisualResult], joining: Sequence[Frame], starts_map: bool = False
    ) -> NewKeyframe:
        """Of the results that have a part in the pose, and then of other cameras' frames. The first one leads."""
        estimator, vision = self._estimator, self._vision
        counted = [(frame, vision.corner_count(frame)) for frame in joining]
        images = keyframe_images(self.cameras, tracked, counted, estimator.pose, self._fusion.delay_sigmas, starts_map)
        for image in images[len(tracked) :]:
            self.cameras[image.frame.camera].saw(image.frame, estimator.pose @ image.body_from_image)
        vision.leader = images[0].frame.camera
        estimator.keyframe_chosen()
        return NewKeyframe(images, estimator.pose, self._scale.of_map, estimator.window_input(ends_at_keyframe=True))

    def _extend_window(self) -> None:
        """Between keyframes, the window gets its nodes on this thread, while the other has no use for it."""
        if not self._worker.busy and self._estimator.has_finished_links:
            measured = self._estimator.window_input(ends_at_keyframe=False)
            self._branch.add_links(measured)
            self._estimator.forget_links(len(measured.links))

    def _adopt(self, finished: FinishedKeyframe | None) -> None:
        """Take over a keyframe's result. The pose stays fixed relative to the keyframe, which may have moved."""
        if finished is None:
            return
        optimized = finished.optimized
        self.state.keyframe_finished(finished.has_depth)
        if not self._scale.has_been_sure:
            self.rescaled *= finished.scale_correction
        self._scale.keyframe_finished(
            finished.measured_by, finished.starts_map, optimized.step_sigma, finished.scene_size.depth
        )
        self.scene_size = finished.scene_size
        if finished.depth_ratios is not None:
            self._sensor_check.compare(finished.depth_ratios)
        for camera in self.cameras:
            camera.adopt(finished)

        estimator = self._estimator
        estimator.scene_depth = finished.scene_size.depth
        estimator.restart(optimized.marginal, finished.tracked_at, finished.scale_correction)
        source = self._scale.of_map.source
        by_others = (
            source.is_depth_sensor
            or source is ScaleSource.CAMERA_HEIGHT
            or ScaleSource.IMU in optimized.scale_sources[:1]
        )
        estimator.inputs.set_scale(is_known=math.isfinite(optimized.scale_sigma), by_others=by_others)
        self._motion.correct(estimator.pose, finished.scale_correction, finished.scene_size.depth)
        self._motion.undo_drift(optimized.marginal.drift)
        self.revised = {number: self._motion.reported(pose) for number, pose in finished.revised.items()}
        first = finished.images[0]
        if first is None or not first.has_depth:
            self.keyframe = None
        elif first.keyframe.number == max(finished.revised):
            self.keyframe = replace(first.keyframe, pose=self._motion.odom_from_world @ first.keyframe.pose)
