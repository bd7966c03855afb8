"""DSO's camera.txt: the lens, and under it the images' size. Two more lines say how DSO itself would rectify them."""

from pathlib import Path

from voldor_ros.calibration import other_lenses
from voldor_ros.calibration.checks import camera_from_matrix
from voldor_ros.calibration.text.document import Document
from voldor_ros.calibration.text.tables import Row, rows_of
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import LensModel, Rig, matrix_of

_COUNTS = {"pinhole": 5, "fov": 5, "radtan": 8, "equidistant": 8, "kannalabrandt": 8}  # Of each model's numbers.
_UNNAMED = {5: "fov", 8: "radtan"}
_RECTIFICATIONS = ("crop", "full", "none")


def recognises(text: str) -> bool:
    """Whether a size stands under a line that names a lens, or has the numbers of one."""
    rows = [row.fields for row in rows_of(Path(), text.split("\n"))]
    if not 2 <= len(rows) <= 4 or len(rows[1]) != 2 or not "".join(rows[1]).isdecimal():
        return False
    is_rectified = len(rows) > 2 and (rows[2][0].lower() in _RECTIFICATIONS or len(rows[2]) == _COUNTS["fov"])
    return rows[0][0].lower() in _COUNTS or is_rectified


def read(document: Document) -> Rig:
    """Read the camera. If its principal point is under 1, the four numbers are fractions of the image size."""
    lens, size, *_ = document.rows()
    model, (fx, fy, cx, cy, *terms) = _model_and_numbers(lens)
    width, height = map(int, size.fields)
    if cx < 1 and cy < 1:
        fx, fy, cx, cy = fx * width, fy * height, cx * width - 0.5, cy * height - 0.5
    if model == "fov" and terms[0]:
        project = other_lenses.field_of_view(terms[0])
        return Rig(other_lenses.nearest_camera((width, height), (fx, fy, cx, cy), project, model))
    if model == "pinhole" and terms[0]:
        raise CalibrationError("a pinhole's fifth number must be 0")
    named = LensModel.EQUIDISTANT if model in ("equidistant", "kannalabrandt") else LensModel.PLUMB_BOB
    return Rig(camera_from_matrix((width, height), matrix_of(fx, fy, cx, cy), tuple(terms), named))


def _model_and_numbers(row: Row) -> tuple[str, list[float]]:
    name = row.fields[0].lower()
    if name in _COUNTS:
        return name, row.numbers(_COUNTS[name], first=1)
    if len(row.fields) not in _UNNAMED:
        raise row.error("expected fx fy cx cy and one or four terms of distortion, with points for decimals")
    return _UNNAMED[len(row.fields)], row.numbers(len(row.fields))
