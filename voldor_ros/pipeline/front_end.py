"""From what the caller gives to what the methods take."""

import os
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError, FrameError, InputError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.depth_map import DepthSensor
from voldor_ros.geometry.pyramid import Pyramid, build_pyramid
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.scale.depth_image import DepthImage
from voldor_ros.scale.lidar import Scan
from voldor_ros.scale.stereo import Stereo

_MARGIN = 7  # Pixels of the view: a patch must not touch what is hidden.


@dataclass(frozen=True, eq=False)
class Frame:
    """One instant's measurements."""

    number: int
    stamp: float
    raw: np.ndarray
    """8-bit gray or BGR, as the camera took it."""
    gray: np.ndarray
    """Rectified."""
    pyramid: Pyramid
    sensor: DepthSensor | None

    @property
    def has_depth(self) -> bool:
        """Whether a second sensor measured enough. Asking makes it do its work."""
        return self.sensor is not None and self.sensor.dense.is_usable()


class Extras(NamedTuple):
    """What a second sensor measured; see `Odometry.process`."""

    right: np.ndarray | None = None
    depth: np.ndarray | None = None
    points: np.ndarray | None = None
    point_times: np.ndarray | None = None


class FrontEnd:
    """Checks and rectifies the measurements of one rig."""

    def __init__(self, rig: Rig, config: Config) -> None:
        self.rig, self._mode = rig, config.mode
        if config.mode not in ("auto", "stereo"):
            rig = Rig(rig.camera)
        self.rectifier = Rectifier(rig, config.image.max_pixels, config.image.working_pixels)
        visible = self.rectifier.left.covered().astype(np.uint8)
        if config.image.mask:
            visible &= self.rectifier.left.rectify(read_mask(config.image.mask), interpolate=False) > 127
        self.usable = cv2.erode(visible, np.ones((2 * _MARGIN + 1,) * 2, np.uint8)) > 0
        """Where in the view a patch may be centred."""
        self.usable_working = self.rectifier.to_working(visible * 255) == 255

    def prepare(self, number: int, stamp: float, image: np.ndarray, extras: Extras, twist: np.ndarray) -> Frame:
        """The frame; it shares no memory with the caller, who may reuse the buffers. The twist de-skews a scan."""
        raw = checked_image(image, self.rig.camera.size, "the image")
        gray = self.rectifier.left.rectify(to_gray(raw))
        pyramid = build_pyramid(gray)
        sensor: DepthSensor | None = None
        if extras.right is not None and self._mode in ("auto", "stereo"):
            if self.rig.right is None:
                raise CalibrationError("a right image needs a Rig with the right camera and right_from_left")
            right = to_gray(checked_image(extras.right, self.rig.right.size, "the right image"))
            sensor = Stereo(self.rectifier, gray, pyramid, right)
        elif extras.depth is not None and self._mode in ("auto", "rgbd"):
            sensor = DepthImage(self.rectifier, extras.depth)
        elif extras.points is not None and self._mode in ("auto", "lidar"):
            if self.rig.camera_from_lidar is None:
                raise CalibrationError("a scan needs a Rig with camera_from_lidar")
            sensor = Scan(self.rectifier, self.rig.camera_from_lidar, extras.points, extras.point_times, twist)
        return Frame(number, stamp, raw, gray, pyramid, sensor)


def read_mask(path: str) -> np.ndarray:
    """The image that `image.mask` names, as 0 and 255."""
    path = os.path.expanduser(path)
    mask = cv2.imread(path, cv2.IMREAD_GRAYSCALE) if os.path.isfile(path) else None
    if mask is None or not mask.any():
        raise InputError(f"image.mask must name an image file that is not black all over: {path} is none")
    return np.where(mask > mask.max() // 2, 255, 0).astype(np.uint8)


def checked_image(image: np.ndarray, size: tuple[int, int], name: str) -> np.ndarray:
    """A copy of the image as 8-bit gray or BGR."""
    is_array = isinstance(image, np.ndarray) and image.dtype in (np.uint8, np.uint16)
    if not is_array or image.ndim not in (2, 3) or image.shape[2:] not in ((), (1,), (3,), (4,)):
        found = f"{image.dtype} of shape {image.shape}" if isinstance(image, np.ndarray) else type(image).__name__
        raise FrameError(f"{name} must be a gray, BGR or BGRA array of uint8 or uint16, not {found}")
    if image.shape[1::-1] != size:
        raise FrameError(f"{name} is {image.shape[1]}x{image.shape[0]} but its calibration is for {size[0]}x{size[1]}")
    if image.ndim == 3:
        image = image[..., 0] if image.shape[2] == 1 else image[..., :3]
    if image.dtype == np.uint16:  # Sensors put 10, 12 or 16 bits into it; the gain that this adds is absorbed later.
        image = image >> max(0, int(image.max()).bit_length() - 8)
    return np.array(image, np.uint8, order="C")


def to_gray(image: np.ndarray) -> np.ndarray:
    """A gray or BGR image as gray."""
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
