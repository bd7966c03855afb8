"""EuRoC's sensor.yaml. For one in `cam0`, the right camera is the one in `cam1`."""

import numpy as np

from voldor_ros.calibration.document import Content, Document, rigid_transform
from voldor_ros.calibration.kalibr import listed_camera
from voldor_ros.calibration.yaml_file import read_yaml
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import invert


def read(document: Document) -> Rig | None:
    """None if it is of another format."""
    left = document.content
    if "intrinsics" not in left:
        return None
    folder = document.path.parent
    right_path = folder.parent / "cam1" / document.path.name
    if folder.name != "cam0" or not right_path.is_file():
        return Rig(listed_camera(left))
    right = read_yaml(right_path)
    right_from_left = invert(body_from_sensor(right)) @ body_from_sensor(left)
    return Rig(listed_camera(left), listed_camera(right), right_from_left)


def body_from_sensor(content: Content) -> np.ndarray:
    """The sensor's place on the vehicle."""
    return rigid_transform(content, "T_BS")
