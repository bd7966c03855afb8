"""Finds each frame's pose by the best means that works, and keeps the map up to date for the next."""

import math
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Keyframe
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.placement import Doubt, PlacedBy, Placement
from voldor_ros.geometry.rivals import Judge
from voldor_ros.inertial.trail import Fix
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.pipeline.aids import Aids
from voldor_ros.pipeline.attempt import LastFrame, attempt
from voldor_ros.pipeline.dense import Candidate
from voldor_ros.pipeline.equipment import Equipment
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.intake import Intake
from voldor_ros.pipeline.keyframe_branch import FinishedKeyframe, KeyframeBranch, SceneSize
from voldor_ros.pipeline.keyframe_choice import is_keyframe
from voldor_ros.pipeline.present import LastKeyframe
from voldor_ros.pipeline.second_opinion import SecondOpinion, graded
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.pipeline.state import Phase, State
from voldor_ros.runtime.threads import give_way, use_threads
from voldor_ros.runtime.worker import Worker
from voldor_ros.tracking.motion import Motion
from voldor_ros.tracking.semi_direct import Tracker


class Locator:
    """Moves `motion`, and tells `aids` and `scale` what it finds. `restart` must come before the first frame."""

    def __init__(
        self,
        config: Config,
        equipment: Equipment,
        background: bool,
        *,
        motion: Motion,
        aids: Aids,
        scale: SourceOfScale,
    ) -> None:
        self._config = config
        self._equipment = equipment
        self._background = background
        self._motion = motion
        self._aids = aids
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

    def restart(self, intake: Intake) -> None:
        """Forget the map, and any keyframe that is under way."""
        self._worker.discard()
        self._branch = KeyframeBranch(intake, self._equipment, self._config, self.scene_size)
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
        """By vision, or else by another sensor, or not at all."""
        if self._is_stale(frame):
            return self._recover(frame, corrections), frame.doubt
        return self._place(frame) or (self._recover(frame, corrections), Doubt.NONE)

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

    def _place(self, frame: Frame) -> tuple[PlacedBy, Doubt] | None:
        """Go on to the frame by the tracker; or by dense flow, if the tracker has no answer or needs a check."""
        if not self.state.has_map:
            return None
        tracked, judge = self._track(frame)
        if tracked is None and self._worker.busy:  # The keyframe that is under way may bring the points that it lacks.
            self._adopt(self._worker.collect(wait=True))
            tracked, judge = self._track(frame)

        if tracked is None or self._needs_second_opinion(frame, tracked, judge):
            is_running = self.state.has_depth and self.state.phase is Phase.ON_MAP
            if tracked is not None and is_running and self._background:  # To wait for the flow would drop frames.
                return self._go_on(frame, tracked, judge, is_checked_later=True)
            by_flow = self._worker.call(self._branch.place, frame, judge, tracked, self._scale.of_map)
            if by_flow is not None and not self._is_shaky_return(frame, by_flow.placement, judge):
                return self._go_on(frame, by_flow.placement, judge, by_flow.candidate)
        if tracked is None or self._is_shaky_return(frame, tracked, judge):
            return None
        return self._go_on(frame, tracked, judge)

    def _is_stale(self, frame: Frame) -> bool:
        """Whether the image is a repeated one while the IMU or the wheels feel motion."""
        reckoning = self._aids.reckoning
        return frame.doubt is Doubt.FROZEN and reckoning is not None and reckoning.shows_motion(self.scene_size.depth)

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
        reckoning = self._aids.reckoning
        unaided = self._motion.predicted(frame.stamp)
        predicted = self._motion.pose @ reckoning.step if reckoning else unaided
        judge = Judge(self._newest.reference, frame.small, predicted, is_reckoned=reckoning is not None)
        tracking_map = self.state.tracking_map
        if tracking_map is None:
            return None, judge
        last = LastFrame(self._last_image, self._motion.pose)
        tracked = attempt(self._tracker, frame, last, tracking_map, judge)
        if tracked is None and reckoning and self.state.phase is Phase.ON_MAP:  # The wheels may have begun to slip.
            other_judge = Judge(self._newest.reference, frame.small, unaided)
            if tracked := attempt(self._tracker, frame, last, tracking_map, other_judge):
                return tracked, other_judge
        return tracked, judge

    def _needs_second_opinion(self, frame: Frame, tracked: Placement, judge: Judge) -> bool:
        if not self._becomes_keyframe(frame, tracked):
            return False
        reckoning = self._aids.reckoning
        has_imu = reckoning is not None and reckoning.by is PlacedBy.IMU
        return self._second_opinion.is_needed(tracked, judge.mismatch(tracked), frame.has_depth, has_imu)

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
            has_first_metres=not self._scale.has_been_sure and self._aids.fusion.follower is not None,
        )

    def _go_on(
        self,
        frame: Frame,
        placement: Placement,
        judge: Judge,
        candidate: Candidate | None = None,
        is_checked_later: bool = False,
    ) -> tuple[PlacedBy, Doubt]:
        """Move to a placed frame. Send it down the keyframe's branch, if that is free and the frame is worth it."""
        placement = graded(placement, judge.mismatch(placement))
        self.inliers = placement.inliers
        reckoning = self._aids.reckoning
        is_return = self.state.phase is not Phase.ON_MAP
        if reckoning and not self.state.has_depth:
            placement = reckoning.completed(placement, self._motion.pose)
        elif reckoning and not is_return:
            placement = reckoning.witnessed(placement, self._motion.pose, self.scene_size.depth)
        becomes_keyframe = self._becomes_keyframe(frame, placement)
        placement = self._second_opinion.inherited(placement, becomes_keyframe)
        reported = placement if frame.doubt is Doubt.NONE else placement._replace(doubt=frame.doubt)
        if reckoning and is_return:
            self._motion.return_to(reported, reckoning.from_pose(self._motion.pose), frame.stamp)
        else:
            self._motion.move_to(reported, frame.stamp, reckoning.length if reckoning else 0.0)
        has_position = self.state.has_depth or (becomes_keyframe and placement.parallax > 0)
        self._arrive(frame, has_position=has_position and frame.doubt is not Doubt.FROZEN, is_keyframe=becomes_keyframe)
        if becomes_keyframe:
            self._second_opinion.keyframe_chosen(placement)
            aid = self._aids.for_keyframe(frame.stamp, self.scene_size.depth)
            if is_checked_later:
                self._worker.submit(self._branch.check_and_add, frame, judge, placement, self._scale.of_map, aid)
            else:
                self._worker.submit(self._branch.add, frame, placement, candidate, self._scale.of_map, aid)
            self._adopt(self._worker.collect())
        return placement.by, reported.doubt

    def _arrive(self, frame: Frame, has_position: bool, is_keyframe: bool, starts_map: bool = False) -> None:
        """Vision has placed the frame, or a map has begun at it."""
        self._last_image = frame.pyramid
        self.state.placed()
        if is_keyframe:
            self.last_chosen = frame.number
        fix = Fix(
            number=frame.number,
            stamp=frame.stamp,
            world_from_view=self._motion.pose,
            covariance=self._motion.step_covariance,
            scene_depth=self.scene_size.depth,
            has_position=has_position,
            is_keyframe=is_keyframe,
            starts_map=starts_map,
        )
        self._aids.placed(fix)

    def _recover(self, frame: Frame, corrections: Corrections) -> PlacedBy:
        """Vision could not place the frame: follow another sensor or hold the pose, and soon begin a new map there."""
        reckoning = self._aids.reckoning
        by_lidar = corrections.place_by_lidar(self._motion.pose, frame.stamp)
        carried = by_lidar or (reckoning.from_pose(self._motion.pose) if reckoning else None)
        self._second_opinion.distrust()
        self.state.missed(is_carried=by_lidar is not None)
        if carried is None:
            self._aids.missed()
            if self.state.has_given_up:
                corrections.mark_gap()
        else:
            self._motion.move_to(carried, frame.stamp)
            self._aids.carried(frame.stamp)

        is_pose_known = not self.state.has_lost_motion
        has_started = self.state.wants_new_map and not self._is_stale(frame) and self._start_map(frame)
        if has_started and is_pose_known:
            return PlacedBy.VOLDOR
        return carried.by if carried else PlacedBy.NOTHING

    def _start_map(self, frame: Frame) -> bool:
        """Begin a map at the predicted pose. False if the frame shows too little."""
        pose = self._motion.predicted(frame.stamp)
        first = self._worker.call(self._branch.start, frame, pose, self._scale.of_map)
        if first is None:
            return False
        self._motion.start_at(pose, frame.stamp)
        self._adopt(first)
        self._arrive(frame, has_position=True, is_keyframe=True, starts_map=True)
        return True

    def _adopt(self, finished: FinishedKeyframe | None) -> None:
        """Take over a keyframe's result. The pose keeps its place beside the keyframe, which may have moved."""
        if finished is None:
            return
        self.state.keyframe_finished(finished.tracking_map, finished.has_depth)
        if not self._scale.has_been_sure:
            self.rescaled *= finished.growth
        self._scale.keyframe_finished(finished.measured_by, finished.starts_map, finished.scale_sigma)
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
        self._motion.correct(finished.placed_at, keyframe.pose, finished.growth, finished.scene_size.depth)
        self._aids.keyframe_finished(
            finished.placed_at,
            keyframe.pose,
            growth=finished.growth,
            scene_depth=finished.scene_size.depth,
            starts_map=finished.starts_map,
            source=self._scale.of_map.source,
            sigma=self._scale.map_sigma,
        )
        self.revised = {number: self._motion.reported(pose) for number, pose in finished.revised.items()}
        self.keyframe = replace(keyframe, pose=self._motion.odom_from_world @ keyframe.pose)
