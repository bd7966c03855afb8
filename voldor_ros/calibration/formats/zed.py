"""Stereolabs' factory file of a ZED: INI, with a section for each camera at each resolution."""

import configparser
import re

import numpy as np

from voldor_ros.calibration.formats.named_numbers import named_camera
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import rigid, so3_exp

_SIZES = {
    "2K": (2208, 1242),
    "FHD1200": (1920, 1200),
    "FHD": (1920, 1080),
    "HD": (1280, 720),
    "SVGA": (960, 600),
    "VGA": (672, 376),
}
_METRES = 1e-3  # In the file's unit.


def recognises(text: str) -> bool:
    """Whether the text is of this format."""
    return bool(re.search(r"(?im)^[ \t]*\[LEFT_CAM_\w+\]", text))


def read(document: Document) -> Rig:
    """Read the pair for the images' size. Each resolution is another crop of the sensor, so none is rescaled."""
    content = _parsed(document.text)
    sizes = {name: size for name, size in _SIZES.items() if f"LEFT_CAM_{name}" in content}
    name = next((name for name, size in sizes.items() if document.image_size in (None, size)), None)
    if name is None:
        listed = ", ".join(f"{width}x{height}" for width, height in sizes.values()) or "no known size"
        raise CalibrationError(f"it is for views of {listed}, but the images have another size")
    cameras = []
    for section in (f"LEFT_CAM_{name}", f"RIGHT_CAM_{name}", "STEREO"):
        if section not in content:
            raise CalibrationError(f"[{section}] is missing")
    for side in ("LEFT", "RIGHT"):
        values = content[f"{side}_CAM_{name}"]
        values.each_number("k1 k2")
        is_fisheye = values.number("k4", 0.0) and "p1" not in values
        cameras.append(named_camera(document, values, sizes[name], "fisheye" if is_fisheye else "pinhole"))
    stereo = content["STEREO"]
    shifts = (stereo.number(stereo.key_in_use((f"{axis}_{name}", axis)), 0.0) for axis in ("TY", "TZ"))
    rotation_vector = np.array(stereo.each_number(f"RX_{name} CV_{name} RZ_{name}"))
    left, right = cameras
    return Rig(left, right, rigid(so3_exp(rotation_vector), _METRES * np.array([-stereo.number("Baseline"), *shifts])))


def _parsed(text: str) -> Content:
    """The maker's own tool writes decimal commas where the system's language has them."""
    parser = configparser.ConfigParser(inline_comment_prefixes=("#", ";"), interpolation=None)
    try:
        parser.read_string(re.sub(r"(?<=\d),(?=\d)", ".", "\n".join(line.strip() for line in text.split("\n"))))
    except configparser.Error as error:
        raise CalibrationError(" ".join(error.message.replace("'<string>'", "it").split())) from error
    return Content({name: dict(parser[name]) for name in parser.sections()})
