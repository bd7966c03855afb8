"""librealsense's intrinsics: its fields under their own names, or the line that printing them gives."""

import re

from voldor_ros.calibration.missing_values import completed_camera, stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import LensModel, Rig, matrix_of

_LIST = r"\[([^]]{0,200})\]"  # Each part is bounded, so that a search takes linear time.
_PRINTED = re.compile(rf"(\d{{1,5}})x(\d{{1,5}})\s{{1,80}}p{_LIST}\s{{1,80}}f{_LIST}([\w\s]{{0,80}}){_LIST}")


def recognises(text: str) -> bool:
    """Whether it is the printed line."""
    return bool(_PRINTED.search(text))


def read_printed(document: Document) -> Rig:
    """Read a line such as `[ 640x480  p[323.5 248.8]  f[607.6 607.0]  Brown Conrady [0 0 0 0 0] ]`."""
    lines = set(_PRINTED.findall(document.text))
    if len(lines) > 1:
        raise CalibrationError("it holds several streams: keep only the camera's")
    width, height, centre, focal, model, coefficients = lines.pop()
    lists = Content({"p": centre.split(), "f": focal.split()})
    values = dict(zip(("ppx", "ppy", "fx", "fy"), [*lists.numbers("p", 2), *lists.numbers("f", 2)], strict=True))
    values |= {"width": width, "height": height, "model": model.strip(), "coeffs": coefficients.split()}
    return _rig(document, Content(values))


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format."""
    return _rig(document, document.content) if "ppx" in document.content else None


def _rig(document: Document, content: Content) -> Rig:
    """The maker's ROS driver passes each of its kinds of Brown and Conrady's model on as plumb-bob."""
    distortion = tuple(content.numbers(content.key_in_use(("coeffs", "distortion_coefficients", "distortion")), 5))
    name = content.word("model", "distortion_model")
    model = LensModel.EQUIDISTANT if "kannala" in name else LensModel.PLUMB_BOB
    if any(distortion) and name and not re.search("kannala|brown|plumb", name):
        raise CalibrationError(f"the distortion model {name} is not supported: use Brown-Conrady or Kannala-Brandt")
    matrix = matrix_of(*content.each_number("fx fy ppx ppy"))
    return Rig(completed_camera(document, stated_size(content), matrix, distortion, model))
