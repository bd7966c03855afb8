"""The rig that took a frame: from camera_info or the settings, and from the transforms."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.camera_info import CameraInfo, stereo_rig
from voldor_ros.calibration.checks import Size, fitted
from voldor_ros.calibration.from_settings import WITHOUT_CALIBRATION, has_own_rig, own_rig
from voldor_ros.config import Config, Mode, Rectified
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Rig
from voldor_ros.messages.depth_camera import with_depth_camera
from voldor_ros.messages.roles import Role, is_named_rectified
from voldor_ros.messages.tf.optical_frames import Frames
from voldor_ros.messages.tf.transforms import Transforms

_KITTI_WIDTHS = range(1224, 1243)  # Of that data set's rectified images.
_KITTI_HEIGHTS = range(370, 377)

logger = logging.getLogger(__name__)


class _RigInputs(NamedTuple):
    """All that a rig is made of. While these stay the same, so does the rig."""

    mode: Mode
    size: Size
    frames: Frames
    link: bytes | None
    infos: dict[Role, CameraInfo]


class RigFinder:
    """Finds each frame's rig. It keeps the last, for making one may read a file or warn of a rescaling."""

    def __init__(self, config: Config, topics: Mapping[Role, str], transforms: Transforms) -> None:
        self._config = config
        self._topics = topics
        self._transforms = transforms
        self.infos: dict[Role, CameraInfo] = {}
        """The newest camera_info of each camera."""
        self._inputs: _RigInputs | None = None
        self._rig: Rig | None = None
        self._own_rigs: dict[Size, Rig] = {}
        """The last one that the settings gave."""

    def own_rig(self, size: Size) -> Rig:
        """The rig that the settings give, for image messages of this size."""
        if size not in self._own_rigs:
            self._own_rigs = {size: own_rig(self._config, size, self._is_rectified(), may_be_stereo=True)}
        return self._own_rigs[size]

    def find(self, mode: Mode, size: Size, frames: Frames) -> Rig:
        """The rig for image messages of this size."""
        camera_from_partner = None
        if mode is not Mode.MONO and frames.camera and frames.partner:
            camera_from_partner = self._transforms.find(frames.camera, frames.partner)
        link = None if camera_from_partner is None else camera_from_partner.tobytes()
        inputs = _RigInputs(mode=mode, size=size, frames=frames, link=link, infos=dict(self.infos))
        if self._rig is not None and inputs == self._inputs:
            return self._rig

        is_own = has_own_rig(self._config)
        rig = self._from_settings(inputs) if is_own else self._from_infos(inputs, camera_from_partner)
        if mode is Mode.RGBD and frames.partner:
            rig = with_depth_camera(rig, frames, camera_from_partner, inputs.infos, self._topics)
        if mode is Mode.LIDAR and camera_from_partner is not None:
            rig = replace(rig, camera_from_lidar=camera_from_partner)
        if mode is Mode.LIDAR and rig.camera_from_lidar is None and frames.partner:
            raise CalibrationError(
                f"no static transform joins the camera's frame '{frames.camera}' and the LiDAR's '{frames.partner}'"
            )
        self._inputs = inputs
        self._rig = rig
        return rig

    def _is_rectified(self) -> bool:
        if self._config.image.rectified == Rectified.AUTO:
            return is_named_rectified(self._topics[Role.IMAGE])
        return self._config.image.rectified == Rectified.YES

    def _from_settings(self, inputs: _RigInputs) -> Rig:
        rig = self.own_rig(inputs.size)
        if inputs.mode is not Mode.STEREO:
            return rig.without_right()
        if rig.right is None:
            raise CalibrationError(
                f"{self._config.calibration or 'camera.fov'} does not give the right camera and its place"
            )
        return rig

    def _from_infos(self, inputs: _RigInputs, left_from_right: np.ndarray | None) -> Rig:
        roles = [Role.INFO, Role.RIGHT_INFO] if inputs.mode is Mode.STEREO else [Role.INFO]
        for role in roles:
            if role not in inputs.infos:
                raise CalibrationError(
                    f"there is no calibration: {self._topics.get(role, 'the right camera_info')} has not come, and no "
                    f"calibration file is named. {WITHOUT_CALIBRATION}"
                )
        left = inputs.infos[Role.INFO]
        try:
            is_rectified = self._is_rectified() or self._is_rectified_despite_name(left)
            if inputs.mode is not Mode.STEREO:
                return fitted(Rig(left.camera(is_rectified)), inputs.size)
            right_from_left = None if left_from_right is None else np.linalg.inv(left_from_right)
            rig = stereo_rig(left, inputs.infos[Role.RIGHT_INFO], is_rectified, right_from_left)
            return fitted(rig, inputs.size)
        except CalibrationError as error:
            hint = "" if any(left.k) or any(left.p) else f". {WITHOUT_CALIBRATION}"
            held = "; ".join(f"{self._topics[role]} held {inputs.infos[role].summary}" for role in roles)
            raise CalibrationError(f"{error}{hint} ({held})") from error

    def _is_rectified_despite_name(self, info: CameraInfo) -> bool:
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
