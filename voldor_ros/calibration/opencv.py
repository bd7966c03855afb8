"""What is OpenCV's own: the files of its stereo sample, and FileStorage's XML."""

import cv2
import numpy as np

from voldor_ros.calibration.document import Content, Document, numbers
from voldor_ros.calibration.ros_yaml import FIRST_CAMERA, Keys, camera_info_in
from voldor_ros.calibration.yaml_file import read_yaml
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import rigid

_SECOND_CAMERA = Keys(matrix=("M2", "K2"), distortion=("D2",))
_MAX_BASELINE = 10.0  # Metres. More is a translation in millimetres.
_MAX_OPEN_TAGS = 100  # OpenCV's parser recurses without a limit.


def read_pair(document: Document) -> Rig | None:
    """None if it is of another format. R and T may be in the file that has `extrinsics` for `intrinsics` as a name."""
    content = document.content
    if not (FIRST_CAMERA.are_in(content) and _SECOND_CAMERA.are_in(content)):
        return None
    left = camera_info_in(content, FIRST_CAMERA, document.image_size)
    second_path = document.path.with_name(document.path.name.replace("intrinsics", "extrinsics"))
    extrinsics = content if "T" in content or not second_path.is_file() else read_yaml(second_path)
    if "T" not in extrinsics:
        return Rig(left.camera(rectified=False))
    translation = numbers(extrinsics, "T", 3)
    if np.linalg.norm(translation) > _MAX_BASELINE:
        raise CalibrationError(f"T is {np.linalg.norm(translation):g} long: give it in metres")
    right = camera_info_in(content, _SECOND_CAMERA, left.size)
    return Rig(
        left.camera(rectified=False),
        right.camera(rectified=False),
        right_from_left=rigid(numbers(extrinsics, "R", 9).reshape(3, 3), translation),
    )


def parse_xml(text: str) -> Content:
    """The matrices, texts and numbers at the file's top level."""
    if text.count("<") - 2 * text.count("</") > _MAX_OPEN_TAGS:
        raise InputError("the XML calibration has tags that are never closed")
    content: Content = {}
    try:
        storage = cv2.FileStorage(text.lstrip(), cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        for key in storage.root().keys():  # noqa: SIM118 (not a dict)
            node = storage.getNode(key)
            if node.isMap():
                content[key] = node.mat()
            elif node.isString():
                content[key] = node.string()
            else:
                content[key] = node.real()
    except (cv2.error, SystemError) as error:
        raise CalibrationError("this is no XML file that OpenCV's FileStorage wrote") from error
    return content
