"""From ROS messages to captures. The node and the bag reader both go through this."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from voldor_ros.calibration.camera_info import CameraInfo
from voldor_ros.calibration.imu_files import configured_imu
from voldor_ros.config import Config, Mode
from voldor_ros.geometry.lie import adjoint
from voldor_ros.geometry.sampling import size_of
from voldor_ros.inertial.imu import Imu
from voldor_ros.messages.capture import Capture, Shot
from voldor_ros.messages.images import decode_image
from voldor_ros.messages.point_cloud import decode_cloud
from voldor_ros.messages.readings import Reading, imu_values, twist_values
from voldor_ros.messages.rig_finder import RigFinder
from voldor_ros.messages.roles import INFOS, PARTNERS, Role
from voldor_ros.messages.synchroniser import Stamped, Synchroniser
from voldor_ros.messages.transforms import StaticTransforms
from voldor_ros.pipeline.frame import Extras

_MAX_DEPTH_OFFSET = 0.005  # Metres. A depth image whose frame lies further from the camera's is not registered to it.
_MAX_READINGS = 5000  # That wait for a frame: 5 s at 1 kHz. While no frame comes, older ones are of no use.

logger = logging.getLogger(__name__)


def stamp_of(message: Any) -> int:
    """The header's stamp in nanoseconds."""
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


class Assembler:
    """Takes messages by their role, in the order of their arrival."""

    def __init__(self, config: Config, mode: Mode, image_topic: str, is_live: bool) -> None:
        self._max_offset = config.max_offset
        self._base_frame = config.base_frame
        self._is_live = is_live
        self.transforms = StaticTransforms()
        self._rigs = RigFinder(config, image_topic, self.transforms)
        self._last_stamps: dict[Role, int] = {}
        self._has_warned_of_depth = False
        self._readings: deque[Reading] = deque(maxlen=_MAX_READINGS)
        self._imu_of_files = configured_imu(config)
        self._imu_frame: str | None = None
        self._imu = self._imu_of_files
        self._imu_link: np.ndarray | None = None
        self.set_mode(mode)

    def set_mode(self, mode: Mode) -> None:
        """Choose the second input. Images that wait for the former one are dropped."""
        self.mode = mode
        self.pairs = 0
        """How many images have found a partner in this mode."""
        self._partner_frame = ""
        self.forget_waiting()

    def forget_waiting(self) -> None:
        """Drop the messages that wait for their partners."""
        self.synchroniser = Synchroniser(self.mode, self._max_offset, is_live=self._is_live)

    def add(self, role: Role, message: Any, arrival: float, default_stamp: int) -> None:
        """Take in a message without decoding it. `default_stamp` stands in if a driver leaves all at zero."""
        if role is Role.STATIC_TF:
            self.transforms.add(message)
        elif role in INFOS:
            self._rigs.infos[role] = CameraInfo.from_message(message)
        elif role is Role.IMAGE:
            self.synchroniser.add_image(Stamped(self._stamp(role, message, default_stamp), message, arrival))
        elif role is PARTNERS.get(self.mode):
            self._partner_frame = message.header.frame_id
            self.synchroniser.add_partner(Stamped(self._stamp(role, message, default_stamp), message, arrival))

    def add_reading(self, role: Role, message: Any, default_stamp: int) -> Reading:
        """Take in a message of the IMU or the wheels."""
        if role is Role.IMU:
            self._imu_frame = message.header.frame_id
            values = imu_values(message)
        else:
            base_from_child = self.transforms.find(self._base_frame, message.child_frame_id)
            values = twist_values(message)
            if base_from_child is not None and np.isfinite(values).all():
                values = adjoint(base_from_child) @ values
        reading = Reading(role, self._stamp(role, message, default_stamp), values)
        self._readings.append(reading)
        return reading

    def take_readings(self) -> tuple[Reading, ...]:
        """Those that have come since the last call. Another thread may make it."""
        return tuple(self._readings.popleft() for _ in range(len(self._readings)))

    def ready(self, now: float) -> Iterator[Capture]:
        """The frames that are complete, or have waited long enough."""
        for image, partner in self.synchroniser.ready(now):
            if partner is not None:
                self.pairs += 1
            yield Capture(image.stamp, partial(self._load, self.mode, image, partner), image.arrival)

    def _stamp(self, role: Role, message: Any, default_stamp: int) -> int:
        """One stamp of zero may be a simulation's first. Two in a row are unset."""
        stamp = stamp_of(message)
        is_unset = stamp == 0 and self._last_stamps.get(role) == 0
        self._last_stamps[role] = stamp
        return default_stamp if is_unset else stamp

    def _load(self, mode: Mode, left: Stamped, partner: Stamped | None) -> Shot:
        image = decode_image(left.item)
        info = self._rigs.infos.get(Role.INFO)
        frame = left.item.header.frame_id or (info.frame if info else "")
        if partner is None:
            extras = Extras()
        elif mode is Mode.STEREO:
            extras = Extras(right=decode_image(partner.item))
        elif mode is Mode.RGBD:
            extras = Extras(depth=decode_image(partner.item))
            self._check_registered(frame, partner.item.header.frame_id)
        else:
            extras = _scan(partner, left.stamp)
        rig = self._rigs.find(mode, size_of(image), frame, self._partner_frame)
        camera_from_base = self.transforms.find(frame, self._base_frame)
        return Shot(rig, image, extras, frame, camera_from_base=camera_from_base, imu=self.find_imu(frame))

    def find_imu(self, frame: str) -> Imu | None:
        """Beside the camera with this frame, once it has been heard. Its place in a file counts before tf's."""
        if self._imu_frame is None:
            return None
        if self._imu_of_files.camera_from_imu is None:
            link = self.transforms.find(frame, self._imu_frame) if frame and self._imu_frame else None
            if link is not self._imu_link:
                self._imu_link = link
                self._imu = replace(self._imu_of_files, camera_from_imu=link)
        return self._imu

    def _check_registered(self, frame: str, depth_frame: str) -> None:
        if self._has_warned_of_depth:
            return
        camera_from_depth = self.transforms.find(frame, depth_frame)
        if camera_from_depth is not None and np.linalg.norm(camera_from_depth[:3, 3]) > _MAX_DEPTH_OFFSET:
            self._has_warned_of_depth = True
            logger.warning("the depth image is in the frame %s, not %s: use the registered depth", depth_frame, frame)


def _scan(cloud: Stamped, image_stamp: int) -> Extras:
    """The points, with their times counted from the image's stamp."""
    points, times = decode_cloud(cloud.item, cloud.stamp / 1e9)
    if times is None:
        times = np.zeros(len(points))
    return Extras(points=points, point_times=times + (cloud.stamp - image_stamp) / 1e9)
