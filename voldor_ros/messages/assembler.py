"""From ROS messages to captures. The node and the bag reader both go through this."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from voldor_ros.calibration.camera_info import CameraInfo, fitted, stereo_rig
from voldor_ros.calibration.formats import read_calibration
from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Rig
from voldor_ros.messages.images import decode_image
from voldor_ros.messages.point_cloud import decode_cloud
from voldor_ros.messages.synchroniser import Stamped, Synchroniser
from voldor_ros.messages.transforms import StaticTransforms
from voldor_ros.pipeline.front_end import Extras
from voldor_ros.recordings.interface import Capture, Shot

PARTNERS = {"stereo": "right", "rgbd": "depth", "lidar": "points"}
"""Each mode's second input, richest first."""
# Seconds that an image may wait for its partner, in a bag and live. A sweep is stamped at its start, sent at its end.
_PATIENCE = (1.0, 0.15)

logger = logging.getLogger(__name__)


def stamp_of(message: Any) -> int:
    """The header's stamp in nanoseconds."""
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


class Assembler:
    """Takes messages by role: `image`, `info`, `right`, `right_info`, `depth`, `points` and `tf`."""

    def __init__(self, config: Config, mode: str, image_topic: str, is_live: bool) -> None:
        self._config, self._is_live = config, is_live
        setting = config.image.rectified
        self._is_rectified = setting == "yes" or (setting == "auto" and "rect" in image_topic.replace("unrect", ""))
        self.transforms = StaticTransforms()
        self._infos: dict[str, CameraInfo] = {}
        self._was_zero: dict[str, bool] = {}
        self._partner_frame, self._has_warned = "", False
        self._cached: tuple[object, Rig] | None = None
        self.set_mode(mode)

    def set_mode(self, mode: str) -> None:
        """Choose the second input. Images that wait for the former one are dropped."""
        self.mode, self._partner_frame = mode, ""
        self.pairs = 0
        self.forget_waiting()

    def forget_waiting(self) -> None:
        """Drop the messages that wait for their partners."""
        self.synchroniser = Synchroniser(self.mode, self._config.max_offset, _PATIENCE[self._is_live], self._is_live)

    def add(self, role: str, message: Any, arrival: float, default_stamp: int) -> None:
        """Take in a message without decoding it. `default_stamp` stands in if a driver leaves all at zero."""
        if role == "tf":
            self.transforms.add(message)
        elif role in ("info", "right_info"):
            self._infos[role] = CameraInfo.from_message(message)
        elif role in ("image", PARTNERS.get(self.mode)):
            self._partner_frame = self._partner_frame if role == "image" else message.header.frame_id
            stamp = stamp_of(message)
            is_unset, self._was_zero[role] = not stamp and self._was_zero.get(role), not stamp
            self.synchroniser.add(Stamped(default_stamp if is_unset else stamp, message, arrival), role != "image")

    def ready(self, now: float) -> Iterator[Capture]:
        """The frames that are complete, or have waited long enough."""
        for image, partner in self.synchroniser.ready(now):
            self.pairs += partner is not None
            yield Capture(image.stamp, partial(self._load, self.mode, image, partner), image.arrival)

    def _load(self, mode: str, left: Stamped, partner: Stamped | None) -> Shot:
        image, info = decode_image(left.item), self._infos.get("info")
        frame = left.item.header.frame_id or (info.frame if info else "")
        extras = Extras()
        if partner is not None and mode == "stereo":
            extras = Extras(right=decode_image(partner.item))
        elif partner is not None and mode == "rgbd":
            extras = Extras(depth=decode_image(partner.item))
            self._check_registered(frame, partner.item.header.frame_id)
        elif partner is not None:
            points, times = decode_cloud(partner.item, partner.stamp / 1e9)
            times = (np.zeros(len(points)) if times is None else times) + (partner.stamp - left.stamp) / 1e9
            extras = Extras(points=points, point_times=times)
        return Shot(self._rig(mode, frame, (image.shape[1], image.shape[0])), image, extras, frame)

    def _check_registered(self, frame: str, depth_frame: str) -> None:
        offset = None if self._has_warned else self.transforms.find(frame, depth_frame)
        if offset is not None and np.linalg.norm(offset[:3, 3]) > 0.005:
            self._has_warned = True
            logger.warning("the depth image is in the frame %s, not %s: use the registered depth", depth_frame, frame)

    def _rig(self, mode: str, frame: str, size: tuple[int, int]) -> Rig:
        left, right = self._infos.get("info"), self._infos.get("right_info")
        other = self._partner_frame or (right.frame if right else "")
        link = self.transforms.find(frame, other) if mode in ("stereo", "lidar") and frame and other else None
        key = mode, size, None if link is None else link.tobytes(), None if self._config.calibration else (left, right)
        if self._cached is not None and self._cached[0] == key:
            return self._cached[1]
        if self._config.calibration:
            rig = read_calibration(Path(self._config.calibration).expanduser(), size, self._is_rectified)
        elif left is None or (mode == "stereo" and right is None):
            missing = "camera_info" if left is None else "the right camera's camera_info"
            raise CalibrationError(f"there is no calibration: {missing} has not come, and no calibration file is named")
        elif mode == "stereo" and right is not None:
            rig = fitted(
                stereo_rig(left, right, self._is_rectified, None if link is None else np.linalg.inv(link)), size
            )
        else:
            rig = fitted(Rig(left.camera(self._is_rectified)), size)
        if mode == "stereo" and rig.right is None:
            raise CalibrationError(f"{self._config.calibration} does not give the right camera and its place")
        if mode == "lidar" and link is not None:
            rig = replace(rig, camera_from_lidar=link)
        if mode == "lidar" and rig.camera_from_lidar is None and other:
            raise CalibrationError(f"no static transform joins the camera's frame '{frame}' and the LiDAR's '{other}'")
        self._cached = key, rig if mode == "stereo" else Rig(rig.camera, camera_from_lidar=rig.camera_from_lidar)
        return self._cached[1]
