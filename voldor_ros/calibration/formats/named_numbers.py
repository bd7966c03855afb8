"""A camera whose numbers each have a name: fx, fy, cx, cy, and perhaps k1, k2, p1, p2 and so on."""

from voldor_ros.calibration.checks import Size
from voldor_ros.calibration.formats.ros_yaml import DISTORTION_KEYS
from voldor_ros.calibration.missing_values import completed_camera, stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.config import StatedModel
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, LensModel, Rig, matrix_of

_RATIONAL_TERMS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")  # In OpenCV's order.
_FISHEYE_TERMS = ("k1", "k2", "k3", "k4")
_FISHEYE_NAMES = ("kannalabrandt8", "kb4", "fisheye", "equidistant", "equi")
_PINHOLE_NAMES = ("pinhole", "rectified", "perspective", "pinhole-radtan8", "radtan", *LensModel)
_OTHER_TERMS = ("xi", "alpha", "d0", "r1", "s1")  # Of models and spellings that would be dropped in silence.


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format."""
    content = document.content
    if "fx" not in content:
        return None
    model = content.word("distortion_model", "model", "camera_model")
    return Rig(named_camera(document, content, stated_size(content), model))


def named_camera(document: Document, content: Content, size: Size | None, model: str) -> Camera:
    """The camera with these named numbers. `model` is as the file calls it, and may be empty."""
    if model and model not in _FISHEYE_NAMES + _PINHOLE_NAMES:
        raise CalibrationError(f"the camera model {model} is not supported: use a pinhole or an equidistant fisheye")
    matrix = matrix_of(*content.each_number("fx fy cx cy"))
    is_fisheye = model in _FISHEYE_NAMES or (not model and document.lens is StatedModel.EQUIDISTANT)
    named = LensModel.EQUIDISTANT if is_fisheye else LensModel.PLUMB_BOB
    if (key := content.key_in_use(DISTORTION_KEYS)) in content and not isinstance(content[key], bool):
        return completed_camera(document, size, matrix, tuple(content.numbers(key)), named if model else "")
    for key in content:
        if key.lower() in _OTHER_TERMS or ("dist" in key.lower() and isinstance(content[key], Content | list)):
            raise CalibrationError(f"{key} is no known term: give the distortion as k1, k2, p1, p2 and k3")
    has_tangential = "p1" in content or "p2" in content
    if has_tangential:
        content.each_number("p1 p2")  # One without the other is a slip.
    if not model and "k4" in content and not has_tangential:
        return completed_camera(document, size, matrix, content.each_number("k1 k2 k3 k4"), LensModel.EQUIDISTANT)
    terms = _FISHEYE_TERMS if is_fisheye else _RATIONAL_TERMS
    if is_fisheye and has_tangential and "k4" not in content:
        raise CalibrationError("a fisheye's terms are k1, k2, k3 and k4, not p1 and p2")
    distortion = tuple(content.number(term, 0.0) for term in terms)
    return completed_camera(document, size, matrix, distortion if any(distortion[5:]) else distortion[:5], named)
