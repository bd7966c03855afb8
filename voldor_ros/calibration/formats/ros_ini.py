"""The ost.txt of ROS's calibrator, with one camera or two: each value's name stands on the line above it."""

import re
from typing import Any

from voldor_ros.calibration.formats.ros_yaml import FIRST_CAMERA, camera_info_in, rig_of
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.calibration.text.tables import is_heading
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Rig


def recognises(text: str) -> bool:
    """Whether the text is of this format."""
    return bool(re.search(r"(?im)^[^\w\n]*\[image\][^\w\n]*$", text))


def read(document: Document) -> Rig:
    """Read one camera or a pair. Each camera begins with `[image]`."""
    cameras: list[dict[str, Any]] = []
    values: list[float] = []
    for row in document.rows():
        name = " ".join(row.fields).lower()
        if name == "[image]":
            cameras.append({})
        elif is_heading(row) or name.startswith("["):
            values = []
            if cameras and name in cameras[-1]:
                raise CalibrationError(f"line {row.line} gives {name} a second time")
            if cameras:
                cameras[-1][name] = values
        else:
            values += row.numbers(len(row.fields))
    if not cameras:
        raise CalibrationError("[image] must stand on a line of its own")
    left, *others = (camera_info_in(document._replace(content=Content(each)), FIRST_CAMERA) for each in cameras)
    return rig_of(left, others[0] if others else None, document.is_rectified)
