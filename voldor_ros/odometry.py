"""The main loop.

frame -- every frame: the tracker, against the local map; VOLDOR if that fails  ->  pose, twist
  '----- keyframes: flow, the VOLDOR window, new points, bundle adjustment      ->  depth, the tracker's map
           '-- optional: sweep registration, loop closure                       ->  the pose in `map`
"""

import copy
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import INITIALIZING, LOST, TRACKING, Estimate, Keyframe
from voldor_ros.flow.backend import open_backend
from voldor_ros.geometry.camera import Camera, Rig, checked_transform
from voldor_ros.geometry.placement import Placement
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.pipeline.clock import Clock
from voldor_ros.pipeline.front_end import Extras, Frame, FrontEnd
from voldor_ros.pipeline.keyframe_branch import Mapped, Mapper
from voldor_ros.pipeline.source_of_scale import ScaleStatus
from voldor_ros.runtime.threads import give_way, use_threads
from voldor_ros.runtime.worker import Worker
from voldor_ros.tracking.motion import Motion
from voldor_ros.tracking.semi_direct import Tracker

_MAX_MOVED = 0.12  # Of the image's width. A camera that only turns must still renew its keyframe.
_SENSOR_PATIENCE = 1.5  # A due keyframe waits this many times as long for a frame that the slower sensor saw.
_LIDAR_SIGMAS = np.repeat([0.05, 0.01], 3)  # Metres and radians, of a step that the LiDAR's last velocity predicts.
_PATIENCE = 3  # Lost frames before the map is given up. One blurred or torn image should not cost it.


class Odometry:
    """Visual odometry with dense depth: call `process` once for each frame.

    With `background`, keyframes are mapped on a thread beside the caller, so that nearly every call is short.
    Without it, the same frames always give the same result.
    """

    def __init__(self, camera: Camera | Rig, config: Config | None = None, *, background: bool = False) -> None:
        self._config = copy.deepcopy(config) if config else Config()
        self._backend, self.flow_fallback = open_backend(self._config.flow)
        """Why DIS runs in place of RAFT; empty if it does not."""
        use_threads(self._config.threads)
        self._worker: Worker[Mapped] = Worker("mapper", background, self._prepare_mapper_thread)
        self._clock, self._motion, self._scale = Clock(), Motion(), ScaleStatus(self._config)
        self._background, self._corrections = background, Corrections(self._config, background)
        self._mapped: Mapped | None = None
        self._number, self._has_started = -1, False
        self.set_rig(camera)

    @property
    def flow_backend(self) -> str:
        """`raft` or `dis`."""
        return self._backend.name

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
        self._number += 1
        extras = Extras(right, depth, points, point_times)
        frame = self._front.prepare(self._number, float(stamp), image, extras, self._motion.twist)
        if self._clock.advance(frame.stamp):
            self.reset()
        self._revised: dict[int, np.ndarray] = {}
        self._adopt(self._worker.collect())

        placement = self._track(frame)
        if placement is None and self._worker.busy:
            self._adopt(self._worker.collect(wait=True))
            placement = self._track(frame)
        if placement is None and self._is_mapping:
            placement = self._worker.call(self._mapper.place, frame, self._motion.predicted(frame.stamp))
        if placement is None:
            return self._recover(frame)

        self._motion.move_to(placement, frame.stamp)
        self._last_image, self._failures = frame.pyramid, 0
        if not self._worker.busy and self._wants_keyframe(frame, placement):
            self._worker.submit(self._mapper.add, frame, placement)
            self._adopt(self._worker.collect())
        return self._estimate(frame, placement.by)

    def reset(self) -> None:
        """Forget the map and go on from the present pose. Nothing that was computed before comes out afterwards."""
        self._worker.discard()
        self._mapper = Mapper(self._front, self._backend, self._config, self._mapped)
        self._tracker = Tracker(self._front.rectifier.view, self._mapper.cell)
        self._keyframe: Keyframe | None = None
        self._is_mapping, self._failures = False, 0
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
        self._front = FrontEnd(camera if isinstance(camera, Rig) else Rig(camera), self._config)
        self._motion.set_view(self._front.rectifier.view_from_camera)
        self.reset()

    def close(self) -> None:
        """End the background work."""
        self._corrections.close()
        self._worker.close()

    def _prepare_mapper_thread(self) -> None:
        use_threads(self._config.threads)
        give_way()

    def _track(self, frame: Frame) -> Placement | None:
        if not self._is_mapping or self._mapped is None or self._mapped.tracking_map is None:
            return None
        step = self._motion.predicted_step(frame.stamp)
        return self._tracker.track(frame.pyramid, self._last_image, self._motion.pose, step, self._mapped.tracking_map)

    def _wants_keyframe(self, frame: Frame, placement: Placement) -> bool:
        assert self._mapped is not None
        if not self._mapped.has_depth and frame.has_depth:
            return True
        if placement.by == "voldor" and self._mapped.has_depth and self._config.tracker.enabled:
            return True
        settings = self._config.tracker if placement.by == "tracker" else self._config.window
        due = max(placement.parallax / settings.parallax, placement.moved / _MAX_MOVED)
        awaits_sensor = frame.sensor is None and self._scale.is_sensed(frame.stamp)
        return placement.struggling or due >= (_SENSOR_PATIENCE if awaits_sensor else 1.0)

    def _recover(self, frame: Frame) -> Estimate:
        """Nothing could place the frame: follow the LiDAR or hold the pose, and soon begin a new map there."""
        self._failures += 1
        step = self._corrections.lidar_step(frame.stamp)
        placed_by = "" if step is None else "lidar"
        if step is not None:
            self._motion.move_to(Placement(self._motion.pose @ step, np.diag(_LIDAR_SIGMAS**2), "lidar"), frame.stamp)
            self._is_mapping &= self._failures < _PATIENCE
        elif self._failures == _PATIENCE:
            self._corrections.mark_gap()
        if not self._is_mapping or self._failures >= _PATIENCE:
            pose = self._motion.predicted(frame.stamp)
            mapped = self._worker.call(self._mapper.start, frame, pose)
            if mapped is not None:
                was_lost = self._failures > 1 and self._has_started
                self._motion.start_at(pose, frame.stamp)
                self._adopt(mapped)
                self._last_image, self._failures, self._is_mapping, self._has_started = frame.pyramid, 0, True, True
                return self._estimate(frame, placed_by if was_lost else "voldor")
        return self._estimate(frame, placed_by)

    def _adopt(self, mapped: Mapped | None) -> None:
        """Take over a keyframe's result. The pose keeps its place beside the keyframe, which may have moved."""
        if mapped is not None:
            self._mapped = mapped
            self._motion.correct(mapped.placed_at, mapped.keyframe.pose, mapped.growth, mapped.scene_depth)
            self._revised = {number: self._motion.reported(pose) for number, pose in mapped.revised.items()}
            self._keyframe = replace(mapped.keyframe, pose=self._motion.odom_from_world @ mapped.keyframe.pose)

    def _estimate(self, frame: Frame, placed_by: str) -> Estimate:
        has_depth = self._is_mapping and self._mapped is not None and self._mapped.has_depth
        state = LOST if not placed_by else TRACKING if has_depth or placed_by == "lidar" else INITIALIZING
        source = self._scale.source(frame.stamp, frame.sensor is not None, self._mapped and self._mapped.scale_source)
        pose, twist, covariance, twist_covariance = self._motion.report(is_lost=not placed_by)
        motion = pose, twist, covariance, twist_covariance
        keyframe = self._keyframe if has_depth else None
        source = "lidar" if placed_by == "lidar" else source
        estimate = Estimate(
            frame.number, frame.stamp, *motion, state, placed_by, source, keyframe, self._revised, pose, pose
        )
        return self._corrections.apply(frame, estimate, self._front, self._mapped.scene_depth if self._mapped else 1.0)
