"""The main loop.

frame -- every frame: the tracker, against the local map; VOLDOR if that fails  ->  pose, twist
  '----- keyframes: flow, the VOLDOR window, new points, bundle adjustment      ->  depth, the tracker's map
           '-- optional: sweep registration, loop closure                       ->  the pose in `map`
"""

import copy
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.geometry.camera import Camera, Rig, checked_transform
from voldor_ros.geometry.placement import PlacedBy, Placement
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.mapping.loop_closing import Outlook
from voldor_ros.pipeline.clock import Clock
from voldor_ros.pipeline.dense import Candidate, FlowPlacement
from voldor_ros.pipeline.equipment import Equipment
from voldor_ros.pipeline.frame import Extras, Frame
from voldor_ros.pipeline.front_end import FrontEnd
from voldor_ros.pipeline.keyframe_branch import FinishedKeyframe, KeyframeBranch, SceneSize
from voldor_ros.pipeline.keyframe_choice import is_keyframe
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.pipeline.state import State
from voldor_ros.runtime.threads import give_way, use_threads
from voldor_ros.runtime.worker import Worker
from voldor_ros.tracking.motion import Motion
from voldor_ros.tracking.semi_direct import Tracker


class Odometry:
    """Visual odometry with dense depth: call `process` once for each frame.

    With `background`, keyframes are mapped on a thread beside the caller, so that nearly every call is short.
    Without it, the same frames always give the same result.

    `_equipment` is internal: the node loads it while it waits for the first image, which tells it the camera.
    """

    def __init__(
        self,
        camera: Camera | Rig,
        config: Config | None = None,
        *,
        background: bool = False,
        _equipment: Equipment | None = None,
    ) -> None:
        self._config = copy.deepcopy(config) if config else Config()
        self._background = background
        self._equipment = _equipment or Equipment.load(self._config, background)
        self._corrections = self._equipment.corrections
        self.flow_fallback = self._equipment.backend.fallback_reason
        """Why DIS runs in place of RAFT; empty if it does not."""
        use_threads(self._config.threads)
        self._worker: Worker[FinishedKeyframe] = Worker("keyframes", background, self._prepare_keyframe_thread)
        self._clock = Clock()
        self._state = State()
        self._scale = SourceOfScale(expects_ground=self._config.camera_height > 0)
        self._motion = Motion()
        self._scene_size = SceneSize.guessed(self._config.camera_height)
        self._number = -1
        self._keyframe: Keyframe | None = None
        """The newest dense result, with its pose in the odometry's frame."""
        self._revised: dict[int, np.ndarray] = {}
        """The poses that a keyframe has revised during the present call."""
        self.set_rig(camera)

    @property
    def flow_backend(self) -> str:
        """`raft` or `dis`."""
        return self._equipment.backend.method.value

    @property
    def rig(self) -> Rig:
        """The sensors in use."""
        return self._front.rig

    def process(
        self,
        image: np.ndarray,
        stamp: float,
        *,
        right: np.ndarray | None = None,
        depth: np.ndarray | None = None,
        points: np.ndarray | None = None,
        point_times: np.ndarray | None = None,
    ) -> Estimate:
        """The pose for a gray or BGR image, taken at `stamp` seconds.

        Metres come from a `right` image; from registered `depth`, in float metres or uint16 millimetres; or from LiDAR
        `points` (N, 3), with `point_times` (N,) in seconds after the stamp. A frame that cannot be used raises a
        `VoldorError`, and the next one may follow as if it had not come.
        """
        frame = self._take_in(image, stamp, Extras(right=right, depth=depth, points=points, point_times=point_times))

        if placement := self._track(frame):
            placed_by = self._go_on(frame, placement)
        elif by_flow := self._place_by_flow(frame):
            placed_by = self._go_on(frame, by_flow.placement, by_flow.candidate)
        else:
            placed_by = self._recover(frame)

        estimate = self._estimate(frame, placed_by)
        return self._correct_drift(frame, estimate)

    def reset(self) -> None:
        """Forget the map and go on from the present pose. Nothing that was computed before comes out afterwards."""
        self._worker.discard()
        self._branch = KeyframeBranch(self._front, self._equipment, self._config, self._scene_size)
        self._tracker = Tracker(self._front.rectifier.view, self._branch.cell)
        self._keyframe = None
        self._state.reset()
        self._scale.reset()
        self._motion.stop()
        self._corrections.mark_gap()

    def set_pose(self, pose: np.ndarray) -> None:
        """Declare the camera's present pose (4, 4). Tracking goes on undisturbed; `map` starts anew there."""
        self._motion.set_pose(checked_transform(pose, "the pose"))
        self._corrections.close()
        self._corrections = Corrections(self._config, self._background)
        self._keyframe = None

    def set_rig(self, camera: Camera | Rig) -> None:
        """Go on from the present pose with another calibration or image size."""
        rig = camera if isinstance(camera, Rig) else Rig(camera)
        self._front = FrontEnd(rig, self._config, self._equipment.mask)
        self._motion.set_view(self._front.rectifier.view_from_camera)
        self.reset()

    def close(self) -> None:
        """End the background work."""
        self._corrections.close()
        self._worker.close()

    def _prepare_keyframe_thread(self) -> None:
        use_threads(self._config.threads)
        give_way()

    def _take_in(self, image: np.ndarray, stamp: float, extras: Extras) -> Frame:
        """Check and rectify the measurements, and catch up with the clock and with any finished keyframe."""
        self._number += 1
        frame = self._front.prepare(self._number, float(stamp), image, extras, self._motion.twist)
        has_jumped_back = self._clock.advance(frame.stamp)
        if has_jumped_back:
            self.reset()
        self._revised = {}
        self._adopt(self._worker.collect())
        return frame

    def _track(self, frame: Frame) -> Placement | None:
        """The tracker's answer. If it fails while a keyframe is under way, it tries again with that one's points."""
        placement = self._track_on_present_map(frame)
        if placement is None and self._worker.busy:
            self._adopt(self._worker.collect(wait=True))
            placement = self._track_on_present_map(frame)
        return placement

    def _track_on_present_map(self, frame: Frame) -> Placement | None:
        tracking_map = self._state.tracking_map
        if tracking_map is None:
            return None
        step = self._motion.predicted_step(frame.stamp)
        return self._tracker.track(frame.pyramid, self._last_image, self._motion.pose, step, tracking_map)

    def _place_by_flow(self, frame: Frame) -> FlowPlacement | None:
        """VOLDOR's answer, from the flow to the newest keyframe."""
        if not self._state.has_map:
            return None
        return self._worker.call(self._branch.place, frame, self._motion.predicted(frame.stamp), self._scale.of_map)

    def _go_on(self, frame: Frame, placement: Placement, candidate: Candidate | None = None) -> PlacedBy:
        """Move to a placed frame. Send it down the keyframe's branch, if that is free and the frame is worth it."""
        self._motion.move_to(placement, frame.stamp)
        self._last_image = frame.pyramid
        self._state.placed()
        expects_sensor = self._scale.has_heard_sensor(frame.stamp)
        is_free = not self._worker.busy
        if is_free and is_keyframe(frame, placement, self._config, self._state.has_depth, expects_sensor):
            self._worker.submit(self._branch.add, frame, placement, candidate, self._scale.of_map)
            self._adopt(self._worker.collect())
        return placement.by

    def _recover(self, frame: Frame) -> PlacedBy:
        """Vision could not place the frame: follow the LiDAR or hold the pose, and soon begin a new map there."""
        by_lidar = self._corrections.place_by_lidar(self._motion.pose, frame.stamp)
        self._state.missed(is_carried=by_lidar is not None)
        if by_lidar is not None:
            self._motion.move_to(by_lidar, frame.stamp)
        elif self._state.has_just_given_up:
            self._corrections.mark_gap()

        is_pose_known = not self._state.has_lost_motion
        has_started = self._state.wants_new_map and self._start_map(frame)
        if has_started and is_pose_known:
            return PlacedBy.VOLDOR
        return PlacedBy.NOTHING if by_lidar is None else PlacedBy.LIDAR

    def _start_map(self, frame: Frame) -> bool:
        """Begin a map at the predicted pose. False if the frame shows too little."""
        pose = self._motion.predicted(frame.stamp)
        first = self._worker.call(self._branch.start, frame, pose, self._scale.of_map)
        if first is None:
            return False
        self._motion.start_at(pose, frame.stamp)
        self._adopt(first)
        self._last_image = frame.pyramid
        self._state.placed()
        return True

    def _adopt(self, finished: FinishedKeyframe | None) -> None:
        """Take over a keyframe's result. The pose keeps its place beside the keyframe, which may have moved."""
        if finished is None:
            return
        self._state.keyframe_finished(finished.tracking_map, finished.has_depth)
        self._scale.keyframe_finished(finished.measured_by, finished.starts_map)
        self._scene_size = finished.scene_size
        keyframe = finished.keyframe
        self._motion.correct(finished.placed_at, keyframe.pose, finished.growth, finished.scene_size.depth)
        self._revised = {number: self._motion.reported(pose) for number, pose in finished.revised.items()}
        self._keyframe = replace(keyframe, pose=self._motion.odom_from_world @ keyframe.pose)

    def _estimate(self, frame: Frame, placed_by: PlacedBy) -> Estimate:
        motion = self._motion.hold() if placed_by is PlacedBy.NOTHING else self._motion.report()
        scale_source = self._scale.frame_answered(frame.stamp, frame.sensor is not None, placed_by)
        return Estimate(
            number=frame.number,
            stamp=frame.stamp,
            pose=motion.pose,
            twist=motion.twist,
            covariance=motion.covariance,
            twist_covariance=motion.twist_covariance,
            state=self._state.reported(placed_by).value,
            placed_by=placed_by.value,
            scale_source=scale_source.value,
            keyframe=self._keyframe if self._state.has_depth else None,
            revised=self._revised,
            registered_pose=motion.pose,
            map_pose=motion.pose,
        )

    def _correct_drift(self, frame: Frame, estimate: Estimate) -> Estimate:
        outlook = Outlook(
            gray=frame.gray,
            rectifier=self._front.rectifier,
            usable=self._front.usable,
            scene_depth=self._scene_size.depth,
        )
        return self._corrections.apply(estimate, frame.sensor, outlook)
