"""The main loop.

frame -- every frame: the tracker; VOLDOR if in doubt; else an IMU or wheels     ->  pose, twist
  '----- keyframes: flow, the VOLDOR window, new points, bundle adjustment      ->  depth, the tracker's map
           '-- optional: sweep registration, loop closure                       ->  the pose in `map`
"""

import copy
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.geometry.camera import Camera, Rig, checked_transform
from voldor_ros.geometry.placement import Doubt, PlacedBy, Placement
from voldor_ros.geometry.rivals import Judge
from voldor_ros.inertial.imu import Imu
from voldor_ros.inertial.trail import Fix
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.mapping.loop_closing import Outlook
from voldor_ros.pipeline.aids import Aids
from voldor_ros.pipeline.attempt import LastFrame, attempt
from voldor_ros.pipeline.clock import Clock
from voldor_ros.pipeline.dense import Candidate
from voldor_ros.pipeline.doubts import DoubtLog
from voldor_ros.pipeline.equipment import Equipment
from voldor_ros.pipeline.forecast import Inertia
from voldor_ros.pipeline.frame import Extras, Frame
from voldor_ros.pipeline.intake import Intake
from voldor_ros.pipeline.keyframe_branch import FinishedKeyframe, KeyframeBranch, SceneSize
from voldor_ros.pipeline.keyframe_choice import is_keyframe
from voldor_ros.pipeline.second_opinion import SecondOpinion, graded
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.pipeline.state import Phase, State
from voldor_ros.runtime.threads import give_way, use_threads
from voldor_ros.runtime.worker import Worker
from voldor_ros.scale.ground_finder import GroundFinder
from voldor_ros.tracking.motion import Motion
from voldor_ros.tracking.semi_direct import Tracker

_STANDING = 0.01  # Radians per second at which the scene moves in the image. Less is the jitter of a still camera.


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
        self._aids = Aids(self._config)
        self._second_opinion = SecondOpinion()
        self._doubt_log = DoubtLog()
        self._scene_size = SceneSize.guessed(self._config.camera_height)
        self._number = -1
        self._keyframe: Keyframe | None = None
        """The newest dense result, with its pose in the odometry's frame."""
        self._revised: dict[int, np.ndarray] = {}
        """The poses that a keyframe has revised during the present call."""
        self._rescaled = 1.0
        """And the factor by which it has found all earlier lengths too small."""
        self._has_mount = False
        self.set_rig(camera)

    @property
    def flow_backend(self) -> str:
        """`raft` or `dis`."""
        return self._equipment.backend.method.value

    @property
    def rig(self) -> Rig:
        """The sensors in use."""
        return self._front.rig

    @property
    def down(self) -> np.ndarray:
        """Where the ground lies, in the camera's frame: as `set_down` said or `camera_height` found, or else y."""
        return self._front.rectifier.view_from_camera[:3, :3].T @ self._ground.direction

    @property
    def camera_from_base(self) -> np.ndarray:
        """As `set_mount` said; or else for a level camera at the base's origin that looks forward."""
        return self._aids.camera_from_base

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

        if self._is_stale(frame):
            placed_by, doubt = self._recover(frame), frame.doubt
        else:
            placed_by, doubt = self._place(frame) or (self._recover(frame), Doubt.NONE)
        estimate = self._estimate(frame, placed_by, doubt)
        return self._correct_drift(frame, estimate)

    def add_imu(self, stamp: float, angular_velocity: np.ndarray, acceleration: np.ndarray) -> None:
        """Take in an IMU's reading: rad/s and m/s², each (3,) in its own frame. See `set_imu`.

        Give a frame's readings before the frame. A reading that cannot be used is left out, with a warning.
        """
        self._aids.add_imu(stamp, angular_velocity, acceleration)

    def add_wheels(self, stamp: float, linear: np.ndarray, angular: np.ndarray) -> None:
        """The same for wheel odometry: the base's m/s and rad/s, each (3,) in its own frame. See `set_mount`."""
        self._aids.add_wheels(stamp, linear, angular)

    def reset(self) -> None:
        """Forget the map and go on from the present pose. Nothing that was computed before comes out afterwards."""
        self._worker.discard()
        self._branch = KeyframeBranch(self._front, self._equipment, self._config, self._scene_size, self._ground)
        self._tracker = Tracker(self._front.rectifier.view, self._branch.cell)
        self._keyframe = None
        self._state.reset()
        self._scale.reset()
        self._motion.stop()
        self._aids.reset()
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
        self._intake = Intake(rig, self._config, self._equipment.mask)
        self._front = self._intake.front
        self._ground = GroundFinder(self._front.rectifier.working)
        self._motion.set_view(self._front.rectifier.view_from_camera)
        self._aids.set_view(self._front.rectifier.view_from_camera)
        self._follow_mount()
        self.reset()

    def set_imu(self, imu: Imu) -> None:
        """Say where the IMU sits, and how noisy it is. The map stays."""
        if not imu.same_as(self._aids.fusion.imu):
            self._aids.set_imu(imu)

    def set_mount(self, camera_from_base: np.ndarray) -> None:
        """Say where the robot's base lies (4, 4), with x forward and z up: for the wheels, `planar` and the ground."""
        if not (self._has_mount and np.array_equal(camera_from_base, self.camera_from_base)):
            self._aids.set_mount(checked_transform(camera_from_base, "camera_from_base"))
            self._has_mount = True
            self._follow_mount()

    def set_down(self, direction: np.ndarray) -> None:
        """Say where the ground lies for `camera_height`: a vector (3,) in the camera's frame. `set_rig` forgets it."""
        down = np.array(direction, float)
        if down.shape != (3,) or not 0 < np.linalg.norm(down) < np.inf:
            raise CalibrationError(f"the direction of the ground must be three finite numbers, not {direction!r}")
        self._ground.down = self._front.rectifier.view_from_camera[:3, :3] @ down / np.linalg.norm(down)

    def inertia(self, estimate: Estimate) -> Inertia | None:
        """Internal: what the node needs to carry the last estimate on at the IMU's rate."""
        return self._aids.inertia(estimate.stamp)

    def close(self) -> None:
        """End the background work."""
        self._corrections.close()
        self._worker.close()

    def _follow_mount(self) -> None:
        if self._has_mount:
            self.set_down(-self.camera_from_base[:3, 2])
        if self._config.planar:
            self._motion.camera_from_plane = self.camera_from_base

    def _prepare_keyframe_thread(self) -> None:
        use_threads(self._config.threads)
        give_way()

    def _take_in(self, image: np.ndarray, stamp: float, extras: Extras) -> Frame:
        """Check and rectify the measurements, and catch up with the clock and with any finished keyframe."""
        self._number += 1
        frame = self._intake.prepare(self._number, float(stamp), image, extras, self._motion.twist)
        tick = self._clock.advance(frame.stamp)
        if tick.has_jumped_back:
            self.reset()
        if tick.true_last_stamp is not None:
            self._motion.restamp(tick.true_last_stamp)
        self._revised = {}
        self._rescaled = 1.0
        self._adopt(self._worker.collect())
        self._aids.begin(frame.stamp, tick.true_last_stamp)
        return self._intake.inspect(frame, is_standing=self._motion.pace < _STANDING)

    def _place(self, frame: Frame) -> tuple[PlacedBy, Doubt] | None:
        """Go on to the frame by the tracker; or by dense flow, if the tracker has no answer or needs a check."""
        if not self._state.has_map:
            return None
        tracked, judge = self._track(frame)
        if tracked is None and self._worker.busy:  # The keyframe that is under way may bring the points that it lacks.
            self._adopt(self._worker.collect(wait=True))
            tracked, judge = self._track(frame)

        if tracked is None or self._needs_second_opinion(frame, tracked, judge):
            by_flow = self._worker.call(self._branch.place, frame, judge, tracked, self._scale.of_map)
            if by_flow is not None and not self._is_shaky_return(frame, by_flow.placement, judge):
                return self._go_on(frame, by_flow.placement, judge, by_flow.candidate)
        if tracked is None or self._is_shaky_return(frame, tracked, judge):
            return None
        return self._go_on(frame, tracked, judge)

    def _is_stale(self, frame: Frame) -> bool:
        """Whether the image is a repeated one while the IMU or the wheels feel motion."""
        reckoning = self._aids.reckoning
        return frame.doubt is Doubt.FROZEN and reckoning is not None and reckoning.shows_motion(self._scene_size.depth)

    def _is_shaky_return(self, frame: Frame, placement: Placement, judge: Judge) -> bool:
        """After a loss, a rough pose would join two parts that do not fit, and later snap from one to the other.

        With a sensor, a new map loses nothing. One camera would lose its scale, so it takes what is not doubtful.
        """
        if not self._state.wants_new_map:
            return False
        if frame.has_depth:
            return not placement.is_tight
        return graded(placement, judge.mismatch(placement)).doubt is not Doubt.NONE

    def _track(self, frame: Frame) -> tuple[Placement | None, Judge]:
        """The tracker's answer, and the judge of any answer on the present map."""
        reckoning = self._aids.reckoning
        unaided = self._motion.predicted(frame.stamp)
        predicted = self._motion.pose @ reckoning.step if reckoning else unaided
        judge = Judge(self._reference, frame.small, predicted, is_reckoned=reckoning is not None)
        tracking_map = self._state.tracking_map
        if tracking_map is None:
            return None, judge
        last = LastFrame(self._last_image, self._motion.pose)
        tracked = attempt(self._tracker, frame, last, tracking_map, judge)
        if tracked is None and reckoning and self._state.phase is Phase.ON_MAP:  # The wheels may have begun to slip.
            other_judge = Judge(self._reference, frame.small, unaided)
            if tracked := attempt(self._tracker, frame, last, tracking_map, other_judge):
                return tracked, other_judge
        return tracked, judge

    def _needs_second_opinion(self, frame: Frame, tracked: Placement, judge: Judge) -> bool:
        if not self._becomes_keyframe(frame, tracked):
            return False
        return self._second_opinion.is_needed(tracked, judge.mismatch(tracked), frame.has_depth)

    def _becomes_keyframe(self, frame: Frame, placement: Placement) -> bool:
        """Whether the keyframe's branch is free, and the frame is worth it."""
        return not self._worker.busy and is_keyframe(
            frame,
            placement,
            self._config,
            travel=float(np.linalg.norm(placement.world_from_camera[:3, 3] - self._reference.position)),
            scale_sigma=self._scale.sigma,
            map_has_depth=self._state.has_depth,
            expects_sensor=self._scale.has_heard_sensor(frame.stamp),
            has_first_metres=not self._scale.has_been_sure and self._aids.fusion.follower is not None,
        )

    def _go_on(
        self, frame: Frame, placement: Placement, judge: Judge, candidate: Candidate | None = None
    ) -> tuple[PlacedBy, Doubt]:
        """Move to a placed frame. Send it down the keyframe's branch, if that is free and the frame is worth it."""
        placement = graded(placement, judge.mismatch(placement))
        reckoning = self._aids.reckoning
        is_return = self._state.phase is not Phase.ON_MAP
        if reckoning and not self._state.has_depth:
            placement = reckoning.completed(placement, self._motion.pose)
        elif reckoning and not is_return:
            placement = reckoning.witnessed(placement, self._motion.pose, self._scene_size.depth)
        becomes_keyframe = self._becomes_keyframe(frame, placement)
        placement = self._second_opinion.inherited(placement, becomes_keyframe)
        reported = placement if frame.doubt is Doubt.NONE else placement._replace(doubt=frame.doubt)
        if reckoning and is_return:
            self._motion.return_to(reported, reckoning.from_pose(self._motion.pose), frame.stamp)
        else:
            self._motion.move_to(reported, frame.stamp)
        has_position = self._state.has_depth or (becomes_keyframe and placement.parallax > 0)
        self._arrive(frame, has_position=has_position and frame.doubt is not Doubt.FROZEN, is_keyframe=becomes_keyframe)
        if becomes_keyframe:
            self._second_opinion.keyframe_chosen(placement)
            aid = self._aids.for_keyframe(frame.stamp, self._scene_size.depth)
            self._worker.submit(self._branch.add, frame, placement, candidate, self._scale.of_map, aid)
            self._adopt(self._worker.collect())
        return placement.by, reported.doubt

    def _arrive(self, frame: Frame, has_position: bool, is_keyframe: bool, starts_map: bool = False) -> None:
        """Vision has placed the frame, or a map has begun at it."""
        self._last_image = frame.pyramid
        self._state.placed()
        fix = Fix(
            number=frame.number,
            stamp=frame.stamp,
            world_from_view=self._motion.pose,
            covariance=self._motion.step_covariance,
            scene_depth=self._scene_size.depth,
            has_position=has_position,
            is_keyframe=is_keyframe,
            starts_map=starts_map,
        )
        self._aids.placed(fix)

    def _recover(self, frame: Frame) -> PlacedBy:
        """Vision could not place the frame: follow another sensor or hold the pose, and soon begin a new map there."""
        reckoning = self._aids.reckoning
        by_lidar = self._corrections.place_by_lidar(self._motion.pose, frame.stamp)
        carried = by_lidar or (reckoning.from_pose(self._motion.pose) if reckoning else None)
        self._second_opinion.distrust()
        self._state.missed(is_carried=by_lidar is not None)
        if carried is None:
            self._aids.missed()
            if self._state.has_given_up:
                self._corrections.mark_gap()
        else:
            self._motion.move_to(carried, frame.stamp)
            self._aids.carried(frame.stamp)

        is_pose_known = not self._state.has_lost_motion
        has_started = self._state.wants_new_map and not self._is_stale(frame) and self._start_map(frame)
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
        self._state.keyframe_finished(finished.tracking_map, finished.has_depth)
        if not self._scale.has_been_sure:
            self._rescaled *= finished.growth
        self._scale.keyframe_finished(finished.measured_by, finished.starts_map, finished.scale_sigma)
        self._scene_size = finished.scene_size
        self._reference = finished.reference
        if finished.depth_ratios is not None:
            self._intake.sensor_check.compare(finished.depth_ratios)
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
        self._revised = {number: self._motion.reported(pose) for number, pose in finished.revised.items()}
        self._keyframe = replace(keyframe, pose=self._motion.odom_from_world @ keyframe.pose)

    def _estimate(self, frame: Frame, placed_by: PlacedBy, doubt: Doubt) -> Estimate:
        fault = self._intake.sensor_check.fault
        has_sensor = frame.sensor is not None
        scale_source = self._scale.frame_answered(frame.stamp, has_sensor, placed_by, fault, self._aids.is_heard)
        down = self._aids.fusion.down
        motion = self._motion.hold() if placed_by is PlacedBy.NOTHING else self._motion.report(self._scale.sigma)
        self._doubt_log.add(doubt if self._state.has_depth or frame.doubt else Doubt.NONE, frame.stamp)
        return Estimate(
            number=frame.number,
            stamp=frame.stamp,
            pose=motion.pose,
            twist=motion.twist,
            covariance=motion.covariance,
            twist_covariance=motion.twist_covariance,
            state=self._state.reported(placed_by, self._aids.reckoning is not None).value,
            placed_by=placed_by.value,
            scale_source=scale_source.value,
            keyframe=self._keyframe if self._state.has_depth else None,
            revised=self._revised,
            registered_pose=motion.pose,
            map_pose=motion.pose,
            doubt=doubt.value,
            fault=fault.text if fault else self._aids.fault,
            gravity=None if down is None else self._motion.odom_from_world[:3, :3] @ down,
            time_offset=self._aids.fusion.time_offset,
            rescaled=self._rescaled,
        )

    def _correct_drift(self, frame: Frame, estimate: Estimate) -> Estimate:
        outlook = Outlook(
            gray=frame.gray,
            rectifier=self._front.rectifier,
            usable=frame.visible.patches,
            scene_depth=self._scene_size.depth,
        )
        return self._corrections.apply(estimate, frame.sensor, outlook)
