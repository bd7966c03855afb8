"""The per-frame branch: finds each frame's pose from all that measures it, and hands keyframes to their branch."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Keyframe, ScaleSource
from voldor_ros.estimator.estimator import Estimator, FusedPose, WindowInput
from voldor_ros.estimator.fusion import PROPAGATING
from voldor_ros.estimator.link import Source
from voldor_ros.estimator.window import SlidingWindow
from voldor_ros.geometry.lie import invert, scaled
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.keyframes.branch import FinishedKeyframe, KeyframeBranch, SceneSize
from voldor_ros.pipeline.keyframes.dense import Candidate
from voldor_ros.pipeline.output.current_depth import LastKeyframe
from voldor_ros.pipeline.output.motion import Motion
from voldor_ros.pipeline.per_frame.flow_check import FlowCheck, graded
from voldor_ros.pipeline.per_frame.fusion import FrameFusion
from voldor_ros.pipeline.per_frame.hypotheses import LastFrame, best_hypothesis
from voldor_ros.pipeline.per_frame.keyframe_selection import is_keyframe
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor
from voldor_ros.pipeline.resources import Resources
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.pipeline.state import Phase, State
from voldor_ros.runtime.threads import lower_priority, use_threads
from voldor_ros.runtime.worker import Worker
from voldor_ros.tracking.photometric_check import PhotometricCheck
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement, PoseSource
from voldor_ros.tracking.semi_direct import Tracker

_POSE_SOURCES = {
    Source.IMU: PoseSource.IMU,
    Source.GYROSCOPE: PoseSource.IMU,
    Source.WHEELS: PoseSource.WHEELS,
    Source.GEOMETRY: PoseSource.TRACKER,
}


class _VisualResult(NamedTuple):
    """Vision's result for one frame."""

    measurement: PoseMeasurement
    check: PhotometricCheck
    candidate: Candidate | None = None
    is_checked_later: bool = False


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
        self._flow_check = FlowCheck()
        self.state = State()
        self.scene_size = SceneSize.guessed(config.camera_height)
        self.keyframe: Keyframe | None = None
        """The newest dense result, with its pose in the odometry's frame."""
        self.revised: dict[int, np.ndarray] = {}
        """The poses that a keyframe has revised during the present frame."""
        self.rescaled = 1.0
        """And the factor by which it has found all earlier lengths too small."""
        self.inliers = 0
        """How many matched landmarks agree with the present frame's pose."""
        self.last_chosen = -1
        """The number of the last frame that was chosen as a keyframe."""
        self.is_measured_by_others = False
        """Whether another sensor than the image has a part in the present frame's pose."""

    def restart(self, preprocessor: Preprocessor) -> None:
        """Forget the map, and any keyframe that is under way."""
        self._worker.discard()
        window = SlidingWindow(self._estimator.reset(self._motion.pose), self._motion.pose)
        self._estimator.scene_depth = self.scene_size.depth
        self._branch = KeyframeBranch(preprocessor, self._resources, self._config, self.scene_size, window)
        self._fusion = FrameFusion(
            self._estimator, self._motion, self._scale, preprocessor.frame_builder.rectifier.working
        )
        self._tracker = Tracker(preprocessor.frame_builder.rectifier.tracker_view, self._branch.cell)
        self._sensor_check = preprocessor.sensor_check
        self.keyframe = None
        self.state.reset()

    def catch_up(self) -> None:
        """A new frame has come: take over a keyframe that has been finished meanwhile."""
        self.revised = {}
        self.rescaled = 1.0
        self.inliers = 0
        self._adopt(self._worker.collect())

    def track_frame(self, frame: Frame, corrections: Corrections) -> tuple[PoseSource, Doubt]:
        """What counts most in the frame's pose, and why that may be doubted."""
        is_stale = self._fusion.is_stale(frame)
        seen = None if is_stale else self._measure(frame)
        if seen and not self.state.has_depth and self._fusion.shows_moving_object(seen.measurement):
            seen = None
        by_lidar = None if seen else corrections.pose_by_lidar(self._estimator.pose, frame.stamp)
        measurement = seen.measurement if seen else by_lidar
        fused = self._fusion.fuse(frame, measurement, self.state.has_depth)
        self.is_measured_by_others = bool(fused and fused.sensors - {Source.VISION, Source.GYROSCOPE})
        if fused and fused.sensors & PROPAGATING and not self.state.has_depth:
            self._scale.propagated_by(ScaleSource.WHEELS if Source.WHEELS in fused.sensors else ScaleSource.IMU)

        doubt = frame.doubt if is_stale else Doubt.NONE
        if seen and fused and Source.VISION in fused.sensors:
            doubt = frame.doubt or seen.measurement.doubt
            self._go_on(frame, seen, fused)
            placed_by = seen.measurement.by
        else:
            placed_by = self._recover(frame, fused, corrections, is_stale, is_by_lidar=by_lidar is not None)
        self._extend_window()
        if fused is None:
            return placed_by, doubt
        if fused.leading and fused.leading is not Source.VISION:
            placed_by = (
                PoseSource.LIDAR if by_lidar and fused.leading is Source.GEOMETRY else _POSE_SOURCES[fused.leading]
            )
        is_vision_sure = seen is not None and seen.measurement.doubt is Doubt.NONE
        if is_vision_sure and fused.rejected and fused.sensors | fused.rejected == {Source.VISION, Source.IMU}:
            doubt = Doubt.CONTRADICTED
        return placed_by, doubt

    def last_keyframe(self) -> LastKeyframe | None:
        """From the last tracked frame; None while the map has no depth."""
        if not self.state.has_depth:
            return None
        keyframe = self._newest.keyframe
        return LastKeyframe(self._newest.refinement, invert(keyframe.pose) @ self._motion.pose, keyframe.number)

    def close(self) -> None:
        """End the background work."""
        self._worker.close()

    def _prepare_keyframe_thread(self) -> None:
        use_threads(self._config.threads)
        lower_priority()

    def _measure(self, frame: Frame) -> _VisualResult | None:
        """By the tracker; or by dense flow, if the tracker has no answer or needs a check."""
        if not self.state.has_map:
            return None
        tracked, check = self._track(frame)
        # The keyframe that is under way may bring the landmarks that it lacks.
        if tracked is None and self._worker.busy:
            self._adopt(self._worker.collect(wait=True))
            tracked, check = self._track(frame)

        if tracked is None or self._needs_flow_check(frame, tracked, check):
            is_running = self.state.has_depth and self.state.phase is Phase.ON_MAP
            if tracked is not None and is_running and self._background:  # To wait for the flow would drop frames.
                return self._graded(frame, _VisualResult(tracked, check, is_checked_later=True))
            by_flow = self._worker.call(self._branch.estimate_pose, frame, check, tracked, self._scale.of_map)
            if by_flow is not None and not self._is_shaky_return(frame, by_flow.measurement, check):
                return self._graded(frame, _VisualResult(by_flow.measurement, check, by_flow.candidate))
        if tracked is None or self._is_shaky_return(frame, tracked, check):
            return None
        return self._graded(frame, _VisualResult(tracked, check))

    def _graded(self, frame: Frame, seen: _VisualResult) -> _VisualResult:
        measurement = graded(seen.measurement, seen.check.mismatch(seen.measurement))
        return seen._replace(
            measurement=self._flow_check.inherited(measurement, self._becomes_keyframe(frame, measurement))
        )

    def _is_shaky_return(self, frame: Frame, measurement: PoseMeasurement, check: PhotometricCheck) -> bool:
        """After a loss, a rough pose would join two parts that do not fit, and later snap from one to the other.

        With a sensor, a new map loses nothing. A monocular camera would lose its scale, so it takes what is not
        doubtful. But a pose that sees nothing of the keyframe's depth has matched a place that only looks the same.
        """
        if not self.state.wants_new_map:
            return False
        if frame.has_depth:
            return not measurement.is_tight
        mismatch = check.mismatch(measurement)
        can_be_checked = not math.isnan(check.mismatch(measurement._replace(world_from_camera=check.predicted)))
        is_out_of_view = can_be_checked and math.isnan(mismatch) and not measurement.is_tight
        return is_out_of_view or graded(measurement, mismatch).doubt is not Doubt.NONE

    def _track(self, frame: Frame) -> tuple[PoseMeasurement | None, PhotometricCheck]:
        """The tracker's pose measurement, and the photometric check for any pose on the present map."""
        estimator = self._estimator
        is_propagated = bool(estimator.propagated_by)
        check = PhotometricCheck(self._newest.reference, frame.small, estimator.predicted, is_propagated=is_propagated)
        tracking_map = self.state.tracking_map
        if tracking_map is None:
            return None, check
        last = self._last_seen
        tracked = best_hypothesis(self._tracker, frame, last, tracking_map, check, estimator.rate)
        if tracked is None and is_propagated and self.state.phase is Phase.ON_MAP:  # The wheels may have begun to slip.
            other_check = PhotometricCheck(self._newest.reference, frame.small, estimator.extrapolated)
            if tracked := best_hypothesis(self._tracker, frame, last, tracking_map, other_check, estimator.rate):
                return tracked, other_check
        return tracked, check

    def _needs_flow_check(self, frame: Frame, tracked: PoseMeasurement, check: PhotometricCheck) -> bool:
        """An IMU or wheels are one already."""
        if self._estimator.propagated_by or not self._becomes_keyframe(frame, tracked):
            return False
        return self._flow_check.is_needed(tracked, check.mismatch(tracked), frame.has_depth)

    def _becomes_keyframe(self, frame: Frame, measurement: PoseMeasurement) -> bool:
        """Whether the keyframe branch is free, and the frame is worth it."""
        return not self._worker.busy and is_keyframe(
            frame,
            measurement,
            self._config,
            travel=float(np.linalg.norm(measurement.world_from_camera[:3, 3] - self._newest.reference.position)),
            scale_sigma=self._scale.sigma,
            map_has_depth=self.state.has_depth,
            expects_sensor=self._scale.has_heard_sensor(frame.stamp),
            has_new_scale=self._estimator.has_new_scale,
        )

    def _go_on(self, frame: Frame, seen: _VisualResult, fused: FusedPose) -> None:
        """Vision has a part in the frame's pose. Send it down the keyframe branch, if that is free and it is due.

        There it has the fused pose, so that weak vision does not seed the map from its own.
        """
        measurement, check, candidate, is_checked_later = seen
        self.inliers = measurement.inliers
        self._last_seen = LastFrame(frame.pyramid, fused.pose, frame.stamp)
        self.state.tracked()
        if not self._becomes_keyframe(frame, measurement):
            return
        self._flow_check.keyframe_chosen(measurement, is_confirmed=bool(fused.sensors & PROPAGATING))
        measurement = measurement._replace(world_from_camera=fused.pose)
        if candidate:
            candidate.view.world_from_camera = fused.pose
            candidate = candidate._replace(refine=None) if self.is_measured_by_others else candidate
        measured = self._choose_keyframe(frame)
        if is_checked_later:
            self._worker.submit(self._branch.check_and_add, frame, check, measurement, self._scale.of_map, measured)
        else:
            self._worker.submit(self._branch.add, frame, measurement, candidate, self._scale.of_map, measured)
        self._adopt(self._worker.collect())

    def _recover(
        self, frame: Frame, fused: FusedPose | None, corrections: Corrections, is_stale: bool, is_by_lidar: bool
    ) -> PoseSource:
        """Vision has no part in the frame's pose: soon begin a new map. Returns what has found it, if no sensor has."""
        self._flow_check.distrust()
        self.state.missed(is_carried=is_by_lidar)
        if fused is None and self.state.has_given_up:
            corrections.mark_gap()
        is_pose_known = not self.state.has_lost_motion
        if not (self.state.wants_new_map and not is_stale and self._branch.can_start(frame)):
            if fused is None:
                self._estimator.hold()
            return PoseSource.NOTHING

        self._adopt(self._worker.collect(wait=True))
        if fused is None:
            self._fusion.extrapolate(frame)
        pose = self._estimator.pose
        self._last_seen = LastFrame(frame.pyramid, pose, frame.stamp)
        self.state.tracked()
        self._adopt(
            self._worker.call(self._branch.start, frame, pose, self._scale.of_map, self._choose_keyframe(frame))
        )
        return PoseSource.VOLDOR if is_pose_known else PoseSource.NOTHING

    def _choose_keyframe(self, frame: Frame) -> WindowInput:
        self.last_chosen = frame.number
        self._estimator.keyframe_chosen()
        return self._estimator.window_input(ends_at_keyframe=True)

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
        self.state.keyframe_finished(finished.tracking_map, finished.has_depth)
        if not self._scale.has_been_sure:
            self.rescaled *= finished.scale_correction
        self._scale.keyframe_finished(
            finished.measured_by, finished.starts_map, optimized.step_sigma, finished.scene_size.depth
        )
        self.scene_size = finished.scene_size
        self._newest = finished
        if finished.depth_ratios is not None:
            self._sensor_check.compare(finished.depth_ratios)
        if finished.checked_pose is not None:
            self._flow_check.keyframe_chosen(finished.checked_pose)
        self._flow_check.keyframe_finished(finished.rigid_fraction)
        if finished.starts_map:
            self._flow_check.distrust()

        keyframe = finished.keyframe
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
        beside_keyframe = scaled(
            invert(finished.tracked_at) @ self._last_seen.world_from_camera, finished.scale_correction
        )
        self._last_seen = self._last_seen._replace(world_from_camera=keyframe.pose @ beside_keyframe)
        self._motion.correct(estimator.pose, finished.scale_correction, finished.scene_size.depth)
        self._motion.undo_drift(optimized.marginal.drift)
        self.revised = {number: self._motion.reported(pose) for number, pose in finished.revised.items()}
        self.keyframe = replace(keyframe, pose=self._motion.odom_from_world @ keyframe.pose)
