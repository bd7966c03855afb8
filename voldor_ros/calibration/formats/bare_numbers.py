"""Numbers alone: `fx fy cx cy`, or the camera matrix row by row. Distortion coefficients may follow either."""

import re
from collections import deque

import numpy as np

from voldor_ros.calibration.formats.named_numbers import named_camera
from voldor_ros.calibration.missing_values import completed_camera, stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.calibration.text.tables import Row, is_heading
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import MIN_SIDE, Rig, matrix_of

_DISTORTION_COUNTS = (0, 4, 5, 8, 12, 14)  # As OpenCV takes them.
_DECIMAL_COMMA = r"(?m)^(?=[^#%;\n]*\d,\d)(?=[^#%;\n]*\d[ \t]+[-+\d])[^;\n]*$"  # Where spaces separate.
_NUMBERS_LINE = re.compile(r"""[\s\["']*[-+.]?\d[-+.\deE\s,;|\[\]()"']*((#|%|//).*)?""")


def recognises(text: str) -> bool:
    """Whether there is a line of numbers, and none that gives a key its value."""
    lines = [line for line in text.split("\n") if not line.lstrip().startswith(("#", "%", "//"))]
    has_keys = any(re.match(r"[^#%]*[:=<]", line) for line in lines)
    return not has_keys and any(_NUMBERS_LINE.fullmatch(line) for line in lines)


def read(document: Document) -> Rig:
    """Read the camera. A heading that names the numbers may give them in any order."""
    if re.search(_DECIMAL_COMMA, document.text):
        raise CalibrationError("its numbers have both commas and spaces between them: use points for decimals")
    rows = deque(row for row in map(_without_brackets, document.rows()) if row.fields)
    names: list[str] = []
    while rows and is_heading(rows[0]):
        heading = rows.popleft().fields
        names = heading if "fx" in map(str.lower, heading) else names
    values = [value for row in rows for value in row.numbers(len(row.fields))]
    if names:
        if len(names) != len(values):
            raise CalibrationError(f"the heading has {len(names)} names, but {len(values)} numbers follow")
        content = Content(dict(zip(names, values, strict=True)))
        return Rig(named_camera(document, content, stated_size(content), model=""))
    matrix, rest = _split_off_matrix(np.array(values))
    size = None
    if len(rest) == 2 and rest.min() >= MIN_SIDE and not (rest % 1).any():
        size = int(rest[0]), int(rest[1])
        rest = rest[2:]
    if len(rest) not in _DISTORTION_COUNTS:
        raise CalibrationError(
            f"{len(values)} numbers are no calibration: give fx fy cx cy or a 3x3 matrix, with points for decimals, "
            "and then any distortion as k1 k2 p1 p2 k3"
        )
    return Rig(completed_camera(document, size, matrix, tuple(rest)))


def _without_brackets(row: Row) -> Row:
    fields = (field.strip("[]") for field in row.fields)
    return row._replace(fields=[field for field in fields if field])


def _split_off_matrix(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The camera matrix, and the numbers after it."""
    for rows, columns in ((4, 4), (3, 4), (3, 3)):
        if len(values) >= rows * columns:
            matrix = values[: rows * columns].reshape(rows, columns)
            is_padded_rightly = (matrix[3:] == (0, 0, 0, 1)[:columns]).all()
            if matrix[1, 0] == 0 and matrix[2, 2] == 1 and is_padded_rightly:
                return matrix[:3, :3], values[rows * columns :]
    if len(values) < 4:
        raise CalibrationError(f"{len(values)} numbers are too few: give fx fy cx cy")
    return matrix_of(*values[:4]), values[4:]
