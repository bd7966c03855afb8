"""COLMAP's cameras.txt: on each line a number, a model, a width, a height and the model's terms."""

import logging
import re

from voldor_ros.calibration import other_lenses
from voldor_ros.calibration.checks import camera_from_matrix
from voldor_ros.calibration.text.document import Document
from voldor_ros.calibration.text.tables import without_headings
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import LensModel, Rig, matrix_of

_TERMS = {  # How many focal lengths and how many distortion coefficients each model has. They are in OpenCV's order.
    "SIMPLE_PINHOLE": (1, 0),
    "PINHOLE": (2, 0),
    "SIMPLE_RADIAL": (1, 1),
    "RADIAL": (1, 2),
    "OPENCV": (2, 4),
    "FULL_OPENCV": (2, 8),
    "SIMPLE_RADIAL_FISHEYE": (1, 1),
    "RADIAL_FISHEYE": (1, 2),
    "OPENCV_FISHEYE": (2, 4),
    "FOV": (2, 1),
}
_PIXEL_CENTRE = 0.5  # Where COLMAP has the centre of the top left pixel. ROS and OpenCV have it at 0.

logger = logging.getLogger(__name__)


def recognises(text: str) -> bool:
    """Whether the text is of this format."""
    model = r"\w{0,20}(pinhole|radial|opencv|fisheye|fov)\w{0,20}"
    return bool(re.search(rf"(?im)^[ \t\"]*\d+\W+{model}\W+\d+\W+\d+\W", text))


def read(document: Document) -> Rig:
    """Read the file's first camera."""
    row, *others = without_headings(document.path, document.rows())
    model = row.fields[1].upper() if len(row.fields) > 1 else ""
    if model not in _TERMS:
        raise CalibrationError(f"the camera model {model} is not supported: use one of {', '.join(_TERMS)}")
    if any(other.fields[1:] != row.fields[1:] for other in others):
        logger.warning("%s holds several cameras: the first is used, number %s", document.path, row.fields[0])
    focal_count, distortion_count = _TERMS[model]
    width, height, *terms = row.numbers(4 + focal_count + distortion_count, first=2)
    size = int(width), int(height)
    cx, cy, *distortion = terms[focal_count:]
    intrinsics = terms[0], terms[focal_count - 1], cx - _PIXEL_CENTRE, cy - _PIXEL_CENTRE
    if model == "FOV":
        return Rig(other_lenses.nearest_camera(size, intrinsics, other_lenses.field_of_view(distortion[0]), model))
    distortion += [0.0] * (4 - len(distortion))
    lens = LensModel.EQUIDISTANT if model.endswith("FISHEYE") else LensModel.PLUMB_BOB
    return Rig(camera_from_matrix(size, matrix_of(*intrinsics), tuple(distortion), lens))
