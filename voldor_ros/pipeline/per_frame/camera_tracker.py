"""One camera's part of the per-frame branch: it tracks its own images against its own local map."""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.estimator import Estimator
from voldor_ros.geometry.lie import adjoint, invert, scaled, se3_exp, se3_log
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.keyframes.branch import FinishedKeyframe
from voldor_ros.pipeline.keyframes.camera_mapper import FinishedImage
from voldor_ros.pipeline.keyframes.dense import Candidate
from voldor_ros.pipeline.per_frame.flow_check import FlowCheck
from voldor_ros.pipeline.per_frame.hypotheses import LastFrame, best_hypothesis
from voldor_ros.pipeline.per_frame.step_noise import StepNoise, shared_errors
from voldor_ros.tracking.photometric_check import PhotometricCheck
from voldor_ros.tracking.pose_measurement import PoseMeasurement
from voldor_ros.tracking.semi_direct import Tracker

_LONGEST_PERIOD = 0.35  # Seconds for which a camera's next image is awaited.
_SHORTEST_PERIOD = 0.01  # Seconds. Two images that lie nearer tell no velocity.
_OWN_DRIFT = 4.0  # Times a step's shared errors: how far a camera's own map may lead it off, since the keyframe.


class VisualResult(NamedTuple):
    """One camera's result for one frame: its own view's pose, at its own stamp."""

    frame: Frame
    measurement: PoseMeasurement
    check: PhotometricCheck
    candidate: Candidate | None = None
    is_checked_later: bool = False


class CameraTracker:
    """Tracks the camera with this index. `body_from_view` are its extrinsics until a keyframe has better ones."""

    def __init__(self, index: int, tracker: Tracker, estimator: Estimator, body_from_view: np.ndarray) -> None:
        self.index = index
        self._tracker = tracker
        self._estimator = estimator
        self.body_from_view = body_from_view
        """In map units."""
        self.flow_check = FlowCheck()
        self.newest: FinishedImage | None = None
        """None while it has no part in the map."""
        self.weakness = math.inf
        """Of its last image; infinite if that had no part in the pose. See `StepNoise`."""
        self.heard_at = -math.inf
        """The stamp of that image."""
        self.last_dense = -1
        """The number of its last frame that was chosen for its VOLDOR window."""
        self.keyframes_without_dense = 0
        self.keyframes_missed = 0
        """Since the last one in which it saw enough."""
        self._last_seen: LastFrame | None = None
        self._last_tracked: VisualResult | None = None
        """The tracker's last answer on the present map."""
        self._noise = StepNoise()

    @property
    def has_depth(self) -> bool:
        """Whether its map can tell a translation."""
        return self.newest is not None and self.newest.has_depth

    def is_expected(self, stamp: float) -> bool:
        """Whether its next image may still come."""
        return abs(stamp - self.heard_at) < _LONGEST_PERIOD

    def is_awaited(self, stamp: float) -> bool:
        """Whether its last image had a part in the pose, and the next may still come."""
        return (
            self._last_seen is not None and self.weakness < math.inf and stamp - self._last_seen.stamp < _LONGEST_PERIOD
        )

    def offset(self, frame: Frame) -> np.ndarray:
        """(6,) its motion over the frame's delay, at the body's last velocity."""
        return (
            adjoint(invert(self.body_from_view)) @ self._estimator.twist * frame.delay if frame.delay else np.zeros(6)
        )

    def body_from_frame(self, frame: Frame) -> np.ndarray:
        """(4, 4) its pose at the frame's own stamp, by that `offset`."""
        return self.body_from_view @ se3_exp(self.offset(frame))

    def track(self, frame: Frame, is_on_map: bool) -> tuple[PoseMeasurement | None, PhotometricCheck]:
        """The tracker's pose measurement, and the photometric check for any pose on the present map.

        A frame that repeats the view of the last tracked one has its answer.
        """
        last = self._last_tracked
        if last and is_on_map and frame.still_since is not None and frame.still_since <= last.frame.number:
            return last.measurement, last.check
        tracked, check = self._track_anew(frame, is_on_map)
        self._last_tracked = VisualResult(frame, tracked, check) if tracked and not tracked.doubt else None
        return tracked, check

    def _track_anew(self, frame: Frame, is_on_map: bool) -> tuple[PoseMeasurement | None, PhotometricCheck]:
        assert self.newest is not None and self._last_seen is not None
        estimator, reference, tracking_map = self._estimator, self.newest.reference, self.newest.tracking_map
        body_from_image = self.body_from_frame(frame)
        is_propagated = bool(estimator.propagated_by)
        check = PhotometricCheck(reference, frame.small, estimator.predicted @ body_from_image, is_propagated)
        if tracking_map is None:
            return None, check
        last, rate = self._last_seen, estimator.rate
        rate = None if rate is None else rate @ self.body_from_view[:3, :3]
        tracked = best_hypothesis(self._tracker, frame, last, tracking_map, check, rate)
        if tracked is None and is_propagated and is_on_map:  # The wheels may have begun to slip.
            other_check = PhotometricCheck(reference, frame.small, estimator.extrapolated @ body_from_image)
            if tracked := best_hypothesis(self._tracker, frame, last, tracking_map, other_check, rate):
                return tracked, other_check
        return tracked, check

    def body_from_image(self, seen: VisualResult) -> np.ndarray:
        """(4, 4) by the camera's own last step. The body's velocity would feed this pose's error back into the next."""
        frame, last = seen.frame, self._last_seen
        if not (frame.delay and last and _SHORTEST_PERIOD < frame.stamp - last.stamp < _LONGEST_PERIOD):
            return self.body_from_frame(frame)
        step = se3_log(invert(last.world_from_camera) @ seen.measurement.world_from_camera)
        return self.body_from_view @ se3_exp(step * frame.delay / (frame.stamp - last.stamp))

    def of_body(self, seen: VisualResult, delay_sigmas: np.ndarray) -> PoseMeasurement:
        """The same measurement for the body, at the first camera's stamp, and with any doubt about the image itself."""
        measurement = seen.measurement._replace(doubt=seen.frame.doubt or seen.measurement.doubt)
        if self.index == 0:
            return measurement
        body_from_image = self.body_from_image(seen)
        to_body, other = adjoint(body_from_image), measurement.second_hypothesis
        return measurement._replace(
            world_from_camera=measurement.world_from_camera @ invert(body_from_image),
            covariance=to_body @ measurement.covariance @ to_body.T + np.diag(delay_sigmas**2),
            second_hypothesis=None if other is None else to_body @ other,
        )

    def weigh(self, of_body: PoseMeasurement) -> np.ndarray:
        """The covariance (6, 6) of all its errors, by which it counts beside other cameras. It sets `weakness`."""
        assert self.newest is not None
        estimator, depth = self._estimator, self.newest.scene_depth
        step, since_keyframe = (
            se3_log(invert(start) @ of_body.world_from_camera) for start in (estimator.pose, estimator.keyframe_pose)
        )
        shared, doubt = self._noise.measure(of_body, step, estimator.twist, min(estimator.elapsed, 1.0), depth)
        self.weakness = self._noise.weakness
        return of_body.covariance + shared + doubt + shared_errors(_OWN_DRIFT * since_keyframe, depth)

    def saw(self, frame: Frame, world_from_image: np.ndarray) -> None:
        """The next frame is aligned with this one."""
        self._last_seen = LastFrame(frame.pyramid, world_from_image, frame.stamp)

    def adopt(self, finished: FinishedKeyframe) -> None:
        """Take over a keyframe's result. Its last frame stays fixed relative to the keyframe, which may have moved."""
        self._last_tracked = None
        before, self.newest = self.newest, finished.images[self.index]
        tracked_at = finished.tracked_at @ self.body_from_view
        self.body_from_view = finished.body_from_views[self.index]
        if self._last_seen is not None:
            beside = scaled(invert(tracked_at) @ self._last_seen.world_from_camera, finished.scale_correction)
            self._last_seen = self._last_seen._replace(world_from_camera=finished.pose @ self.body_from_view @ beside)
        if self.newest and self.newest.checked_pose is not None:
            self.flow_check.keyframe_chosen(self.newest.checked_pose)
        if self.newest and not (before and before.refinement is self.newest.refinement):
            self.flow_check.keyframe_finished(self.newest.rigid_fraction)
        if finished.starts_map:
            self.flow_check.distrust()
