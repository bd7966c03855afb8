"""EuRoC's sensor.yaml, which Kimera uses too. The right camera is in `cam1` for `cam0`, or in `right` for `left`."""

import numpy as np

from voldor_ros.calibration.formats.kalibr import listed_camera
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.calibration.text.yaml_file import read_content
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import invert


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format."""
    left = document.content
    if not isinstance(left.get("intrinsics"), list):
        return None
    folder = document.path.parent
    right_path = folder.parent / "cam1" / document.path.name if folder.name == "cam0" else document.right_file()
    if right_path is None or not right_path.is_file() or "T_BS" not in left:
        return Rig(listed_camera(document, left))
    right = read_content(right_path)
    right_from_left = invert(body_from_sensor(right)) @ body_from_sensor(left)
    return Rig(listed_camera(document, left), listed_camera(document, right), right_from_left)


def body_from_sensor(content: Content) -> np.ndarray:
    """The sensor's pose on the vehicle."""
    return content.transform("T_BS")
