"""Calibration files: ROS camera_info, Kalibr, OpenCV FileStorage, EuRoC and KITTI."""

import re
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from voldor_ros.calibration import kitti_calib as kitti_calibration
from voldor_ros.calibration.camera_info import CameraInfo, camera_from_matrix, fitted, stereo_rig
from voldor_ros.calibration.text_files import MAX_YAML_BYTES, read_text, read_yaml
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.geometry.camera import Camera, Rig, checked_transform
from voldor_ros.geometry.lie import invert, rigid

Size = tuple[int, int]
Content = dict[Any, Any]

_MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "M1", "K1", "K")
_DISTORTION_KEYS = ("distortion_coefficients", "distCoeffs", "dist_coeffs", "dist_coeff", "D1", "D")
_MAX_BASELINE = 10.0  # Metres. More is a translation in millimetres.


def read_calibration(path: Path, size: Size | None = None, rectified: bool = False) -> Rig:
    """The rig that a file describes, fitted to images of this size.

    The right camera comes from the same file, or from the one beside it that has `right` for `left` in its name.
    """
    text = read_text(path, MAX_YAML_BYTES)
    try:
        if re.search(r"(?m)^\W*(P0|P2|P_rect_0\d)\s*:", text) and "opencv-matrix" not in text:
            rig = kitti_calibration.read_rig(path, size)
        else:
            content = _read_xml(text) if text.lstrip().startswith("<") else read_yaml(path)
            rig = _rig(path, content, size, rectified)
        return fitted(rig, size) if size else rig
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def body_from_sensor(content: Content) -> np.ndarray:
    """T_BS of a EuRoC sensor.yaml."""
    return checked_transform(_numbers(content, "T_BS", 16).reshape(4, 4), "T_BS")


def _rig(path: Path, content: Content, size: Size | None, rectified: bool) -> Rig:
    if isinstance(content.get("cam0"), dict):
        return _kalibr_rig(content)
    if "intrinsics" in content:
        other = path.parent.with_name("cam1") / path.name if path.parent.name == "cam0" else None
        if other is None or not other.is_file():
            return Rig(_listed_camera(content))
        right = read_yaml(other)
        right_from_left = invert(body_from_sensor(right)) @ body_from_sensor(content)
        return Rig(_listed_camera(content), _listed_camera(right), right_from_left)
    if not any(key in content for key in _MATRIX_KEYS):
        raise CalibrationError("this is no ROS camera_info, Kalibr, OpenCV, EuRoC or KITTI calibration")
    left = _camera_info(content, size, _MATRIX_KEYS, _DISTORTION_KEYS)
    if "M2" in content or "K2" in content:
        return _opencv_rig(path, content, left)
    other = path.with_name(path.name.replace("left", "right"))
    if other != path and other.is_file() and "projection_matrix" in content:
        right_info = _camera_info(read_yaml(other), size, _MATRIX_KEYS, _DISTORTION_KEYS)
        if right_info.offset.any():
            return stereo_rig(left, right_info, rectified)
    return Rig(left.camera(rectified))


def _numbers(content: Content, key: str, count: int | None = None) -> np.ndarray:
    """A list, a list of rows, or a mapping with `data`, as one flat array."""
    value = content.get(key)
    if value is None:
        raise CalibrationError(f"{key} is missing")
    shape = (value.get("rows"), value.get("cols")) if isinstance(value, dict) else (None, None)
    try:
        numbers = np.array(value["data"] if isinstance(value, dict) else value, float).ravel()
    except (KeyError, TypeError, ValueError) as error:
        raise CalibrationError(f"{key} must hold numbers, with points for decimals and commas between them") from error
    if count is None and isinstance(shape[0], int) and isinstance(shape[1], int):
        count = shape[0] * shape[1]
    if not np.isfinite(numbers).all() or count not in (None, len(numbers)):
        raise CalibrationError(f"{key} must hold {count or 'only'} finite numbers, but it holds {len(numbers)} values")
    return numbers


def _camera_info(content: Content, size: Size | None, matrices: tuple[str, ...], lenses: tuple[str, ...]) -> CameraInfo:
    k = _numbers(content, next(key for key in (*matrices, "") if key in content or not key) or matrices[0], 9)
    d = _numbers(content, next((key for key in lenses if key in content), lenses[0]))
    r = _numbers(content, "rectification_matrix", 9) if "rectification_matrix" in content else np.zeros(9)
    p = _numbers(content, "projection_matrix", 12) if "projection_matrix" in content else np.zeros(12)
    if "image_width" in content or "image_height" in content:
        size = int(_numbers(content, "image_width", 1)[0]), int(_numbers(content, "image_height", 1)[0])
    else:
        size = kitti_calibration.implied_size(k.reshape(3, 3), size)
    model = "equidistant" if content.get("fisheye_model") else str(content.get("distortion_model") or "")
    return CameraInfo(size, model, tuple(d), tuple(k), tuple(r), tuple(p))


def _opencv_rig(path: Path, content: Content, left: CameraInfo) -> Rig:
    """OpenCV's stereo sample keeps R and T in a second file."""
    other = path.with_name(path.name.replace("intrinsics", "extrinsics"))
    extrinsics = content if "T" in content or not other.is_file() else read_yaml(other)
    if "T" not in extrinsics:
        return Rig(left.camera(False))
    translation = _numbers(extrinsics, "T", 3)
    if np.linalg.norm(translation) > _MAX_BASELINE:
        raise CalibrationError(f"T is {np.linalg.norm(translation):g} long: give it in metres")
    right = _camera_info(content, left.size, ("M2", "K2"), ("D2",))
    return Rig(left.camera(False), right.camera(False), rigid(_numbers(extrinsics, "R", 9).reshape(3, 3), translation))


def _listed_camera(content: Content) -> Camera:
    """Kalibr's and EuRoC's way to give a camera."""
    if str(content.get("camera_model", "pinhole")).strip().lower() != "pinhole":
        raise CalibrationError(
            f"the camera model {content['camera_model']} is not supported: use pinhole-equi or -radtan"
        )
    (fx, fy, cx, cy), (width, height) = _numbers(content, "intrinsics", 4), _numbers(content, "resolution", 2)
    distortion = _numbers(content, "distortion_coeffs" if "distortion_coeffs" in content else "distortion_coefficients")
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    return camera_from_matrix((width, height), matrix, distortion, str(content.get("distortion_model") or ""))


def _kalibr_rig(content: Content) -> Rig:
    left, right = content["cam0"], content.get("cam1")
    if not isinstance(right, dict):
        return Rig(_listed_camera(left))

    def matrix(camera: Content, key: str) -> np.ndarray:
        return checked_transform(_numbers(camera, key, 16).reshape(4, 4), key)

    if "T_imu_cam" in right and "T_cn_cnm1" not in right:
        right_from_left = invert(matrix(right, "T_imu_cam")) @ matrix(left, "T_imu_cam")
    elif "T_cam_imu" in right and "T_cn_cnm1" not in right:
        right_from_left = matrix(right, "T_cam_imu") @ invert(matrix(left, "T_cam_imu"))
    else:
        right_from_left = matrix(right, "T_cn_cnm1")
    return Rig(_listed_camera(left), _listed_camera(right), right_from_left)


def _read_xml(text: str) -> Content:
    content: Content = {}
    if text.count("<") - 2 * text.count("</") > 100:  # OpenCV's parser recurses without a limit.
        raise InputError("the XML calibration has tags that are never closed")
    try:
        storage = cv2.FileStorage(text.lstrip(), cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        for key in storage.root().keys():  # noqa: SIM118 (not a dict)
            node = storage.getNode(key)
            content[key] = node.mat() if node.isMap() else node.string() if node.isString() else node.real()
    except (cv2.error, SystemError) as error:
        raise CalibrationError("this is no XML file that OpenCV's FileStorage wrote") from error
    return content
