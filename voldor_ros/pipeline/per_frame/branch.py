"""Finds each frame's pose from all that measures it, and keeps the map up to date for the next."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Keyframe, ScaleSource
from voldor_ros.estimator.estimator import Estimator, Fused, WindowInput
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
from voldor_ros.pipeline.per_frame.flow_check import SecondOpinion, graded
from voldor_ros.pipeline.per_frame.fusion import FrameFusion
from voldor_ros.pipeline.per_frame.hypotheses import LastFrame, attempt
from voldor_ros.pipeline.per_frame.keyframe_selection import is_keyframe
from voldor_ros.pipeline.preprocessing.preprocessor import Intake
from voldor_ros.pipeline.resources import Equipment
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.pipeline.state import Phase, State
from voldor_ros.runtime.threads import give_way, use_threads
from voldor_ros.runtime.worker import Worker
from voldor_ros.tracking.photometric_check import Judge
from voldor_ros.tracking.pose_measurement import Doubt, PlacedBy, Placement
from voldor_ros.tracking.semi_direct import Tracker

_PLACED_BY = {
    Source.IMU: PlacedBy.IMU,
    Source.GYROSCOPE: PlacedBy.IMU,
    Source.WHEELS: PlacedBy.WHEELS,
    Source.GEOMETRY: PlacedBy.TRACKER,
}


class _Seen(NamedTuple):
    """Vision's answer for one frame."""

    placement: Placement
    judge: Judge
    candidate: Candidate | None = None
    is_checked_later: bool = False


class Locator:
    """Feeds `estimator`, moves `motion`, and tells `scale` what it finds. `restart` must come first."""

    def __init__(
        self,
        config: Config,
        equipment: Equipment,
        background: bool,
        *,
        motion: Motion,
        estimator: Estimator,
        scale: SourceOfScale,
    ) -> None:
        self._config = config
        self._equipment = equipment
        self._background = background
        self._motion = motion
        self._estimator = estimator
        self._scale = scale
        self._worker: Worker[FinishedKeyframe] = Worker("keyframes", background, self._prepare_keyframe_thread)
        self._second_opinion = SecondOpinion()
        self.state = State()
        self.scene_size = SceneSize.guessed(config.camera_height)
        self.keyframe: Keyframe | None = None
        """The newest dense result, with its pose in the odometry's frame."""
        self.revised: dict[int, np.ndarray] = {}
        """The poses that a keyframe has revised during the present frame."""
        self.rescaled = 1.0
        """And the factor by which it has found all earlier lengths too small."""
        self.inliers = 0
        """How many matched points agree with the present frame's pose."""
        self.last_chosen = -1
        """The number of the last frame that was chosen as a keyframe."""
        self.is_measured_by_others = False
        """Whether another sensor than the image has a part in the present frame's pose."""

    def restart(self, intake: Intake) -> None:
        """Forget the map, and any keyframe that is under way."""
        self._worker.discard()
        window = SlidingWindow(self._estimator.reset(self._motion.pose), self._motion.pose)
        self._estimator.scene_depth = self.scene_size.depth
        self._branch = KeyframeBranch(intake, self._equipment, self._config, self.scene_size, window)
        self._fusion = FrameFusion(self._estimator, self._motion, self._scale, intake.front.rectifier.working)
        self._tracker = Tracker(intake.front.rectifier.view, self._branch.cell)
        self._sensor_check = intake.sensor_check
        self.keyframe = None
        self.state.reset()

    def catch_up(self) -> None:
        """A new frame has come: take over a keyframe that has been finished meanwhile."""
        self.revised = {}
        self.rescaled = 1.0
        self.inliers = 0
        self._adopt(self._worker.collect())

    def locate(self, frame: Frame, corrections: Corrections) -> tuple[PlacedBy, Doubt]:
        """What counts most in the frame's pose, and why that may be doubted."""
        is_stale = self._fusion.is_stale(frame)
        seen = None if is_stale else self._see(frame)
        if seen and not self.state.has_depth and self._fusion.shows_moving_object(seen.placement):
            seen = None
        by_lidar = None if seen else corrections.place_by_lidar(self._estimator.pose, frame.stamp)
        placement = seen.placement if seen else by_lidar
        fused = self._fusion.fuse(frame, placement, self.state.has_depth)
        self.is_measured_by_others = bool(fused and fused.sensors - {Source.VISION, Source.GYROSCOPE})
        if fused and fused.sensors & PROPAGATING and not self.state.has_depth:
            self._scale.propagated_by(ScaleSource.WHEELS if Source.WHEELS in fused.sensors else ScaleSource.IMU)

        doubt = frame.doubt if is_stale else Doubt.NONE
        if seen and fused and Source.VISION in fused.sensors:
            doubt = frame.doubt or seen.placement.doubt
            self._go_on(frame, seen, fused)
            placed_by = seen.placement.by
        else:
            placed_by = self._recover(frame, fused, corrections, is_stale, is_by_lidar=by_lidar is not None)
        self._extend_window()
        if fused is None:
            return placed_by, doubt
        if fused.leading and fused.leading is not Source.VISION:
            placed_by = PlacedBy.LIDAR if by_lidar and fused.leading is Source.GEOMETRY else _PLACED_BY[fused.leading]
        is_vision_sure = seen is not None and seen.placement.doubt is Doubt.NONE
        if is_vision_sure and fused.outvoted and fused.sensors | fused.outvoted == {Source.VISION, Source.IMU}:
            doubt = Doubt.CONTRADICTED
        return placed_by, doubt

    def last_keyframe(self) -> LastKeyframe | None:
        """From the last placed frame; None while the map has no depth."""
        if not self.state.has_depth:
            return None
        return LastKeyframe(self._newest.refinement, invert(self._newest.keyframe.pose) @ self._motion.pose)

    def close(self) -> None:
        """End the background work."""
        self._worker.close()

    def _prepare_keyframe_thread(self) -> None:
        use_threads(self._config.threads)
        give_way()

    def _see(self, frame: Frame) -> _Seen | None:
        """By the tracker; or by dense flow, if the tracker has no answer or needs a check."""
        if not self.state.has_map:
            return None
        tracked, judge = self._track(frame)
        if tracked is None and self._worker.busy:  # The keyframe that is under way may bring the points that it lacks.
            self._adopt(self._worker.collect(wait=True))
            tracked, judge = self._track(frame)

        if tracked is None or self._needs_second_opinion(frame, tracked, judge):
            is_running = self.state.has_depth and self.state.phase is Phase.ON_MAP
            if tracked is not None and is_running and self._background:  # To wait for the flow would drop frames.
                return self._graded(frame, _Seen(tracked, judge, is_checked_later=True))
            by_flow = self._worker.call(self._branch.place, frame, judge, tracked, self._scale.of_map)
            if by_flow is not None and not self._is_shaky_return(frame, by_flow.placement, judge):
                return self._graded(frame, _Seen(by_flow.placement, judge, by_flow.candidate))
        if tracked is None or self._is_shaky_return(frame, tracked, judge):
            return None
        return self._graded(frame, _Seen(tracked, judge))

    def _graded(self, frame: Frame, seen: _Seen) -> _Seen:
        placement = graded(seen.placement, seen.judge.mismatch(seen.placement))
        return seen._replace(
            placement=self._second_opinion.inherited(placement, self._becomes_keyframe(frame, placement))
        )

    def _is_shaky_return(self, frame: Frame, placement: Placement, judge: Judge) -> bool:
        """After a loss, a rough pose would join two parts that do not fit, and later snap from one to the other.

        With a sensor, a new map loses nothing. One camera would lose its scale, so it takes what is not doubtful.
        But a pose that sees nothing of the keyframe's depth has matched a place that only looks the same.
        """
        if not self.state.wants_new_map:
            return False
        if frame.has_depth:
            return not placement.is_tight
        mismatch = judge.mismatch(placement)
        can_be_judged = not math.isnan(judge.mismatch(placement._replace(world_from_camera=judge.predicted)))
        is_out_of_sight = can_be_judged and math.isnan(mismatch) and not placement.is_tight
        return is_out_of_sight or graded(placement, mismatch).doubt is not Doubt.NONE

    def _track(self, frame: Frame) -> tuple[Placement | None, Judge]:
        """The tracker's answer, and the judge of any answer on the present map."""
        estimator = self._estimator
        is_propagated = bool(estimator.propagated_by)
        judge = Judge(self._newest.reference, frame.small, estimator.predicted, is_reckoned=is_propagated)
        tracking_map = self.state.tracking_map
        if tracking_map is None:
            return None, judge
        last = self._last_seen
        tracked = attempt(self._tracker, frame, last, tracking_map, judge, estimator.rate)
        if tracked is None and is_propagated and self.state.phase is Phase.ON_MAP:  # The wheels may have begun to slip.
            other_judge = Judge(self._newest.reference, frame.small, estimator.coasted)
            if tracked := attempt(self._tracker, frame, last, tracking_map, other_judge, estimator.rate):
                return tracked, other_judge
        return tracked, judge

    def _needs_second_opinion(self, frame: Frame, tracked: Placement, judge: Judge) -> bool:
        """An IMU or wheels are one already."""
        if self._estimator.propagated_by or not self._becomes_keyframe(frame, tracked):
            return False
        return self._second_opinion.is_needed(tracked, judge.mismatch(tracked), frame.has_depth)

    def _becomes_keyframe(self, frame: Frame, placement: Placement) -> bool:
        """Whether the keyframe's branch is free, and the frame is worth it."""
        return not self._worker.busy and is_keyframe(
            frame,
            placement,
            self._config,
            travel=float(np.linalg.norm(placement.world_from_camera[:3, 3] - self._newest.reference.position)),
            scale_sigma=self._scale.sigma,
            map_has_depth=self.state.has_depth,
            expects_sensor=self._scale.has_heard_sensor(frame.stamp),
            has_new_scale=self._estimator.has_new_scale,
        )

    def _go_on(self, frame: Frame, seen: _Seen, fused: Fused) -> None:
        """Vision has a part in the frame's pose. Send it down the keyframe's branch, if that is free and it is due.

        There it has the fused pose, so that weak vision does not seed the map from its own.
        """
        placement, judge, candidate, is_checked_later = seen
        self.inliers = placement.inliers
        self._last_seen = LastFrame(frame.pyramid, fused.pose, frame.stamp)
        self.state.placed()
        if not self._becomes_keyframe(frame, placement):
            return
        self._second_opinion.keyframe_chosen(placement, is_confirmed=bool(fused.sensors & PROPAGATING))
        placement = placement._replace(world_from_camera=fused.pose)
        if candidate:
            candidate.view.world_from_camera = fused.pose
            candidate = candidate._replace(refine=None) if self.is_measured_by_others else candidate
        measured = self._choose_keyframe(frame)
        if is_checked_later:
            self._worker.submit(self._branch.check_and_add, frame, judge, placement, self._scale.of_map, measured)
        else:
            self._worker.submit(self._branch.add, frame, placement, candidate, self._scale.of_map, measured)
        self._adopt(self._worker.collect())

    def _recover(
        self, frame: Frame, fused: Fused | None, corrections: Corrections, is_stale: bool, is_by_lidar: bool
    ) -> PlacedBy:
        """Vision has no part in the frame's pose: soon begin a new map. Returns what has found it, if no sensor has."""
        self._second_opinion.distrust()
        self.state.missed(is_carried=is_by_lidar)
        if fused is None and self.state.has_given_up:
            corrections.mark_gap()
        is_pose_known = not self.state.has_lost_motion
        if not (self.state.wants_new_map and not is_stale and self._branch.can_start(frame)):
            if fused is None:
                self._estimator.hold()
            return PlacedBy.NOTHING

        self._adopt(self._worker.collect(wait=True))
        if fused is None:
            self._fusion.coast(frame)
        pose = self._estimator.pose
        self._last_seen = LastFrame(frame.pyramid, pose, frame.stamp)
        self.state.placed()
        self._adopt(
            self._worker.call(self._branch.start, frame, pose, self._scale.of_map, self._choose_keyframe(frame))
        )
        return PlacedBy.VOLDOR if is_pose_known else PlacedBy.NOTHING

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
        """Take over a keyframe's result. The pose keeps its place beside the keyframe, which may have moved."""
        if finished is None:
            return
        optimized = finished.optimized
        self.state.keyframe_finished(finished.tracking_map, finished.has_depth)
        if not self._scale.has_been_sure:
            self.rescaled *= finished.growth
        self._scale.keyframe_finished(
            finished.measured_by, finished.starts_map, optimized.step_sigma, finished.scene_size.depth
        )
        self.scene_size = finished.scene_size
        self._newest = finished
        if finished.depth_ratios is not None:
            self._sensor_check.compare(finished.depth_ratios)
        if finished.verdict is not None:
            self._second_opinion.keyframe_chosen(finished.verdict)
        self._second_opinion.keyframe_finished(finished.rigid_share)
        if finished.starts_map:
            self._second_opinion.distrust()

        keyframe = finished.keyframe
        estimator = self._estimator
        estimator.scene_depth = finished.scene_size.depth
        estimator.restart(optimized.marginal, finished.placed_at, finished.growth)
        source = self._scale.of_map.source
        by_others = (
            source.is_depth_sensor
            or source is ScaleSource.CAMERA_HEIGHT
            or ScaleSource.IMU in optimized.scale_sources[:1]
        )
        estimator.inputs.set_scale(is_known=math.isfinite(optimized.scale_sigma), by_others=by_others)
        beside_keyframe = scaled(invert(finished.placed_at) @ self._last_seen.world_from_camera, finished.growth)
        self._last_seen = self._last_seen._replace(world_from_camera=keyframe.pose @ beside_keyframe)
        self._motion.correct(estimator.pose, finished.growth, finished.scene_size.depth)
        self._motion.undo_drift(optimized.marginal.drift)
        self.revised = {number: self._motion.reported(pose) for number, pose in finished.revised.items()}
        self.keyframe = replace(keyframe, pose=self._motion.odom_from_world @ keyframe.pose)
