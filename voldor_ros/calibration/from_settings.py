"""The rig that the settings give: from the file that they name, or from a field of view."""

import contextlib
import logging
import math
from pathlib import Path

from voldor_ros.calibration.checks import Size
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.config import CameraSettings, Config, StatedModel
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, LensModel, Rig

WITHOUT_CALIBRATION = (
    "If you have none, start with the horizontal field of view (--fov DEGREES, or camera.fov), or let "
    "'voldor calibrate INPUT --output FILE' find one from a recording"
)
_WIDEST_PINHOLE = 130.0  # Degrees. A lens that sees more is a fisheye.
_NARROWEST = 5.0  # Degrees. A smaller number is in radians.

logger = logging.getLogger(__name__)


def has_own_rig(config: Config) -> bool:
    """Whether the settings replace the input's calibration."""
    return bool(config.calibration or config.camera.fov)


def warn_of_guess(config: Config) -> None:
    """Warn if a field of view stands in for the calibration."""
    if config.camera.fov and not config.calibration:
        logger.warning(
            "the camera is guessed from a field of view of %g degrees, so the path may be bent by more than its "
            "covariance says: 'voldor calibrate' does better",
            config.camera.fov,
        )


def own_rig(config: Config, size: Size, is_rectified: bool, may_be_stereo: bool) -> Rig:
    """The rig that the settings give. See `rig_in_file` for the last argument."""
    if config.calibration:
        return rig_in_file(Path(config.calibration).expanduser(), config, size, is_rectified, may_be_stereo)
    return Rig(camera_from_fov(config.camera, size))


def halves(size: Size) -> tuple[Size, Size]:
    """The size of each view in an image that holds two: side by side, or one above the other."""
    width, height = size
    return (width // 2, height), (width, height // 2)


def rig_in_file(path: Path, config: Config, size: Size, is_rectified: bool, may_be_stereo: bool) -> Rig:
    """The file's rig for images of this size.

    If an image `may_be_stereo`, and only its halves fit the file's pair, the rig is for those.
    """
    try:
        return read_calibration(path, size, is_rectified, config.camera)
    except CalibrationError:
        for half in halves(size) if may_be_stereo else ():
            with contextlib.suppress(CalibrationError):
                rig = read_calibration(path, half, is_rectified, config.camera)
                if rig.right is not None:
                    return rig
        raise


def camera_from_fov(settings: CameraSettings, size: Size) -> Camera:
    """A camera with square pixels, a centred principal point, and no distortion beyond its model's."""
    if settings.fov < _NARROWEST:
        raise CalibrationError(f"a field of view of {settings.fov:g} is too narrow: give it in degrees")
    width, height = size
    half_angle = math.radians(settings.fov) / 2
    cx, cy = (width - 1) / 2, (height - 1) / 2
    if settings.model == StatedModel.EQUIDISTANT or settings.fov > _WIDEST_PINHOLE:
        focal = width / 2 / half_angle
        return Camera(width, height, focal, focal, cx, cy, (0.0,) * 4, LensModel.EQUIDISTANT)
    focal = width / 2 / math.tan(half_angle)
    return Camera(width, height, focal, focal, cx, cy)
