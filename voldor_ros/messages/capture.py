"""One frame from a topic or a file, before and after decoding. It is decoded only when wanted."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.checks import described
from voldor_ros.estimate import Estimate
from voldor_ros.geometry.camera import Rig
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.tf.transforms import Link
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline.frame import Extras
from voldor_ros.sensors.imu.parameters import Imu

logger = logging.getLogger(__name__)


class SensorFrame(NamedTuple):
    """One frame's decoded measurements, and the rig that took them."""

    rig: Rig
    image: np.ndarray
    extras: Extras = Extras()
    frame_id: str = "camera"
    camera_from_base: np.ndarray | None = None
    """If the camera's extrinsics are known."""
    imu: Imu | None = None
    """If there is one."""
    links: tuple[Link, ...] = ()
    """Those between the base and the camera that are not on /tf_static, as they are at this frame."""
    has_joints: bool = False
    """Whether any of them is on /tf, so that the camera may move on the base."""
    imu_frame: str = "imu"
    is_silent: bool = False
    """Whether only the extra cameras have sent an image. The first one's is then black."""

    def feed(self, odometry: Odometry, stamp: int) -> Estimate:
        """Have the odometry process it."""
        if not odometry.rig.same_as(self.rig):
            logger.info(described(self.rig))
            odometry.set_rig(self.rig)
        if self.camera_from_base is not None:
            odometry.set_mount(self.camera_from_base)
        if self.imu is not None:
            odometry.set_imu(self.imu)
        return odometry.process(
            None if self.is_silent else self.image,
            stamp / 1e9,
            right=self.extras.right,
            depth=self.extras.depth,
            points=self.extras.points,
            point_times=self.extras.point_times,
            extra_images=self.extras.extra_images,
        )


class Capture(NamedTuple):
    """A frame's stamp in nanoseconds, and the call that decodes it or raises a `VoldorError`."""

    stamp: int
    load: Callable[[], SensorFrame]
    arrival: float = 0.0
    readings: tuple[Reading, ...] = ()
    """In a recording: those of the IMU and the wheels that go before it."""
    origin: Callable[[], str] | None = None
    """If it came in messages: tells their topics, and what they held."""
    number: int | None = None
    """In a recording: its index in the input, from 0."""

    def complaint(self, error: Exception) -> str:
        """Why it cannot be used, and where it came from."""
        return f"{error} ({self.origin()})" if self.origin else str(error)
