"""The optical frame of a camera whose images name a body's frame, with x forward, as simulators' often do."""

import logging
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Axes, Config
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.messages.tf.transforms import Link, Transforms

_SUFFIX = "_voldor_optical"
_MIN_UPWARD = 0.5  # Of a body's z, which is so far up until the camera pitches by 60 degrees.
_MAX_ROLL = 0.3  # Of its y, which is level unless the camera lies on its side.
_SAME_ROTATION = 0.02  # Between two matrices' entries. Robots' files round a right angle to 1.57.

logger = logging.getLogger(__name__)


class Frames(NamedTuple):
    """The tf frames of one capture. The second sensor's are empty until it has been heard."""

    camera: str
    partner: str
    partner_as_named: str
    """In its messages, which may not be the optical one."""


class OpticalFrames:
    """Finds each camera's optical frame, and adds one where tf has none."""

    def __init__(self, config: Config, transforms: Transforms) -> None:
        self._axes = Axes(config.image.axes)
        self._base_frame = config.base_frame
        self._transforms = transforms
        self._found: dict[str, str] = {}
        self.added: tuple[Link, ...] = ()
        """The links that tf lacks."""

    def of(self, frame: str) -> str:
        """The optical frame of images that name this one."""
        if frame in self._found:
            return self._found[frame]
        if not frame or self._axes is Axes.OPTICAL or "optical" in frame.lower():
            return frame
        optical = self._optical_child(frame)
        if not optical and self._axes is Axes.AUTO and not self._stands_like_a_body(frame):
            return frame
        if not optical:
            optical = frame.lstrip("/") + _SUFFIX
            link = Link(frame.lstrip("/"), optical, LOOKING_FORWARD)
            self._transforms.add_link(link)
            self.added += (link,)
        if self._axes is Axes.AUTO:
            logger.warning(
                "the images' frame '%s' is no optical frame: the camera is taken to look along its x axis, as '%s'. If "
                "it looks along z, set image.axes to optical",
                frame,
                optical,
            )
        self._found[frame] = optical
        return optical

    def _optical_child(self, frame: str) -> str:
        for parent, child, pose in self._transforms.static_links():
            is_named_so = parent == frame.lstrip("/") and "optical" in child.lower()
            if is_named_so and np.allclose(pose[:3, :3], LOOKING_FORWARD[:3, :3], atol=_SAME_ROTATION):
                return child
        return ""

    def _stands_like_a_body(self, frame: str) -> bool:
        if not self._transforms.is_carried_by(frame, self._base_frame):
            return False
        base_from_frame = self._transforms.find(self._base_frame, frame)
        assert base_from_frame is not None
        _, y_upward, z_upward = base_from_frame[2, :3]
        return bool(z_upward > _MIN_UPWARD and abs(y_upward) < _MAX_ROLL)
