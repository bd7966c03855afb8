"""The preprocessing of all cameras of a rig, and which of the extra cameras' images go with a frame."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import FrameError
from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import invert
from voldor_ros.pipeline.frame import Extras, Frame
from voldor_ros.pipeline.preprocessing.frame_builder import checked_image
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor

MAX_DELAY = 0.15  # Seconds between an extra image and its frame. Over more, the velocity no longer tells the motion.
_SAME_INSTANT = 5e-4  # Seconds.


class RigPreprocessor:
    """Has a `Preprocessor` for each camera, by its index. The mask is the first camera's."""

    def __init__(self, rig: Rig, config: Config, mask: np.ndarray | None) -> None:
        self.first = Preprocessor(rig, config, mask)
        self.cameras = [self.first]
        self._indices = {extra.name: index for index, extra in enumerate(rig.extra_cameras, 1)}
        body_from_camera = self.first.frame_builder.rectifier.view_from_camera
        for index, extra in enumerate(rig.extra_cameras, 1):
            own = Preprocessor(Rig(extra.camera), config, None, index)
            given = body_from_camera @ extra.camera_from_extra @ invert(own.frame_builder.rectifier.view_from_camera)
            own.extrinsics = CameraExtrinsics(index, given, config.extrinsics.refine)
            self.cameras.append(own)

    @property
    def extra_extrinsics(self) -> list[CameraExtrinsics]:
        """Those of all cameras but the first."""
        return [camera.extrinsics for camera in self.cameras[1:]]

    def set_down(self, down: np.ndarray) -> None:
        """Say where the ground lies: a unit vector (3,) in the body's frame."""
        for camera in self.cameras:
            camera.down = down @ camera.extrinsics.given[:3, :3]

    def prepare(
        self, number: int, stamp: float, image: np.ndarray | None, extras: Extras, twist: np.ndarray
    ) -> list[Frame]:
        """The checked and rectified frames, the first camera's first. If it has no image, it sees only black."""
        others = self._extra_frames(number, stamp, extras.extra_images or {})
        if image is None:
            if not others:
                raise FrameError("the image is None, and no extra camera has one")
            image = np.zeros(self.first.frame_builder.rig.camera.size[::-1], np.uint8)
        return [self.first.prepare(number, stamp, image, extras, twist), *others]

    def inspect(self, frames: list[Frame], is_standing: bool) -> list[Frame]:
        """See `Preprocessor.inspect`."""
        return [self.cameras[frame.camera].inspect(frame, is_standing) for frame in frames]

    def _extra_frames(self, number: int, stamp: float, images: Mapping[str, tuple[np.ndarray, float]]) -> list[Frame]:
        frames = []
        for name, stamped in images.items():
            if name not in self._indices:
                raise FrameError(f"the rig has no extra camera {name!r}: it has {', '.join(self._indices) or 'none'}")
            if not (isinstance(stamped, tuple | list) and len(stamped) == 2):
                raise FrameError(f"the image of {name} must come with its stamp, as (image, seconds)")
            image, own_stamp = stamped
            delay = float(own_stamp) - stamp
            if math.isfinite(stamp) and not abs(delay) <= MAX_DELAY:
                raise FrameError(
                    f"the image of {name} is stamped {delay:+.3f} s from its frame; the limit is {MAX_DELAY} s"
                )
            index = self._indices[name]
            builder = self.cameras[index].frame_builder
            image = checked_image(image, builder.rig.camera.size, f"the image of {name}")
            frame = builder.prepare(number, float(own_stamp), image, Extras(), np.zeros(6))
            frames.append(replace(frame, camera=index, delay=delay * (abs(delay) > _SAME_INSTANT)))
        return sorted(frames, key=lambda frame: frame.camera)
