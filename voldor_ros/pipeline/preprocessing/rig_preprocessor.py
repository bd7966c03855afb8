"""The preprocessing of all cameras of a rig, and which of the extra cameras' images go with a frame."""

import contextlib
import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from voldor_ros.config import Config, Mode
from voldor_ros.errors import CalibrationError, FrameError
from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics
from voldor_ros.geometry.camera import ExtraCamera, Rig
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.rectify import baseline_axis
from voldor_ros.geometry.similarity import angle_between
from voldor_ros.pipeline.frame import Extras, Frame
from voldor_ros.pipeline.preprocessing.frame_builder import checked_image
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor

MAX_DELAY = 0.15  # Seconds between an extra image and its frame. Over more, the velocity no longer tells the motion.
_SAME_INSTANT = 5e-4  # Seconds.
_PARALLEL = 0.15  # Radians between the two cameras of a stereo pair.
_SAME_FOCAL = 0.2  # The fraction by which their focal lengths may differ.

logger = logging.getLogger(__name__)


class RigPreprocessor:
    """Has a `Preprocessor` for each camera, by its index. The mask is the first camera's."""

    def __init__(self, rig: Rig, config: Config, mask: np.ndarray | None) -> None:
        self.rig = rig
        self._partner = _stereo_partner(rig) if config.mode in (Mode.AUTO, Mode.MONO) else None
        first_rig, first_config = rig, config
        if partner := self._partner:
            logger.info("%s shares the first camera's view: images of one instant count as a stereo pair", partner.name)
            first_rig = replace(rig, right=partner.camera, right_from_left=invert(partner.camera_from_extra))
            first_config = replace(config, mode=Mode.STEREO) if config.mode == Mode.MONO else config
        self.first = Preprocessor(first_rig, first_config, mask)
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
            image = np.zeros(self.rig.camera.size[::-1], np.uint8)
        elif self._partner and extras.depth is None and extras.points is None:
            index = self._indices[self._partner.name]
            right = next((each.raw for each in others if each.camera == index and not each.delay), None)
            extras = extras._replace(right=right)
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


def _stereo_partner(rig: Rig) -> ExtraCamera | None:
    """The extra camera that could be the right one of a pair, if the rig has none."""
    for extra in rig.extra_cameras if rig.right is None else ():
        is_parallel = angle_between(np.eye(4), extra.camera_from_extra) < _PARALLEL
        is_alike = abs(math.log(extra.camera.focal / rig.camera.focal)) < _SAME_FOCAL
        if is_parallel and is_alike and extra.camera.is_fisheye == rig.camera.is_fisheye:
            with contextlib.suppress(CalibrationError):
                baseline_axis(extra.camera_from_extra)
                return extra
    return None
