"""The rig that took a frame: from camera_info or a calibration file, and from the static transforms."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.camera_info import CameraInfo, stereo_rig
from voldor_ros.calibration.checks import Size, fitted
from voldor_ros.calibration.formats import read_calibration
from voldor_ros.config import Config, Mode, Rectified
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Rig
from voldor_ros.messages.roles import Role
from voldor_ros.messages.transforms import StaticTransforms


class _Givens(NamedTuple):
    """All that a rig is made of. While these stay the same, so does the rig."""

    mode: Mode
    size: Size
    link: bytes | None
    left: CameraInfo | None
    right: CameraInfo | None


class RigFinder:
    """Keeps the last rig, for making one may read a file or warn of a rescaling."""

    def __init__(self, config: Config, image_topic: str, transforms: StaticTransforms) -> None:
        self._file = config.calibration
        self._transforms = transforms
        if config.image.rectified == Rectified.AUTO:
            self._is_rectified = "rect" in image_topic.replace("unrect", "")
        else:
            self._is_rectified = config.image.rectified == Rectified.YES
        self.infos: dict[Role, CameraInfo] = {}
        """The newest camera_info of each camera."""
        self._givens: _Givens | None = None
        self._rig: Rig | None = None

    def find(self, mode: Mode, size: Size, frame: str, partner_frame: str) -> Rig:
        """For an image of this size in this tf frame. `partner_frame` is the second sensor's, if it has been heard."""
        left = self.infos.get(Role.INFO)
        right = self.infos.get(Role.RIGHT_INFO)
        if right and not partner_frame:
            partner_frame = right.frame
        camera_from_partner = None
        if mode in (Mode.STEREO, Mode.LIDAR) and frame and partner_frame:
            camera_from_partner = self._transforms.find(frame, partner_frame)
        givens = _Givens(
            mode=mode,
            size=size,
            link=None if camera_from_partner is None else camera_from_partner.tobytes(),
            left=None if self._file else left,
            right=None if self._file else right,
        )
        if self._rig is not None and givens == self._givens:
            return self._rig

        rig = self._from_file(givens) if self._file else self._from_infos(givens, camera_from_partner)
        if mode is Mode.LIDAR and camera_from_partner is not None:
            rig = replace(rig, camera_from_lidar=camera_from_partner)
        if mode is Mode.LIDAR and rig.camera_from_lidar is None and partner_frame:
            raise CalibrationError(
                f"no static transform joins the camera's frame '{frame}' and the LiDAR's '{partner_frame}'"
            )
        self._givens = givens
        self._rig = rig
        return rig

    def _from_file(self, givens: _Givens) -> Rig:
        rig = read_calibration(Path(self._file).expanduser(), givens.size, self._is_rectified)
        if givens.mode is not Mode.STEREO:
            return rig.without_right()
        if rig.right is None:
            raise CalibrationError(f"{self._file} does not give the right camera and its place")
        return rig

    def _from_infos(self, givens: _Givens, left_from_right: np.ndarray | None) -> Rig:
        if givens.left is None:
            raise _has_not_come("camera_info")
        if givens.mode is not Mode.STEREO:
            return fitted(Rig(givens.left.camera(self._is_rectified)), givens.size)
        if givens.right is None:
            raise _has_not_come("the right camera's camera_info")
        right_from_left = None if left_from_right is None else np.linalg.inv(left_from_right)
        return fitted(stereo_rig(givens.left, givens.right, self._is_rectified, right_from_left), givens.size)


def _has_not_come(what: str) -> CalibrationError:
    return CalibrationError(f"there is no calibration: {what} has not come, and no calibration file is named")
