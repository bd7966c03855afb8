"""What the cameras measure of one frame: by their trackers, or by dense flow if those fail or need a check."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimator.estimator import Estimator
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.keyframes.branch import FinishedKeyframe, KeyframeBranch
from voldor_ros.pipeline.per_frame.camera_fusion import WeighedPose, combined
from voldor_ros.pipeline.per_frame.camera_tracker import CameraTracker, VisualResult
from voldor_ros.pipeline.per_frame.flow_check import graded
from voldor_ros.pipeline.per_frame.keyframe_selection import is_keyframe
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.pipeline.state import Phase, State
from voldor_ros.runtime.worker import Worker
from voldor_ros.tracking.photometric_check import PhotometricCheck
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement

_COMPARABLE = 3.0  # Times the variance of the camera that sees best. One with more calls for no keyframe.


class Attempt(NamedTuple):
    """A tracker's, at one frame."""

    frame: Frame
    tracked: PoseMeasurement | None
    check: PhotometricCheck


class Vision:
    """Measures the frames of one rig, on the maps that `branch` makes on the `worker`'s thread."""

    def __init__(
        self,
        cameras: Sequence[CameraTracker],
        branch: KeyframeBranch,
        worker: Worker[FinishedKeyframe],
        config: Config,
        *,
        background: bool,
        state: State,
        estimator: Estimator,
        scale: SourceOfScale,
    ) -> None:
        self._cameras = cameras
        self._branch = branch
        self._worker = worker
        self._config = config
        self._background = background
        self._state = state
        self._estimator = estimator
        self._scale = scale
        self.leader = 0
        """The index of the camera that saw best at the last keyframe. Until the map has depth, it alone measures."""
        self.awaited: list[CameraTracker] = []
        """The slower cameras that see, but have no image of the present frame."""
        self._lacks_camera = False
        """Whether any slower camera has none. Keyframes could else keep missing one that has no depth yet."""
        self._corner_counts: dict[int, int] = {}

    def begin(self, frames: Sequence[Frame]) -> None:
        """These frames have come."""
        present = {frame.camera for frame in frames}
        absent = [each for each in self._cameras if each.index not in present and each.is_expected(frames[0].stamp)]
        self.awaited = [each for each in absent if each.is_awaited(frames[0].stamp)]
        self._lacks_camera = bool(absent)
        self._corner_counts = {}
        for frame in frames:
            self._cameras[frame.camera].weakness = math.inf
            self._cameras[frame.camera].heard_at = frame.stamp

    def corner_count(self, frame: Frame) -> int:
        """See `KeyframeBranch.corner_count`."""
        if frame.camera not in self._corner_counts:
            self._corner_counts[frame.camera] = self._branch.corner_count(frame)
        return self._corner_counts[frame.camera]

    def track(self, frames: Sequence[Frame]) -> list[Attempt]:
        """By the tracker of each camera that can measure the pose."""
        state = self._state
        attempts = []
        for frame in frames if state.has_map else ():
            camera = self._cameras[frame.camera]
            if camera.has_depth if state.has_depth else camera.index == self.leader:
                attempts.append(Attempt(frame, *camera.track(frame, is_on_map=state.phase is Phase.ON_MAP)))
        if any(each.tracked and each.frame.doubt is not Doubt.FROZEN for each in attempts):
            return [each for each in attempts if each.frame.doubt is not Doubt.FROZEN]  # Those only claim a standstill.
        return attempts

    def results(self, attempts: Sequence[Attempt]) -> list[VisualResult]:
        """Cameras check each other. One alone is checked by its flow, and if none has tracked, one flow is tried."""
        tracked = [VisualResult(frame, each, check) for frame, each, check in attempts if each]
        if len(tracked) > 1 or self.awaited:
            return [self._graded(each) for each in tracked if not self._is_shaky_return(each)]
        if len(attempts) > 1:
            attempts = [each for each in attempts if each.tracked] or [
                max(attempts, key=lambda each: self.corner_count(each.frame))
            ]
        seen = self._checked_by_flow(*attempts[0]) if attempts else None
        return [self._graded(seen)] if seen else []

    def combine(
        self, results: Sequence[VisualResult], delay_sigmas: Callable[[Frame], np.ndarray]
    ) -> tuple[PoseMeasurement | None, list[VisualResult]]:
        """The body's pose, and the results that have a part in it; that of the camera which sees best comes first."""
        if not results:
            return None, []
        cameras = [self._cameras[seen.frame.camera] for seen in results]
        of_body = [each.of_body(seen, delay_sigmas(seen.frame)) for each, seen in zip(cameras, results, strict=True)]
        if len(self._cameras) == 1:
            cameras[0].weakness = 0.0
            return of_body[0], list(results)
        weighed = [WeighedPose(pose, each.weigh(pose)) for each, pose in zip(cameras, of_body, strict=True)]
        order = sorted(range(len(results)), key=lambda i: (bool(of_body[i].doubt), cameras[i].weakness))
        if self._is_better_to_wait(cameras[order[0]], weighed[order[0]]):
            return None, []
        measurement, accepted = combined([weighed[index] for index in order])
        for index in set(order) - {order[place] for place in accepted}:
            cameras[index].weakness = math.inf
        return measurement, [results[order[place]] for place in accepted]

    def calls_for_keyframe(self, results: Sequence[VisualResult]) -> bool:
        """Whether one is due for a camera that sees about as well as the best; or for most, if more than two do.

        A camera that looks sideways at a near wall would else set the pace for all.
        """
        cameras = [self._cameras[seen.frame.camera] for seen in results]
        limit = _COMPARABLE * (1 + min(each.weakness for each in [*cameras, *self.awaited]))
        are_due = [
            self._becomes_keyframe(seen.frame, seen.measurement)
            for camera, seen in zip(cameras, results, strict=True)
            if 1 + camera.weakness <= limit
        ]
        return sum(are_due) > (len(are_due) / 2 if len(are_due) > 2 else 0)

    def _is_better_to_wait(self, camera: CameraTracker, pose: WeighedPose) -> bool:
        """For a slower camera that sees much better, if constant velocity bridges the time until its next image with
        less error than this camera would.
        """
        if not any(_COMPARABLE * (1 + each.weakness) < 1 + camera.weakness for each in self.awaited):
            return False
        bridged = self._estimator.extrapolated_step().covariance
        return bool(np.linalg.eigvalsh(bridged - pose.uncertainty)[0] < 0)

    def _checked_by_flow(
        self, frame: Frame, tracked: PoseMeasurement | None, check: PhotometricCheck
    ) -> VisualResult | None:
        """The tracker's answer; or the flow's, if the tracker has none or needs a check."""
        if tracked is None or self._needs_flow_check(frame, tracked, check):
            is_running = self._state.has_depth and self._state.phase is Phase.ON_MAP
            if tracked is not None and is_running and self._background:  # To wait for the flow would drop frames.
                return VisualResult(frame, tracked, check, is_checked_later=True)
            if by_flow := self._worker.call(self._branch.estimate_pose, frame, check, tracked, self._scale.of_map):
                seen = VisualResult(frame, by_flow.measurement, check, by_flow.candidate)
                if not self._is_shaky_return(seen):
                    return seen
        if tracked is None or self._is_shaky_return(VisualResult(frame, tracked, check)):
            return None
        return VisualResult(frame, tracked, check)

    def _graded(self, seen: VisualResult) -> VisualResult:
        measurement = graded(seen.measurement, seen.check.mismatch(seen.measurement))
        flow_check = self._cameras[seen.frame.camera].flow_check
        return seen._replace(
            measurement=flow_check.inherited(measurement, self._becomes_keyframe(seen.frame, measurement))
        )

    def _is_shaky_return(self, seen: VisualResult) -> bool:
        """After a loss, a rough pose would join two parts that do not fit, and later snap from one to the other.

        With a sensor, a new map loses nothing. A monocular camera would lose its scale, so it takes what is not
        doubtful. But a pose that sees nothing of the keyframe's depth has matched a place that only looks the same.
        """
        measurement, check = seen.measurement, seen.check
        if not self._state.wants_new_map:
            return False
        if seen.frame.has_depth:
            return not measurement.is_tight
        mismatch = check.mismatch(measurement)
        can_be_checked = not math.isnan(check.mismatch(measurement._replace(world_from_camera=check.predicted)))
        is_out_of_view = can_be_checked and math.isnan(mismatch) and not measurement.is_tight
        return is_out_of_view or graded(measurement, mismatch).doubt is not Doubt.NONE

    def _needs_flow_check(self, frame: Frame, tracked: PoseMeasurement, check: PhotometricCheck) -> bool:
        """An IMU or wheels are one already."""
        if self._estimator.propagated_by or not self._becomes_keyframe(frame, tracked):
            return False
        return self._cameras[frame.camera].flow_check.is_needed(tracked, check.mismatch(tracked), frame.has_depth)

    def _becomes_keyframe(self, frame: Frame, measurement: PoseMeasurement) -> bool:
        """Whether the keyframe branch is free, and the frame is worth it."""
        newest = self._cameras[frame.camera].newest
        assert newest is not None
        return not self._worker.busy and is_keyframe(
            frame,
            measurement,
            self._config,
            travel=float(np.linalg.norm(measurement.world_from_camera[:3, 3] - newest.reference.position)),
            scale_sigma=self._scale.sigma,
            map_has_depth=self._state.has_depth,
            expects_sensor=frame.camera == 0 and self._scale.has_heard_sensor(frame.stamp),
            has_new_scale=self._estimator.has_new_scale,
            awaits_camera=self._lacks_camera,
        )
