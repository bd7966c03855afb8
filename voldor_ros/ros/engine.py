"""The thread that turns queued captures into published odometry."""

import logging
import threading
import time
import traceback
from collections import deque

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError, LateFrameError, VoldorError, one_line
from voldor_ros.messages.transforms import StaticTransforms
from voldor_ros.odometry import Odometry
from voldor_ros.recordings.interface import Capture
from voldor_ros.ros.outputs import Outputs
from voldor_ros.ros.status import Status
from voldor_ros.runtime.threads import use_threads

_QUEUE = 4  # A scan that comes late releases a few images at once.
_STALE = 0.04  # Seconds in the queue, after which a frame gives way to a newer one.

logger = logging.getLogger(__name__)


class Engine:
    """The newest frame wins. No frame, and no failure, ends the thread."""

    def __init__(
        self, odometry: Odometry, config: Config, outputs: Outputs, status: Status, transforms: StaticTransforms
    ) -> None:
        self._odometry, self._config, self._outputs = odometry, config, outputs
        self._status, self._transforms = status, transforms
        self._queue: deque[tuple[float, Capture]] = deque()
        self._wake, self._publishing = threading.Condition(), threading.Lock()
        self._resets = self._resets_done = 0
        self._is_running, self._has_assumed_mount, self._pose = True, False, np.eye(4)
        self._thread = threading.Thread(target=self._run, name="tracker", daemon=True)
        self._thread.start()

    def submit(self, capture: Capture) -> None:
        """Queue a frame."""
        with self._wake:
            self._queue.append((time.monotonic(), capture))
            self._drop_stale()
            self._wake.notify()

    def reset(self) -> None:
        """Start a new map. Once this returns, nothing that was computed before is published."""
        with self._publishing, self._wake:
            self._resets += 1
            self._queue.clear()
            self._outputs.clear()

    def set_pose(self, odom_from_base: np.ndarray) -> None:
        """Declare where the base is."""
        with self._publishing:
            self._outputs.mount.place(odom_from_base, self._pose)
            self._outputs.clear()

    def close(self) -> None:
        """Let the frame in hand finish."""
        with self._wake:
            self._is_running = False
            self._wake.notify()
        self._thread.join()
        self._odometry.close()

    def _drop_stale(self) -> None:
        while len(self._queue) > _QUEUE or (len(self._queue) > 1 and time.monotonic() - self._queue[0][0] > _STALE):
            self._queue.popleft()
            self._status.counts["frames_dropped"] += 1

    def _run(self) -> None:
        use_threads(self._config.threads)
        while True:
            with self._wake:
                self._wake.wait_for(lambda: self._queue or not self._is_running)
                if not self._is_running:
                    return
                self._drop_stale()
                capture, resets = self._queue.popleft()[1], self._resets
            self._status.busy_since = time.monotonic()
            try:
                self._process(capture, resets)
            except LateFrameError as error:
                self._status.trouble("frames_late", f"dropping a frame: {error}")
            except VoldorError as error:
                self._status.trouble(
                    "frames_rejected", f"cannot use a frame: {error}", isinstance(error, CalibrationError)
                )
            except Exception as error:
                self._resets_done = -1
                text = f"the odometry failed, and starts a new map: {type(error).__name__}: {one_line(error)}"
                self._status.trouble("failures", text, is_error=True)
                logger.error("%s", traceback.format_exc())
            self._status.busy_since = None

    def _process(self, capture: Capture, resets: int) -> None:
        if resets != self._resets_done:
            self._odometry.reset()
            self._resets_done = resets
        shot = capture.load()
        estimate = shot.feed(self._odometry, capture.stamp)
        with self._publishing:
            if resets == self._resets:
                self._find_mount(shot.frame_id)
                self._outputs.odometry(estimate, capture.stamp)
                self._status.answered(estimate, capture.arrival)
                self._outputs.rest(estimate, capture.stamp, shot.frame_id)
            self._pose = estimate.pose

    def _find_mount(self, camera_frame: str) -> None:
        mount, base = self._outputs.mount, self._config.base_frame
        found = self._transforms.find(base, camera_frame)
        if found is None and not self._has_assumed_mount:
            self._has_assumed_mount = True
            logger.warning(
                "no transform from %s to '%s' on /tf_static: assuming a level camera at the base's origin, "
                "looking forward",
                *(base, camera_frame),
            )
        elif found is not None and not np.array_equal(found, mount.base_from_camera):
            mount.move(found, self._pose)
            self._outputs.clear()
            logger.info(
                "the camera's optical frame '%s' is mounted at %s in %s", camera_frame, found[:3, 3].round(3), base
            )
