"""Runs registration and loop closure beside the odometry, and adds their corrections to each estimate."""

import logging
import math
from collections import deque
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import SettingError
from voldor_ros.estimate import Estimate
from voldor_ros.geometry.lie import invert, orthonormal, se3_exp, se3_log
from voldor_ros.mapping.stage import Stage, require
from voldor_ros.pipeline.front_end import Frame, FrontEnd
from voldor_ros.scale.lidar import Scan

_LIDAR_SILENCE = 0.5  # Seconds for which the LiDAR's last velocity may carry the pose.
_SEEKING_FRAMES = 15  # After a gap, so many frames go to the search whether they are keyframes or not.

logger = logging.getLogger(__name__)


class Registering:
    """Keeps registered_from_odom."""

    def __init__(self, config: Config, background: bool) -> None:
        if config.mode not in ("auto", "lidar"):
            raise SettingError(f"lidar.register needs the mode lidar, not {config.mode}")
        require("small_gicp", "lidar.register")
        from voldor_ros.mapping.registration import Registration

        self.stage = Stage(Registration(config.lidar.voxel), "register", background)
        self._correction, self._count = np.eye(4), 0
        self._asked = self._last = -math.inf, np.eye(4)
        """The stamp and the odometry's pose of the sweep under way; the stamp and the pose of the last one."""
        self._twist, self._stamp = np.zeros(6), -math.inf

    def step(self, stamp: float) -> np.ndarray | None:
        """From the last frame to one with this stamp, if the LiDAR's velocity is up to date."""
        is_fresh = 0 <= stamp - self._last[0] < _LIDAR_SILENCE
        return se3_exp(self._twist * (stamp - self._stamp)) if is_fresh else None

    def update(self, frame: Frame, estimate: Estimate) -> Estimate:
        """Register the frame's sweep, if it has one and there is time."""
        self._collect()
        can_deskew, self._stamp = math.isfinite(self._stamp), frame.stamp  # The first frame has no velocity.
        if isinstance(frame.sensor, Scan) and can_deskew and not self.stage.worker.busy:
            self._asked = frame.stamp, estimate.pose
            scan, guess = frame.sensor, self._correction @ estimate.pose
            self.stage.submit(lambda: (scan.deskewed(estimate.twist), guess))
            self._collect()
        pose = self._correction @ estimate.pose
        return replace(estimate, registered_pose=pose, map_pose=pose, registered_scans=self._count)

    def _collect(self) -> None:
        pose = self.stage.worker.collect()
        if pose is not None:
            elapsed = self._asked[0] - self._last[0]
            if 0 < elapsed < _LIDAR_SILENCE:
                self._twist = se3_log(invert(self._last[1]) @ pose) / elapsed
            self._correction, self._last = orthonormal(pose @ invert(self._asked[1])), (self._asked[0], pose)
            self._count += 1


class LoopClosing:
    """Keeps the similarity map_from_registered."""

    def __init__(self, config: Config, background: bool) -> None:
        require("gtsam", "loop_closure.enabled")
        from voldor_ros.mapping.loops import LoopCloser

        self.stage = Stage(LoopCloser(config.loop_closure.max_places), "add", background)
        self._correction, self._last_number = np.eye(4), -1
        self._frames: deque[Frame] = deque(maxlen=30)  # A keyframe's depth comes some frames after its image.
        self._follows_gap, self._seeking = False, 0

    def mark_gap(self) -> None:
        """The motion up to the next frame is unknown."""
        self._follows_gap, self._seeking = True, _SEEKING_FRAMES * (self._last_number >= 0)
        self._frames.clear()

    def update(self, frame: Frame, estimate: Estimate, front: FrontEnd, scene_depth: float) -> Estimate:
        """Hand the newest keyframe to the search, if there is time."""
        from voldor_ros.mapping.loops import Sighting
        from voldor_ros.mapping.pose_graph import split

        self._frames.append(replace(frame, sensor=None, raw=frame.gray))
        closure, keyframe = self.stage.worker.collect(), estimate.keyframe
        wanted = frame.number if self._seeking else keyframe.number if keyframe else -1
        source = next((each for each in self._frames if each.number == wanted > self._last_number), None)
        if source is not None and estimate.placed_by and not self.stage.worker.busy:
            keyframe = keyframe if keyframe and keyframe.number == wanted else None
            view_from_camera = front.rectifier.view_from_camera
            view = keyframe.pose if keyframe else estimate.pose @ invert(view_from_camera)
            view = estimate.registered_pose @ invert(estimate.pose) @ view
            seen = source.gray, front.rectifier.view, front.usable, keyframe, view, view @ view_from_camera
            sighting = Sighting(wanted, *seen, scene_depth, estimate.metric, self._follows_gap)
            self.stage.submit(lambda: (sighting,))
            self._last_number, self._follows_gap, self._seeking = wanted, False, max(0, self._seeking - 1)
            closure = closure or self.stage.worker.collect()
        if closure is not None:
            self._correction = closure.map_from_odom
            estimate = replace(estimate, loop=closure.loop, places=closure.places)
            if closure.loop:
                self._seeking = self._seeking if self._follows_gap else 0
                logger.info(
                    "%s: frame %d shows the place of frame %d",
                    "relocalised" if closure.ends_gap else "loop closed",
                    *closure.loop[::-1],
                )
        return replace(estimate, map_pose=split(self._correction @ estimate.registered_pose)[0])


class Corrections:
    """Both stages, either of which may be off."""

    def __init__(self, config: Config, background: bool) -> None:
        self._registering = Registering(config, background) if config.lidar.register else None
        self._closing = LoopClosing(config, background) if config.loop_closure.enabled else None

    def lidar_step(self, stamp: float) -> np.ndarray | None:
        """last_from_new by LiDAR alone, for a frame that vision cannot place."""
        return self._registering.step(stamp) if self._registering else None

    def mark_gap(self) -> None:
        """The odometry has lost track of some motion."""
        if self._closing:
            self._closing.mark_gap()

    def apply(self, frame: Frame, estimate: Estimate, front: FrontEnd, scene_depth: float) -> Estimate:
        """The estimate with its corrected poses."""
        estimate = self._registering.update(frame, estimate) if self._registering else estimate
        return self._closing.update(frame, estimate, front, scene_depth) if self._closing else estimate

    def close(self) -> None:
        """End the stages' processes."""
        for each in (self._registering, self._closing):
            if each:
                each.stage.close()
