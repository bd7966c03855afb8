"""Builds a rectified `Frame` from the arrays that the caller gives."""

import cv2
import numpy as np

from voldor_ros.config import Config, Mode
from voldor_ros.errors import CalibrationError, FrameError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.rectify import Lens, Rectifier, Visible
from voldor_ros.geometry.sampling import size_of
from voldor_ros.pipeline.frame import Extras, Frame
from voldor_ros.pipeline.preprocessing.tone_mapping import ToneMapper
from voldor_ros.sensors.depth.lidar import Scan
from voldor_ros.sensors.depth.rgbd import DepthImage
from voldor_ros.sensors.depth.sensor import DepthSensor
from voldor_ros.sensors.depth.stereo import Stereo
from voldor_ros.tracking.pyramid import Pyramid, build_pyramid

_MARGIN = 7  # Pixels of the view: a patch must not touch what is hidden.


class FrameBuilder:
    """Checks and rectifies the measurements of one rig. `mask` is false where the camera sees the robot itself."""

    def __init__(self, rig: Rig, config: Config, mask: np.ndarray | None) -> None:
        self.rig = rig
        self._mode = Mode(config.mode)
        self._depth_unit = config.depth.unit
        self._left_tone_mapper = ToneMapper()
        self._right_tone_mapper = ToneMapper()
        if not self._takes(Mode.STEREO):
            rig = rig.without_right()
        self.rectifier = Rectifier(rig, config.image.max_pixels, config.image.working_pixels, config.image.whole_lens)
        self._mask = mask
        self.set_image_circle(None)

    def set_image_circle(self, lit: np.ndarray | None) -> None:
        """Leave out all of the raw image but this (H, W), which may have any size."""
        left, wide = self.rectifier.left, self.rectifier.wide
        self._unmasked = _unmasked(left, self._mask, lit)
        self._wide_unmasked = _unmasked(wide, self._mask, lit) if wide else None
        working = self.rectifier.to_working(self._unmasked * 255) == 255
        wide_patches = None if self._wide_unmasked is None else _patch_centres(self._wide_unmasked)
        self.visible = Visible(_patch_centres(self._unmasked), working, np.zeros_like(working), wide_patches)

    def visible_beside(self, fixed: np.ndarray | None, wide_fixed: np.ndarray | None) -> Visible:
        """What is left beside the pixels (H, W) that are fixed to the camera: at working size, and in the wide view."""
        visible = self.visible
        if fixed is not None:
            visible = visible._replace(
                patches=_patch_centres(self._unmasked, fixed), working=visible.working & ~fixed, fixed=fixed
            )
        if wide_fixed is not None and self._wide_unmasked is not None:
            visible = visible._replace(wide_patches=_patch_centres(self._wide_unmasked, wide_fixed))
        return visible

    def prepare(self, number: int, stamp: float, image: np.ndarray, extras: Extras, twist: np.ndarray) -> Frame:
        """The frame; it shares no memory with the caller, who may reuse the buffers. The twist de-skews a scan."""
        raw = self._left_tone_mapper.to_8_bits(checked_image(image, self.rig.camera.size, "the image"))
        raw_gray, wide = to_gray(raw), self.rectifier.wide
        gray = self.rectifier.left.rectify(raw_gray)
        tracker_gray = wide.rectify(raw_gray) if wide else gray
        pyramid = build_pyramid(tracker_gray)
        sensor = self._sensor(extras, gray, None if wide else pyramid, twist)
        return Frame(
            number=number,
            stamp=stamp,
            raw=raw,
            gray=gray,
            small=self.rectifier.to_working(gray),
            tracker_gray=tracker_gray,
            pyramid=pyramid,
            visible=self.visible,
            sensor=sensor,
        )

    def _sensor(
        self, extras: Extras, gray: np.ndarray, pyramid: Pyramid | None, twist: np.ndarray
    ) -> DepthSensor | None:
        """The richest one that was given and that the mode takes."""
        if extras.right is not None and self._takes(Mode.STEREO):
            if self.rig.right is None:
                raise CalibrationError("a right image needs a Rig with the right camera and right_from_left")
            right = checked_image(extras.right, self.rig.right.size, "the right image")
            return Stereo(self.rectifier, gray, pyramid, to_gray(self._right_tone_mapper.to_8_bits(right)))
        if extras.depth is not None and self._takes(Mode.RGBD):
            return DepthImage(self.rectifier, self.rig, extras.depth, self._depth_unit)
        if extras.points is not None and self._takes(Mode.LIDAR):
            if self.rig.camera_from_lidar is None:
                raise CalibrationError("a scan needs a Rig with camera_from_lidar")
            return Scan(self.rectifier, self.rig.camera_from_lidar, extras.points, extras.point_times, twist)
        return None

    def _takes(self, mode: Mode) -> bool:
        return self._mode in (Mode.AUTO, mode)


def _unmasked(lens: Lens, *masks: np.ndarray | None) -> np.ndarray:
    """(H, W) 1 where the lens's view shows a part of the raw image that all these masks leave."""
    unmasked = lens.covered().astype(np.uint8)
    for mask in masks:
        if mask is not None:
            unmasked &= lens.rectify(mask.astype(np.uint8), interpolate=False)
    return unmasked


def _patch_centres(visible: np.ndarray, fixed: np.ndarray | None = None) -> np.ndarray:
    if fixed is not None:
        visible = visible & cv2.resize((~fixed).view(np.uint8), size_of(visible), interpolation=cv2.INTER_NEAREST)
    return cv2.erode(visible, np.ones((2 * _MARGIN + 1, 2 * _MARGIN + 1), np.uint8)) > 0


def checked_image(image: np.ndarray, size: tuple[int, int], name: str) -> np.ndarray:
    """The image as gray or BGR."""
    if not _is_image(image):
        found = f"{image.dtype} of shape {image.shape}" if isinstance(image, np.ndarray) else type(image).__name__
        raise FrameError(f"{name} must be a gray, BGR or BGRA array of uint8 or uint16, not {found}")
    height, width = image.shape[:2]
    if (width, height) != size:
        raise FrameError(f"{name} is {width}x{height} but its calibration is for {size[0]}x{size[1]}")
    if image.ndim == 3:
        image = image[..., 0] if image.shape[2] == 1 else image[..., :3]
    return image


def _is_image(image: object) -> bool:
    if not isinstance(image, np.ndarray) or image.dtype not in (np.uint8, np.uint16):
        return False
    return image.ndim == 2 or (image.ndim == 3 and image.shape[2] in (1, 3, 4))


def to_gray(image: np.ndarray) -> np.ndarray:
    """A gray or BGR image as gray."""
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
