"""Values that a calibration file may lack: the size of its images, and the model of its lens."""

import logging

import numpy as np

from voldor_ros.calibration.checks import Size, camera_from_matrix, implied_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.config import StatedModel
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, LensModel

_SIDE_KEYS = (
    ("image_width", "image_height"),
    ("width", "height"),
    ("img_width", "img_height"),
    ("cols", "rows"),
    ("w", "h"),
)
_SIZE_KEYS = ("resolution", "image_size", "img_size", "camera_resolution", "image_dimension", "size", "dim")
_MAX_TANGENTIAL = 0.01  # A lens that is mounted further askew would not focus.
_MAX_TANGENTIAL_FRACTION = 0.05  # Of the larger radial term. A fisheye's last two terms are of the order of its first.

logger = logging.getLogger(__name__)


def stated_size(content: Content) -> Size | None:
    """The image size under any of its usual keys, or None if the file gives none."""
    for width, height in _SIDE_KEYS:
        if width in content and height in content:
            return _whole(content.number(width), content.number(height))
    key = content.key_in_use(_SIZE_KEYS)
    if isinstance(content.get(key), Content) and "data" not in content[key]:
        return stated_size(content[key])
    if key in content:
        return _whole(*content.numbers(key, 2))
    for width, height in _SIDE_KEYS[:2]:
        if width in content or height in content:
            raise CalibrationError(f"{height if width in content else width} is missing")
    return None


def lens_model(document: Document, named: str, distortion: tuple[float, ...]) -> str:
    """The model that the file names, or else the user, or else the coefficients suggest."""
    if named:
        return named
    if document.lens is not StatedModel.AUTO:
        return document.lens.value
    if len(distortion) != 4 or not any(distortion):
        return LensModel.PLUMB_BOB
    radial, rest = np.abs(distortion).reshape(2, 2).max(axis=1)
    is_tangential = rest < min(_MAX_TANGENTIAL, _MAX_TANGENTIAL_FRACTION * radial)
    model, other = LensModel.EQUIDISTANT, LensModel.PLUMB_BOB
    if is_tangential:
        model, other = other, model
    logger.warning(
        "%s has four distortion coefficients and names no model: %s is assumed. If it is %s, set camera.model",
        document.path,
        model,
        other,
    )
    return model


def completed_camera(
    document: Document, size: Size | None, matrix: np.ndarray, distortion: tuple[float, ...], model: str = ""
) -> Camera:
    """The camera, with a size and a model even if the file gives none."""
    size = size or implied_size(matrix, document.image_size)
    return camera_from_matrix(size, matrix, distortion, lens_model(document, model, distortion))


def _whole(width: float, height: float) -> Size:
    if not (float(width).is_integer() and float(height).is_integer()):
        raise CalibrationError(f"the image size must be whole pixels, not {width:g}x{height:g}")
    return int(width), int(height)
