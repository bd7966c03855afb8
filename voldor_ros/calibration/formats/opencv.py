"""OpenCV's own files: those of its stereo sample, and FileStorage's XML."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np

from voldor_ros.calibration.formats.ros_yaml import FIRST_CAMERA, Keys, camera_info_in
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.calibration.text.text_files import read_text
from voldor_ros.calibration.text.yaml_file import MAX_YAML_BYTES, parse_yaml
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import rigid, so3_exp

_SECOND_CAMERA = Keys(matrix=("M2", "K2", "camera_matrix2"), distortion=("D2", "dist_coeffs2"))
_MAX_OPEN_TAGS = 100  # OpenCV's parser recurses without a limit.


def read_pair(document: Document) -> Rig | None:
    """The stereo rig, or None if the file is of another format.

    R and T may be in a second file, whose name has `extrinsics` for `intrinsics`.
    """
    content = document.content
    if not (FIRST_CAMERA.are_in(content) and _SECOND_CAMERA.are_in(content)):
        return None
    left = camera_info_in(document, FIRST_CAMERA)
    second_path = document.path.with_name(document.path.name.replace("intrinsics", "extrinsics"))
    extrinsics = content
    if "T" not in content and second_path.is_file():
        extrinsics = parse_storage(read_text(second_path, MAX_YAML_BYTES), second_path)
    if "T" not in extrinsics:
        return Rig(left.camera(rectified=False))
    right = camera_info_in(document._replace(image_size=left.size), _SECOND_CAMERA)
    rotation_vector = extrinsics.numbers("R")
    rotation = so3_exp(rotation_vector) if len(rotation_vector) == 3 else extrinsics.numbers("R", 9).reshape(3, 3)
    right_from_left = rigid(rotation, extrinsics.numbers("T", 3))
    return Rig(left.camera(rectified=False), right.camera(rectified=False), right_from_left)


def parse_storage(text: str, path: Path) -> Content:
    """A file's text in any syntax that FileStorage writes: XML, YAML or JSON."""
    return _parse_xml(text) if text.lstrip().startswith("<") else Content(parse_yaml(text, path))


def _parse_xml(text: str) -> Content:
    if text.count("<") - 2 * text.count("</") > _MAX_OPEN_TAGS:
        raise InputError("the XML calibration has tags that are never closed")
    try:
        storage = cv2.FileStorage(text.lstrip(), cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        return Content(_value_of(storage.root()))
    except (cv2.error, SystemError, AttributeError, RecursionError) as error:
        raise CalibrationError("this is no XML file that OpenCV's FileStorage wrote") from error


def _value_of(node: Any) -> Any:
    if node.isMap():
        keys = node.keys()
        return np.array(node.mat()) if "dt" in keys else {key: _value_of(node.getNode(key)) for key in keys}
    if node.isSeq():
        return [_value_of(node.at(index)) for index in range(node.size())]
    return node.string() if node.isString() else node.real()
