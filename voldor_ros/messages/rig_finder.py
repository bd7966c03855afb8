"""The rig that took a frame: from camera_info or the settings, and from the transforms."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.camera_info import CameraInfo, stereo_rig
from voldor_ros.calibration.checks import Size, fitted
from voldor_ros.calibration.choice import WITHOUT_CALIBRATION, has_own_rig, own_rig
from voldor_ros.config import Config, Mode, Rectified
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.messages.roles import Role
from voldor_ros.messages.transforms import Transforms

_MAX_DEPTH_OFFSET = 0.005  # Metres. A depth image whose frame lies further from the camera's is not registered to it.
_SAME_VIEW = 0.005  # Of the focal length. Intrinsics that differ less are the same ones, rounded or scaled.
_KITTI_WIDTHS = range(1224, 1243)  # Of that data set's rectified images.
_KITTI_HEIGHTS = range(370, 377)

logger = logging.getLogger(__name__)


class Frames(NamedTuple):
    """The tf frames of one capture. The second sensor's are empty until it has been heard."""

    camera: str
    partner: str
    partner_as_named: str
    """In its messages, which may not be the optical one."""


class _Givens(NamedTuple):
    """All that a rig is made of. While these stay the same, so does the rig."""

    mode: Mode
    size: Size
    frames: Frames
    link: bytes | None
    infos: dict[Role, CameraInfo]


class RigFinder:
    """Keeps the last rig, for making one may read a file or warn of a rescaling."""

    def __init__(self, config: Config, topics: Mapping[Role, str], transforms: Transforms) -> None:
        self._config = config
        self._topics = topics
        self._transforms = transforms
        self.infos: dict[Role, CameraInfo] = {}
        """The newest camera_info of each camera."""
        self._givens: _Givens | None = None
        self._rig: Rig | None = None
        self._own_rigs: dict[Size, Rig] = {}
        """The last one that the settings gave."""

    def own_rig(self, size: Size) -> Rig:
        """The one that the settings give, for image messages of this size."""
        if size not in self._own_rigs:
            self._own_rigs = {size: own_rig(self._config, size, self._is_rectified(), may_hold_both=True)}
        return self._own_rigs[size]

    def find(self, mode: Mode, size: Size, frames: Frames) -> Rig:
        """For image messages of this size."""
        camera_from_partner = None
        if mode is not Mode.MONO and frames.camera and frames.partner:
            camera_from_partner = self._transforms.find(frames.camera, frames.partner)
        link = None if camera_from_partner is None else camera_from_partner.tobytes()
        givens = _Givens(mode=mode, size=size, frames=frames, link=link, infos=dict(self.infos))
        if self._rig is not None and givens == self._givens:
            return self._rig

        is_own = has_own_rig(self._config)
        rig = self._from_settings(givens) if is_own else self._from_infos(givens, camera_from_partner)
        if mode is Mode.RGBD and frames.partner:
            rig = self._with_depth_camera(rig, givens, camera_from_partner)
        if mode is Mode.LIDAR and camera_from_partner is not None:
            rig = replace(rig, camera_from_lidar=camera_from_partner)
        if mode is Mode.LIDAR and rig.camera_from_lidar is None and frames.partner:
            raise CalibrationError(
                f"no static transform joins the camera's frame '{frames.camera}' and the LiDAR's '{frames.partner}'"
            )
        self._givens = givens
        self._rig = rig
        return rig

    def _is_rectified(self) -> bool:
        if self._config.image.rectified == Rectified.AUTO:
            return _is_named_rectified(self._topics[Role.IMAGE])
        return self._config.image.rectified == Rectified.YES

    def _from_settings(self, givens: _Givens) -> Rig:
        rig = self.own_rig(givens.size)
        if givens.mode is not Mode.STEREO:
            return rig.without_right()
        if rig.right is None:
            raise CalibrationError(
                f"{self._config.calibration or 'camera.fov'} does not give the right camera and its place"
            )
        return rig

    def _from_infos(self, givens: _Givens, left_from_right: np.ndarray | None) -> Rig:
        roles = [Role.INFO, Role.RIGHT_INFO] if givens.mode is Mode.STEREO else [Role.INFO]
        for role in roles:
            if role not in givens.infos:
                raise CalibrationError(
                    f"there is no calibration: {self._topics.get(role, 'the right camera_info')} has not come, and no "
                    f"calibration file is named. {WITHOUT_CALIBRATION}"
                )
        left = givens.infos[Role.INFO]
        try:
            is_rectified = self._is_rectified() or self._is_rectified_unsaid(left)
            if givens.mode is not Mode.STEREO:
                return fitted(Rig(left.camera(is_rectified)), givens.size)
            right_from_left = None if left_from_right is None else np.linalg.inv(left_from_right)
            rig = stereo_rig(left, givens.infos[Role.RIGHT_INFO], is_rectified, right_from_left)
            return fitted(rig, givens.size)
        except CalibrationError as error:
            hint = "" if any(left.k) or any(left.p) else f". {WITHOUT_CALIBRATION}"
            held = "; ".join(f"{self._topics[role]} held {givens.infos[role].summary}" for role in roles)
            raise CalibrationError(f"{error}{hint} ({held})") from error

    def _is_rectified_unsaid(self, info: CameraInfo) -> bool:
        """kitti2bag sends rectified images as `image_raw`, beside the K and D of the larger, raw ones."""
        if self._config.image.rectified != Rectified.AUTO or not info.is_k_for_other_images():
            return False
        width, height = info.size
        is_kitti = bool(re.search("kitti", self._topics[Role.IMAGE], re.IGNORECASE))
        is_kitti = is_kitti or (width in _KITTI_WIDTHS and height in _KITTI_HEIGHTS)
        logger.warning(
            "K and P on %s describe different views, and only P has its centre in the image's: %s. Set image.rectified "
            "to say which is right",
            self._topics[Role.INFO],
            "as in KITTI's bags, the images are taken to be rectified" if is_kitti else "K is used all the same",
        )
        return is_kitti

    def _with_depth_camera(self, rig: Rig, givens: _Givens, camera_from_depth: np.ndarray | None) -> Rig:
        """If the depth images are not registered, and their camera is known."""
        frames = givens.frames
        info = givens.infos.get(Role.DEPTH_INFO)
        depth_topic = self._topics[Role.DEPTH]
        is_apart = camera_from_depth is not None and np.linalg.norm(camera_from_depth[:3, 3]) > _MAX_DEPTH_OFFSET
        is_its_info = info is not None and info.frame.lstrip("/") in ("", frames.partner_as_named.lstrip("/"))
        if info is None or not is_its_info or not any(info.k):
            if is_apart:
                logger.warning(
                    "%s held depth in the frame '%s', not '%s': give its camera_info, or use the registered depth",
                    depth_topic,
                    frames.partner,
                    frames.camera,
                )
            return rig
        try:
            if not is_apart and self._shares_the_view(info, givens, rig.camera):
                return rig
            depth_camera = info.camera(_is_named_rectified(depth_topic))
        except CalibrationError as error:
            held = f"{self._topics[Role.DEPTH_INFO]} held {info.summary}"
            logger.warning("the depth is taken to be registered, because %s (%s)", error, held)
            return rig
        if camera_from_depth is None:
            logger.warning(
                "%s held depth that is not registered, and no transform leads from its frame '%s' to '%s': the two "
                "cameras are taken to be in one place",
                depth_topic,
                frames.partner,
                frames.camera,
            )
            camera_from_depth = np.eye(4)
        return replace(rig, depth_camera=depth_camera, camera_from_depth=camera_from_depth)

    def _shares_the_view(self, depth: CameraInfo, givens: _Givens, camera: Camera) -> bool:
        """Whether the depth has the colour image's pixels, as the driver describes them: a user's file may differ."""
        depth_camera = depth.camera(rectified=False)
        colour = givens.infos.get(Role.INFO)
        if not camera.has_aspect_of(*depth_camera.size):
            return False
        if colour is None or not any(colour.k):
            return givens.frames.partner == givens.frames.camera
        return any(
            np.allclose(
                colour.camera(is_colour_rectified).resized(*depth_camera.size).intrinsics,
                depth.camera(is_depth_rectified).intrinsics,
                rtol=0,
                atol=_SAME_VIEW * depth_camera.focal,
            )
            for is_colour_rectified in (False, True)
            for is_depth_rectified in (False, True)
        )


def _is_named_rectified(topic: str) -> bool:
    return "rect" in topic.replace("unrect", "")
