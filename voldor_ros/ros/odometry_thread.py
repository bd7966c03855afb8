"""The thread that turns queued captures into published odometry."""

import logging
import threading
import time
import traceback
from collections import deque
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.checks import described
from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError, InputError, LateFrameError, SettingError, VoldorError, one_line
from voldor_ros.estimate import Estimate
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.places.initial_pose import PlanarPose
from voldor_ros.messages.assembler import Assembler
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline.resources import Resources
from voldor_ros.ros.depth_outputs import CameraDepth
from voldor_ros.ros.outputs import Outputs
from voldor_ros.ros.status import Count, Status
from voldor_ros.runtime.rate_limiter import RateLimiter
from voldor_ros.runtime.threads import use_threads

_FOOTPRINT = "base_footprint"
_QUEUE = 4  # Frames. A scan that comes late releases a few images at once.
_STALE = 0.04  # Seconds in the queue, after which a frame gives way to a newer one: about a period at 30 Hz.
_CALIBRATION_RATE = 1.0  # Hz at which it is gathered for /diagnostics.
_LAST_FRAME = 1.0  # Seconds that the last save waits for the frame in hand. ros2 launch allows five in all.

logger = logging.getLogger(__name__)


class _Queued(NamedTuple):
    capture: Capture
    since: float


class _Hint(NamedTuple):
    map_from_base: np.ndarray
    radius: float


class OdometryThread:
    """Runs the odometry on the newest frame. No frame, and no failure, ends the thread."""

    def __init__(
        self, config: Config, resources: Resources, *, outputs: Outputs, status: Status, assembler: Assembler
    ) -> None:
        self._config = config
        self._resources = resources
        self._outputs = outputs
        self._status = status
        self._assembler = assembler
        self._odometry: Odometry | None = None
        """None until the first frame has told the rig."""
        self._pose = np.eye(4)
        self._has_assumed_extrinsics = False
        self._extrinsics_at_rest: np.ndarray | None = None
        """camera_from_base, with each joint as it was first heard."""
        self._calibration_limiter = RateLimiter(_CALIBRATION_RATE)
        self._queue: deque[_Queued] = deque()
        self._hints: deque[_Hint] = deque(maxlen=1)
        """The last one waits for a frame, which tells the camera's extrinsics."""
        self._initial_poses: deque[PlanarPose] = deque(maxlen=1)
        self._wants_reset = False
        """While it is set, the frame in hand belongs to the map before."""
        self._is_running = True
        self._saving = threading.Lock()
        self._last_save: Future[str] | None = None
        self._wake = threading.Condition()
        self._publishing = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="tracker", daemon=True)
        self._thread.start()

    def submit(self, capture: Capture) -> None:
        """Queue a frame."""
        with self._wake:
            self._queue.append(_Queued(capture, since=time.monotonic()))
            self._drop_stale()
            self._wake.notify()

    def reset(self) -> None:
        """Start a new map. Once this returns, nothing that was computed before is published."""
        with self._publishing, self._wake:
            self._wants_reset = True
            self._queue.clear()
            self._outputs.clear()

    def set_pose(self, odom_from_base: np.ndarray) -> None:
        """Declare where the base is."""
        with self._publishing:
            self._outputs.base_odometry.set_pose(odom_from_base, self._pose)
            self._outputs.clear()

    def hint_pose(self, map_from_base: np.ndarray, radius: float) -> None:
        """Say about where the base is in the loaded map."""
        self._hints.append(_Hint(map_from_base, radius))

    def set_initial_pose(self, pose: PlanarPose) -> None:
        """Declare where the base is in the loaded map."""
        self._initial_poses.append(pose)

    def save_map(self) -> str:
        """Write the map while the frames go on. Returns what it holds. After `stop`, it tells of the last save."""
        with self._saving:
            return self._last_save.result() if self._last_save else self._save()

    def stop(self) -> None:
        """Take no more frames, and save the map if that is wanted, even if the frame in hand never ends."""
        with self._wake:
            self._is_running = False
            self._wake.notify()
        self._thread.join(_LAST_FRAME)
        if self._config.map.save and self._odometry is not None:
            with self._saving:
                self._last_save = Future()
                try:
                    self._last_save.set_result(self._save())
                except BaseException as error:
                    self._last_save.set_exception(error)
                    raise

    def close(self) -> None:
        """After `stop`: end the threads and the processes."""
        self._thread.join()
        try:
            self._outputs.close()
        finally:
            if self._odometry is None:
                self._resources.corrections.close()
            else:
                self._odometry.close(_saves=False)

    def _save(self) -> str:
        if not self._config.map.save:
            raise SettingError("there is no file to save the map to: start the node with map.save")
        if self._odometry is None:
            raise InputError("no map is saved: no image has come yet")
        facts = self._odometry.save_map(_upright_from_map=self._outputs.base_odometry.upright_from_map)
        return f"saved {self._config.map.save}: {facts}"

    def _drop_stale(self) -> None:
        """Drop the frames that have waited too long. The newest always stays."""
        now = time.monotonic()
        while len(self._queue) > _QUEUE or (len(self._queue) > 1 and now - self._queue[0].since > _STALE):
            self._queue.popleft()
            self._status.counts[Count.DROPPED] += 1

    def _run(self) -> None:
        use_threads(self._config.threads)
        while True:
            with self._wake:
                self._wake.wait_for(lambda: self._queue or not self._is_running)
                if not self._is_running:
                    return
                self._drop_stale()
                capture = self._queue.popleft().capture
                resets_first = self._wants_reset
                self._wants_reset = False
            self._status.busy_since = time.monotonic()
            try:
                self._process(capture, resets_first)
            except LateFrameError as error:
                self._status.trouble(Count.LATE, f"dropping a frame: {capture.complaint(error)}")
            except VoldorError as error:
                is_lasting = isinstance(error, CalibrationError)
                complaint = capture.complaint(error)
                self._status.trouble(Count.REJECTED, f"cannot use a frame: {complaint}", is_error=is_lasting)
            except Exception as error:
                self._wants_reset = True
                text = f"the odometry failed, and starts a new map: {type(error).__name__}: {one_line(error)}"
                self._status.trouble(Count.FAILURES, text, is_error=True)
                logger.error("%s", traceback.format_exc())
            self._status.busy_since = None

    def _process(self, capture: Capture, resets_first: bool) -> None:
        if resets_first and self._odometry is not None:
            self._odometry.reset()
        sensor_frame = capture.load()
        if self._odometry is None:
            logger.info(described(sensor_frame.rig))
            self._odometry = Odometry(sensor_frame.rig, self._config, background=True, _resources=self._resources)
        for reading in self._assembler.take_readings():
            reading.feed(self._odometry)
        # The IMU's first reading may only just have come.
        imu = self._assembler.sensor_frames.find_imu(sensor_frame.frame_id)
        sensor_frame = sensor_frame._replace(imu=imu)
        if self._hints:
            self._pass_hint_on(self._odometry, sensor_frame)
        if self._initial_poses:
            self._odometry.set_initial_pose(*self._initial_poses.pop())
        estimate = sensor_frame.feed(self._odometry, capture.stamp)
        with self._publishing:
            if not self._wants_reset:
                self._follow_extrinsics(sensor_frame, estimate)
                self._outputs.odometry(estimate, capture.stamp)
                plane = self._odometry.camera_from_base @ estimate.base_correction if self._config.planar else None
                self._outputs.fast.follow(
                    estimate, self._odometry.inertial_state(estimate), plane, self._outputs.base_odometry
                )
                self._status.answered(estimate, capture.arrival)
                depths = self._depths(self._odometry, sensor_frame, capture.stamp)
                self._outputs.depth_and_maps(estimate, depths, capture.stamp, sensor_frame.frame_id)
                if self._odometry.awaits_motion:
                    self._outputs.depth.offer_empty_scan(estimate.stamp, capture.stamp)
            self._pose = estimate.pose
        if self._calibration_limiter.is_due(estimate.stamp):
            self._calibration_limiter.take(estimate.stamp)
            self._status.calibration = self._odometry.calibration_parameters()

    def _depths(self, odometry: Odometry, sensor_frame: SensorFrame, stamp: int) -> list[CameraDepth]:
        """Of the cameras that have any. An extra camera's is of its last image, which may be an earlier frame's."""
        first = None if sensor_frame.is_silent else odometry.pending_depth
        depths = [CameraDepth(0, first, stamp, sensor_frame.frame_id)] if first else []
        cameras = self._assembler.sensor_frames.extra_cameras
        for name, pending in odometry.pending_extra_depths.items():
            depths.append(CameraDepth(cameras.names.index(name) + 1, pending, *cameras.last_headers[name]))
        return depths

    def _pass_hint_on(self, odometry: Odometry, sensor_frame: SensorFrame) -> None:
        base_odometry = self._outputs.base_odometry
        hint = self._hints.pop()
        base_from_camera = (
            base_odometry.base_from_camera
            if sensor_frame.camera_from_base is None
            else invert(sensor_frame.camera_from_base)
        )
        odometry.hint_pose(invert(base_odometry.upright_from_map) @ hint.map_from_base @ base_from_camera, hint.radius)

    def _follow_extrinsics(self, sensor_frame: SensorFrame, estimate: Estimate) -> None:
        base_odometry = self._outputs.base_odometry
        base_frame = self._config.base_frame
        at_rest = sensor_frame.camera_from_base
        if sensor_frame.has_joints:
            at_rest = self._assembler.transforms.find(sensor_frame.frame_id, base_frame)
        if sensor_frame.camera_from_base is None or at_rest is None:
            if not self._has_assumed_extrinsics:
                self._has_assumed_extrinsics = True
                logger.warning(
                    "no transform from %s to '%s' on /tf_static or /tf: assuming a level camera at the base's origin, "
                    "looking forward",
                    base_frame,
                    sensor_frame.frame_id,
                )
            return
        base_from_camera = invert(sensor_frame.camera_from_base)
        if self._extrinsics_at_rest is None or not np.allclose(at_rest, self._extrinsics_at_rest):
            self._extrinsics_at_rest = at_rest
            base_odometry.move(base_from_camera, self._pose)
            if self._config.planar and (height := self._base_height()):
                base_odometry.stand_on_floor(height, self._pose)
            self._outputs.clear()
            position = base_from_camera[:3, 3].round(3)
            logger.info(
                "the camera's optical frame '%s' is mounted at %s in %s", sensor_frame.frame_id, position, base_frame
            )
        base_odometry.follow_joints(base_from_camera, estimate)

    def _base_height(self) -> float:
        """Above the frame that REP 120 puts on the floor, if the robot has one."""
        base_frame = self._config.base_frame
        prefix, slash, _ = base_frame.rpartition("/")
        footprint_from_base = self._assembler.transforms.find(f"{prefix}{slash}{_FOOTPRINT}", base_frame)
        return 0.0 if footprint_from_base is None else float(footprint_from_base[2, 3])
