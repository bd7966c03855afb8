"""The topics that need refined depth. A thread of their own makes them, so that no pose waits for one."""

import logging
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Keyframe
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.mapping.grid.observation import AZIMUTHS, BEAMS, RANGE_CELLS
from voldor_ros.messages import outgoing
from voldor_ros.messages.outgoing import Message
from voldor_ros.pipeline.output.current_depth import PendingDepth
from voldor_ros.pipeline.output.laser_scan import LaserScanner
from voldor_ros.results.fused_cloud import FusedCloud
from voldor_ros.results.pictures import flow_picture, rigidness_picture
from voldor_ros.ros.publishers import OF_EACH_CAMERA, Output, Publishers
from voldor_ros.runtime.rate_limiter import RateLimiter
from voldor_ros.runtime.threads import lower_priority

_OBSTACLE_TOPICS = (Output.DEPTH_POINTS, Output.SCAN)
_KEYFRAME_TOPICS = (Output.RIGIDNESS, Output.FLOW, Output.CLOUD)

_SILENCE = 1.0  # Seconds of frames that give no obstacles, before that is reported.

Messages = dict[tuple[Output, int], Message]
"""By their topics, and the numbers of their cameras."""

logger = logging.getLogger(__name__)


class CameraDepth(NamedTuple):
    """One camera's depth, as it is to be published."""

    camera: int
    """0 for the first, and from 1 in the order of `extra_images`."""
    pending: PendingDepth
    stamp: int
    frame: str


class DepthOutputs:
    """Publishes depth from a thread. At most one frame, one keyframe and one cloud wait for it: the newest."""

    def __init__(self, publishers: Publishers, config: Config) -> None:
        self._publishers = publishers
        self._config = config
        self._scanners: dict[int, LaserScanner] = defaultdict(LaserScanner)
        self._withheld: tuple[str, float] | None = None
        """Why the last frame gave no obstacles, and since when none has."""
        self._limiter = RateLimiter(config.depth.rate)
        self._empty_scan_limiter = RateLimiter(config.depth.rate)
        self._pool = ThreadPoolExecutor(1, "depth", lower_priority)
        self._waiting: dict[type, Future[None]] = {}
        self._keyframe: Keyframe | None = None
        self._served: dict[Output, int] = {}
        """How many subscribers each topic had when that keyframe last went out."""
        self._map = 0
        """Counts the calls of `forget`."""
        self._publishing = threading.Lock()

    def why_no_obstacles(self) -> str:
        """Empty unless someone has been waiting for them in vain."""
        withheld = self._withheld
        if withheld is None or time.monotonic() - withheld[1] < _SILENCE:
            return ""
        return f"no obstacles are published: {withheld[0]}"

    def offer_frame(
        self, depths: Sequence[CameraDepth], head: Message, pose: np.ndarray, base_from_camera: np.ndarray
    ) -> None:
        """Publish a frame's depths if they are due, or if its pictures will follow, so that the stamps pair up.

        The header and the two poses are the first camera's.
        """
        causes = [self._what_withholds_obstacles(each.pending) for each in depths] or [
            self._what_withholds_obstacles(None)
        ]
        cause = causes[0] if all(causes) else ""
        self._withheld = (cause, self._withheld[1] if self._withheld else time.monotonic()) if cause else None
        is_wanted = self._publishers.is_wanted
        wants_images = any(is_wanted(topic, each.camera) for each in depths for topic in OF_EACH_CAMERA)
        if not (depths and (wants_images or any(map(is_wanted, _OBSTACLE_TOPICS)))):
            return
        leading = depths[0].pending
        seconds = leading.frame.stamp
        has_pictures = leading.is_keyframe and any(map(is_wanted, (Output.RIGIDNESS, Output.FLOW)))
        if has_pictures or self._limiter.is_due(seconds, can_wait=leading.awaits_sensor):
            self._limiter.take(seconds)
            self._submit(PendingDepth, partial(self._frame_messages, depths, head, pose, base_from_camera))

    def offer_empty_scan(self, seconds: float, stamp: int) -> None:
        """Say that nothing is known. Nav2 moves no robot whose scan is silent, and one camera must move to see."""
        if self._publishers.is_wanted(Output.SCAN) and self._empty_scan_limiter.is_due(seconds):
            self._empty_scan_limiter.take(seconds)
            self._publishers.send(Output.SCAN, self._scan(outgoing.header(stamp, ""), np.full(BEAMS, np.nan)))

    def offer_keyframe(self, keyframe: Keyframe, head: Message) -> None:
        """Publish a keyframe once, and again for each new subscriber: a robot that stands makes no keyframes."""
        served = self._served if keyframe is self._keyframe else {}
        self._keyframe = keyframe
        self._served = {topic: self._publishers.subscribers(topic) for topic in _KEYFRAME_TOPICS}
        if any(count > served.get(topic, 0) for topic, count in self._served.items()):
            self._submit(Keyframe, partial(self._keyframe_messages, keyframe, head))

    def offer_cloud(self, cloud: FusedCloud, odom_from_world: np.ndarray, head: Message) -> None:
        """Publish the cloud from the thread, since fusing its points takes longer than a frame's period."""

        def messages() -> Messages:
            points, colours = cloud.points()
            return {(Output.CLOUD, 0): outgoing.cloud(head, transform(odom_from_world, points), colours)}

        self._submit(FusedCloud, messages)

    def forget(self) -> None:
        """Once this returns, nothing that was offered before is published."""
        with self._publishing:
            self._map += 1
            self._scanners = defaultdict(LaserScanner)

    def close(self) -> None:
        """Wait for the thread to end."""
        self._pool.shutdown(cancel_futures=True)

    def _what_withholds_obstacles(self, present: PendingDepth | None) -> str:
        if present is None:
            cause = "there is no depth, which one camera has only once it has moved and while it tracks"
        elif not present.metric:
            cause = "the depth is not in metres"
        elif present.floor is None and self._publishers.is_wanted(Output.SCAN):
            cause = "the scan needs the floor, which is not in view: put the camera's extrinsics on tf"
        else:
            return ""
        return cause if any(map(self._publishers.is_wanted, _OBSTACLE_TOPICS)) else ""

    def _submit(self, kind: type, make: Callable[[], Messages]) -> None:
        if kind in self._waiting:
            self._waiting[kind].cancel()
        self._waiting[kind] = self._pool.submit(self._publish, make, self._map)

    def _publish(self, make: Callable[[], Messages], of_map: int) -> None:
        try:
            messages = make()
            with self._publishing:
                if of_map == self._map:
                    for (topic, camera), message in messages.items():
                        self._publishers.send(topic, message, camera)
        except Exception:
            logger.error("a depth map could not be made, and is left out: %s", traceback.format_exc())

    def _frame_messages(
        self, depths: Sequence[CameraDepth], head: Message, pose: np.ndarray, base_from_camera: np.ndarray
    ) -> Messages:
        """Each camera has its own images. The points and the scan hold what all of them see."""
        is_wanted = self._publishers.is_wanted
        messages: Messages = {}
        points, ranges = [], []
        for camera, pending, stamp, frame in depths:
            own_head = outgoing.header(stamp, frame)
            current = pending.depth(self._config.depth.full_size)
            info = outgoing.camera_info(own_head, current.camera, current.view_from_camera)
            messages[Output.DEPTH_INFO, camera] = info
            for topic, image in ((Output.DEPTH, current.depth), (Output.DEPTH_SIGMA, current.sigma)):
                if is_wanted(topic, camera):
                    messages[topic, camera] = outgoing.image(own_head, image)
            first_from_own = invert(pose) @ pending.pose if camera else np.eye(4)
            if is_wanted(Output.DEPTH_POINTS) and current.metric:
                points.append(transform(first_from_own, current.points()))
            if is_wanted(Output.SCAN) and current.metric and pending.floor is not None:
                observation = pending.observation(self._config.grid)
                ranges.append(
                    self._scanners[camera].ranges(observation, pending.pose, base_from_camera @ first_from_own)
                )
        if points:
            messages[Output.DEPTH_POINTS, 0] = outgoing.cloud(head, np.vstack(points))
        if ranges:
            messages[Output.SCAN, 0] = self._scan(head, np.fmin.reduce(ranges))
        return messages

    def _scan(self, head: Message, ranges: np.ndarray) -> Message:
        """With that header's stamp."""
        config = self._config
        head = head | {"frame_id": config.base_frame}
        return outgoing.laser_scan(head, AZIMUTHS, ranges, RANGE_CELLS * config.grid.resolution, 1 / config.depth.rate)

    def _keyframe_messages(self, keyframe: Keyframe, head: Message) -> Messages:
        """The cloud has no message here. It only needs the keyframe refined."""
        is_wanted = self._publishers.is_wanted
        messages = {}
        if is_wanted(Output.CLOUD):
            keyframe.refinement.maps()
        if is_wanted(Output.RIGIDNESS):
            messages[Output.RIGIDNESS, 0] = outgoing.image(head, rigidness_picture(keyframe.rigidness))
        if is_wanted(Output.FLOW):
            messages[Output.FLOW, 0] = outgoing.image(head, flow_picture(keyframe.flow))
        return messages
