"""The main loop.

frame -- every frame: propagate; the tracker, or VOLDOR if in doubt; fuse          ->  pose, twist
  '----- keyframes: flow, the VOLDOR window, new landmarks, the estimator's window ->  the tracker's map
           |-- only when someone reads it: refinement against the images           ->  depth
           '-- optional: sweep registration, loop closure, a saved map             ->  the pose in `map`, the grid
"""

import contextlib
import copy
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError, SettingError
from voldor_ros.estimate import CurrentDepth, Estimate
from voldor_ros.estimator.calibration.result import Calibration, Parameter
from voldor_ros.estimator.calibration.summary import calibration_so_far, parameters_so_far
from voldor_ros.estimator.estimator import Estimator
from voldor_ros.estimator.inputs.inputs import Inputs
from voldor_ros.geometry.camera import Camera, Rig, checked_transform
from voldor_ros.geometry.lie import invert, twist_lengths
from voldor_ros.mapping.frame_input import FrameInput
from voldor_ros.mapping.grid.occupancy_grid import OccupancyGrid, composed
from voldor_ros.mapping.places.initial_pose import PlanarPose
from voldor_ros.mapping.storage.map_frame import MapFrame
from voldor_ros.pipeline.frame import Extras, Frame
from voldor_ros.pipeline.output.camera_views import camera_views
from voldor_ros.pipeline.output.current_depth import PendingDepth
from voldor_ros.pipeline.output.depth_gatherer import DepthGatherer
from voldor_ros.pipeline.output.doubt_log import DoubtLog
from voldor_ros.pipeline.output.imu_propagation import InertialState
from voldor_ros.pipeline.output.motion import Motion
from voldor_ros.pipeline.per_frame.branch import FrameBranch
from voldor_ros.pipeline.per_frame.camera_health import CameraHealth
from voldor_ros.pipeline.preprocessing.clock import Clock
from voldor_ros.pipeline.preprocessing.rig_preprocessor import RigPreprocessor
from voldor_ros.pipeline.resources import Resources
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.pipeline.state import Phase
from voldor_ros.runtime.threads import use_threads
from voldor_ros.sensors.imu.parameters import Imu
from voldor_ros.tracking.pose_measurement import Doubt, PoseSource

_STANDING = 0.01  # Radians per second at which the scene moves in the image. Less is the jitter of a still camera.


class Odometry:
    """Visual odometry with dense depth: call `process` once for each frame.

    With `background`, keyframes are mapped on a thread beside the caller, so that nearly every call is short.
    Without it, the same frames always give the same result.

    `_resources` is internal: the node loads it while it waits for the first image, which tells it the camera. So are
    `_upright_from_map` and `_saves`, by which the node saves a map itself, with its own frame `map`.
    """

    def __init__(
        self,
        camera: Camera | Rig,
        config: Config | None = None,
        *,
        background: bool = False,
        _resources: Resources | None = None,
    ) -> None:
        self._config = copy.deepcopy(config) if config else Config()
        self._resources = _resources or Resources.load(self._config, background)
        self._corrections = self._resources.corrections
        self.flow_fallback = self._resources.backend.fallback_reason
        """Why DIS runs in place of RAFT; empty if it does not."""
        use_threads(self._config.threads)
        self._clock = Clock()
        self._scale = SourceOfScale(expects_ground=self._config.camera_height > 0)
        self._motion = Motion()
        self._inputs = Inputs(self._config)
        self._estimator = Estimator(self._inputs)
        self._frame_branch = FrameBranch(
            self._config, self._resources, background, motion=self._motion, estimator=self._estimator, scale=self._scale
        )
        self._doubt_log = DoubtLog()
        self._number = -1
        self._base_correction = np.eye(4)
        self._map_frame = MapFrame(self._config.planar)
        self._depth_gatherer = DepthGatherer(self._config, self._inputs, self._scale, self._frame_branch)
        self._initial_pose: PlanarPose | None = None
        """It waits for the next frame, by when the extrinsics are known."""
        if self._config.map.load and self._config.map.initial_pose:
            x, y, yaw = map(float, self._config.map.initial_pose.split())
            self._initial_pose = PlanarPose.checked(x, y, yaw)
        self._is_closed = False
        self.pending_depth: PendingDepth | None = None
        """Internal: with it, the node computes `current_depth` on another thread."""
        self.set_rig(camera)

    @property
    def flow_backend(self) -> str:
        """`raft` or `dis`."""
        return self._resources.backend.method.value

    @property
    def flow_engine(self) -> str | None:
        """What runs RAFT: `onnx` or `torch`. None for DIS."""
        engine = self._resources.backend.engine
        return None if engine is None else engine.value

    @property
    def rig(self) -> Rig:
        """The sensors in use."""
        return self._preprocessors.rig

    @property
    def down(self) -> np.ndarray:
        """Where the ground lies, in the camera's frame: as `set_down` said or `camera_height` found, or else y."""
        return self._frame_builder.rectifier.view_from_camera[:3, :3].T @ self._preprocessor.ground.direction(
            self._preprocessor.down
        )

    @property
    def camera_from_base(self) -> np.ndarray:
        """As `set_mount` said; or else for a level camera at the base's origin that looks forward."""
        return self._inputs.base.given

    @property
    def upright_from_map(self) -> np.ndarray:
        """(4, 4) from the frame of `Estimate.map_pose`, a camera's, to ROS's `map`, which has z up."""
        loaded = self._corrections.loaded
        return loaded.upright_from_map if loaded else self._map_frame.from_map()

    @property
    def pending_extra_depths(self) -> dict[str, PendingDepth]:
        """Internal: `pending_depth` of the extra cameras that have any, by name."""
        return {
            self.rig.extra_cameras[index - 1].name: each for index, each in self._depth_gatherer.extra_depths.items()
        }

    @property
    def awaits_motion(self) -> bool:
        """Internal: whether one camera tracks, and only the robot's moving can give it depth in metres."""
        expects_metres = self._config.camera_height > 0 or self._inputs.is_heard
        is_mono = not self._scale.has_ever_heard_sensor
        has_depth = any(each and each.metric for each in (self.pending_depth, *self.pending_extra_depths.values()))
        return expects_metres and is_mono and not has_depth and self._frame_branch.state.phase is Phase.ON_MAP

    def process(
        self,
        image: np.ndarray | None,
        stamp: float,
        *,
        right: np.ndarray | None = None,
        depth: np.ndarray | None = None,
        points: np.ndarray | None = None,
        point_times: np.ndarray | None = None,
        extra_images: Mapping[str, tuple[np.ndarray, float]] | None = None,
    ) -> Estimate:
        """The pose for a gray or BGR image, taken at `stamp` seconds.

        Metres come from a `right` image; from `depth`, in float metres or uint16 millimetres; or from LiDAR
        `points` (N, 3), with `point_times` (N,) in seconds after the stamp. A frame that cannot be used raises a
        `VoldorError`, and the next one may follow as if it had not come.

        `extra_images` has an image and its own stamp for any of the rig's extra cameras, by name. Give each image once,
        with the frame that is nearest in time. While the first camera is silent, `image` may be None.
        """
        frames = self._take_in(image, stamp, Extras(right, depth, points, point_times, extra_images))
        frame = frames[0]
        placed_by, doubt = self._frame_branch.track_frame(frames, self._corrections)
        if self.rig.extra_cameras:
            heard = [each.camera for each in frames if each.camera or image is not None]
            self._camera_health.add(frame.stamp, heard, self._frame_branch.seeing)
        self._follow_base_correction()
        estimate = self._estimate(frame, placed_by, doubt)
        self.pending_depth = self._depth_gatherer.gather(frame, estimate, self._preprocessor)
        self._depth_gatherer.gather_extras(frames[1:], estimate, self._preprocessors.cameras)
        return self._correct_drift(frames, estimate)

    def current_depth(self, extra: str | None = None) -> CurrentDepth | None:
        """The depth at the last frame, or None if nothing gives one. It is computed in this call.

        A sensor measures it afresh. Otherwise it is the last keyframe's, and NaN where the image has changed since.
        With the name of an `extra` camera, it is the depth of that camera's last image.
        """
        pending = self.pending_depth if extra is None else self.pending_extra_depths.get(extra)
        if extra is not None and extra not in (each.name for each in self.rig.extra_cameras):
            raise SettingError(f"the rig has no extra camera {extra!r}")
        return None if pending is None else pending.depth(self._config.depth.full_size)

    def grid(self) -> OccupancyGrid | None:
        """The occupancy grid as it stands, or None while there is none. It is composed in this call.

        One is built with `grid.enabled` or `map.save`, and a loaded map may hold one.
        """
        submaps = self._corrections.submaps()
        return None if submaps is None else composed(submaps, self.upright_from_map)

    def calibration(self) -> Calibration:
        """What the motion so far has shown of the lens, the shutter, the extrinsics and the wheels."""
        return calibration_so_far(
            self.rig, self._inputs, self._preprocessor.calibration, self._config, self._preprocessors.extra_extrinsics
        )

    def calibration_parameters(self) -> dict[str, Parameter]:
        """Internal: `Calibration.parameters` alone, which the node can afford between two frames."""
        return parameters_so_far(
            self.rig, self._inputs, self._preprocessor.calibration, self._config, self._preprocessors.extra_extrinsics
        )

    def add_imu(self, stamp: float, angular_velocity: np.ndarray, acceleration: np.ndarray | None = None) -> None:
        """Take in an IMU's reading: rad/s and m/s², each (3,) in its own frame; or a gyroscope's. See `set_imu`.

        Give a frame's readings before the frame. A reading that cannot be used is left out, with a warning.
        """
        self._inputs.add_imu(stamp, angular_velocity, acceleration)

    def add_wheels(self, stamp: float, linear: np.ndarray, angular: np.ndarray) -> None:
        """The same for wheel odometry: the base's m/s and rad/s, each (3,) in its own frame. See `set_mount`."""
        self._inputs.add_wheels(stamp, linear, angular)

    def reset(self) -> None:
        """Forget the map and go on from the present pose. Nothing that was computed before comes out afterwards."""
        self._frame_branch.restart(self._preprocessors.cameras)
        self._scale.reset()
        self._motion.stop()
        self._depth_gatherer.forget_world()
        self.pending_depth = None
        self._corrections.mark_gap()

    def set_pose(self, pose: np.ndarray) -> None:
        """Declare the camera's present pose (4, 4). Tracking goes on undisturbed.

        `map` starts anew there, unless it is loaded or is to be saved.
        """
        pose = checked_transform(pose, "the pose")
        self._motion.set_pose(pose)
        self._depth_gatherer.forget_world()
        self._corrections.set_pose(pose)
        self._frame_branch.keyframe = None

    def hint_pose(self, pose: np.ndarray, radius: float = 1.5) -> None:
        """Narrow the search in the loaded map: at the next frame, the camera is within `radius` of this pose (4, 4)."""
        if not 0 < radius < math.inf:
            raise SettingError(f"a hint's radius must be a positive number, not {radius!r}")
        self._corrections.give_hint(checked_transform(pose, "the pose"), radius)

    def set_initial_pose(self, x: float, y: float, yaw: float, covariance: np.ndarray | None = None) -> None:
        """Declare the base's pose in the loaded map at the next frame: metres and radians in ROS's `map`.

        It holds at once, with its covariance (3, 3), or else 0.5 m and 15 degrees. Images may correct or refute it.
        """
        if self._corrections.loaded is None:
            raise SettingError("an initial pose needs a map: set map.load")
        self._initial_pose = PlanarPose.checked(x, y, yaw, covariance)

    def save_map(self, file: str | Path | None = None, *, _upright_from_map: np.ndarray | None = None) -> str:
        """Write the map to `map.save`, or to another file. Returns what it holds, in words."""
        upright_from_map = self.upright_from_map if _upright_from_map is None else _upright_from_map
        return str(self._corrections.save(file or self._config.map.save, upright_from_map))

    def set_rig(self, camera: Camera | Rig) -> None:
        """Go on from the present pose with another calibration or image size."""
        rig = camera if isinstance(camera, Rig) else Rig(camera)
        self._preprocessors = RigPreprocessor(rig, self._config, self._resources.mask)
        self._preprocessor = self._preprocessors.first
        self._camera_health = CameraHealth([each.name for each in rig.extra_cameras])
        self._frame_builder = self._preprocessor.frame_builder
        self._motion.set_view(self._frame_builder.rectifier.view_from_camera)
        self._motion.forget_plane()
        self._inputs.set_view(self._frame_builder.rectifier.view_from_camera)
        self._follow_extrinsics()
        self.reset()
        if rig.camera_from_base is not None and not self._inputs.base.is_given:
            self.set_mount(rig.camera_from_base)

    def set_imu(self, imu: Imu) -> None:
        """Say where the IMU sits, and how noisy it is. The map stays."""
        if not imu.same_as(self._inputs.imu.given):
            self._inputs.set_imu(imu)

    def set_mount(self, camera_from_base: np.ndarray) -> None:
        """Say where the robot's base lies (4, 4), with x forward and z up: for the wheels, `planar` and the ground.

        If the camera moves on the base, call it before each frame.
        """
        had_extrinsics = self._inputs.base.is_given
        if not (had_extrinsics and np.array_equal(camera_from_base, self.camera_from_base)):
            self._estimator.set_base(checked_transform(camera_from_base, "camera_from_base"))
            if not had_extrinsics:
                self._map_frame.set_first_extrinsics(self.camera_from_base)
                self._motion.forget_plane()
            self._follow_extrinsics()

    def set_down(self, direction: np.ndarray) -> None:
        """Say where the ground lies for `camera_height`: a vector (3,) in the camera's frame. `set_rig` forgets it."""
        down = np.array(direction, float)
        if down.shape != (3,) or not 0 < np.linalg.norm(down) < np.inf:
            raise CalibrationError(f"the direction of the ground must be three finite numbers, not {direction!r}")
        self._preprocessors.set_down(
            self._frame_builder.rectifier.view_from_camera[:3, :3] @ down / np.linalg.norm(down)
        )

    def inertial_state(self, estimate: Estimate) -> InertialState | None:
        """Internal: what the node needs to carry the last estimate on at the IMU's rate."""
        return InertialState.of(self._estimator, estimate.stamp, self._frame_builder.rectifier.view_from_camera)

    def close(self, *, _saves: bool = True) -> None:
        """Save the map if `map.save` asks for it, and end the background work even if that fails."""
        saves = _saves and self._config.map.save and not self._is_closed
        self._is_closed = True
        self._inputs.tell_what_is_pending()
        with contextlib.closing(self._frame_branch), contextlib.closing(self._corrections):
            if saves:
                self.save_map()

    def _follow_extrinsics(self) -> None:
        if self._inputs.base.is_given:
            self.set_down(-self.camera_from_base[:3, 2])
            self._depth_gatherer.expect_floor(self._preprocessor)
        if self._config.planar:
            self._motion.camera_from_plane = self.camera_from_base @ self._base_correction

    def _follow_base_correction(self) -> None:
        before, self._base_correction = self._base_correction, self._inputs.base.correction
        if self._config.planar:
            self._motion.refine_plane(invert(before) @ self._base_correction)

    def _take_in(self, image: np.ndarray | None, stamp: float, extras: Extras) -> list[Frame]:
        """Check and rectify the measurements, and catch up with the clock and with any finished keyframe."""
        self._number += 1
        frames = self._preprocessors.prepare(self._number, float(stamp), image, extras, self._estimator.twist)
        frame = frames[0]
        tick = self._clock.advance(frame.stamp)
        if tick.has_jumped_back:
            self.reset()
        self._estimator.begin(frame.number, frame.stamp, tick.true_last_stamp)
        self._frame_branch.catch_up()
        self._depth_gatherer.drop_drifted_floor(frame, self._preprocessor)
        speed, turn_rate = twist_lengths(self._estimator.twist)
        return self._preprocessors.inspect(
            frames, is_standing=speed / self._frame_branch.scene_size.depth + turn_rate < _STANDING
        )

    def _estimate(self, frame: Frame, placed_by: PoseSource, doubt: Doubt) -> Estimate:
        fault = self._preprocessor.sensor_check.fault
        has_sensor = frame.sensor is not None
        scale_source = self._scale.frame_answered(frame.stamp, has_sensor, placed_by, fault, self._inputs.is_heard)
        down = self._estimator.gravity
        state = self._frame_branch.state
        motion = self._motion.hold() if placed_by is PoseSource.NOTHING else self._motion.report(self._scale.sigma)
        self._doubt_log.add(doubt if state.has_depth or frame.doubt else Doubt.NONE, frame.stamp)
        return Estimate(
            number=frame.number,
            stamp=frame.stamp,
            pose=motion.pose,
            twist=motion.twist,
            covariance=motion.covariance,
            twist_covariance=motion.twist_covariance,
            state=state.reported(placed_by, self._frame_branch.is_measured_by_others).value,
            placed_by=placed_by.value,
            scale_source=scale_source.value,
            keyframe=self._frame_branch.keyframe if state.has_depth else None,
            revised=self._frame_branch.revised,
            registered_pose=motion.pose,
            map_pose=motion.pose,
            doubt=doubt.value,
            fault=fault.text if fault else self._inputs.fault,
            gravity=None if down is None else self._motion.odom_from_world[:3, :3] @ down,
            time_offset=self._inputs.imu.time_offset,
            rescaled=self._frame_branch.rescaled,
            inliers=self._frame_branch.inliers,
            base_correction=self._base_correction,
            camera_states=tuple(each.value for each in self._camera_health.states if self.rig.extra_cameras),
        )

    def _correct_drift(self, frames: list[Frame], estimate: Estimate) -> Estimate:
        if self._initial_pose is not None:
            camera_from_base = self.camera_from_base @ self._base_correction
            self._corrections.give_initial_pose(self._initial_pose.of_camera(self.upright_from_map, camera_from_base))
            self._initial_pose = None
        extra_depths = (each.for_map_beside(estimate.pose) for each in self._depth_gatherer.extra_depths.values())
        branch = self._frame_branch
        turn_rate = float(np.linalg.norm(self._estimator.twist[3:]))
        for_map = FrameInput(
            views=camera_views(frames, branch.cameras, self._preprocessors.cameras, turn_rate),
            keyframes=branch.dense_results(),
            scene_depths=branch.scene_depths(),
            scale_sigma=self._scale.sigma,
            is_keyframe=any(each.last_dense == estimate.number for each in branch.cameras),
            depth=self.pending_depth.for_map() if self.pending_depth else None,
            lag=self._motion.lag if self._config.remembers_places and not self._config.lidar.register else None,
            extra_depths=tuple(filter(None, extra_depths)),
        )
        estimate = self._corrections.apply(estimate, frames[0].sensor, for_map)
        self._map_frame.add(estimate)
        return estimate
