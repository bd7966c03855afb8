"""Recognises a calibration file's format, and hands it to that format's reader."""

from collections.abc import Callable
from pathlib import Path

from voldor_ros.calibration.checks import Size, check_possible, fitted, in_metres
from voldor_ros.calibration.formats import (
    bare_numbers,
    basalt,
    colmap,
    dso,
    euroc_sensor,
    kalibr,
    kitti_calib,
    named_numbers,
    oak,
    open3d,
    opencv,
    orb_slam,
    realsense,
    ros_ini,
    ros_yaml,
    vins,
    zed,
)
from voldor_ros.calibration.refined_file import with_further_keys
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.calibration.text.text_files import read_text
from voldor_ros.calibration.text.yaml_file import MAX_YAML_BYTES
from voldor_ros.config import CameraSettings, StatedModel
from voldor_ros.errors import CalibrationError, InputError
from voldor_ros.geometry.camera import Rig

# The formats of plain lines, each with the test that knows it by its text.
_TEXT_READERS: tuple[tuple[Callable[[str], bool], Callable[[Document], Rig]], ...] = (
    (kitti_calib.recognises, kitti_calib.read),
    (ros_ini.recognises, ros_ini.read),
    (zed.recognises, zed.read),
    (realsense.recognises, realsense.read_printed),
    (dso.recognises, dso.read),
    (colmap.recognises, colmap.read),
    (bare_numbers.recognises, bare_numbers.read),
)
# Those in YAML, JSON or XML, tried in this order. Each returns None for a document that is not of its format.
_READERS: tuple[Callable[[Document], Rig | None], ...] = (
    kalibr.read,
    basalt.read,
    euroc_sensor.read,
    vins.read,
    orb_slam.read,
    opencv.read_pair,
    oak.read,
    realsense.read,
    open3d.read,
    ros_yaml.read,
    named_numbers.read,
)
_KNOWN = (
    "The known formats are ROS (YAML, ost.txt or an echo of camera_info), OpenCV, Kalibr, EuRoC, KITTI, ORB-SLAM, "
    "VINS, Basalt, COLMAP, DSO, Open3D, and those of a RealSense, a ZED and an OAK. The smallest file is one line of "
    "fx fy cx cy in pixels, such as: 525 525 319.5 239.5"
)


def read_calibration(
    path: Path, size: Size | None = None, rectified: bool = False, settings: CameraSettings | None = None
) -> Rig:
    """The rig that a file describes, fitted to images of this size. The right camera may be in a file beside it."""
    settings = settings or CameraSettings()
    try:
        rig = _read(
            Document(path, Content({}), image_size=size, is_rectified=rectified, lens=StatedModel(settings.model))
        )
        check_possible(rig)
        return in_metres(fitted(rig, size) if size else rig, settings.baseline_unit)
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def _read(document: Document) -> Rig:
    text = read_text(document.path, MAX_YAML_BYTES)
    for recognises, read in _TEXT_READERS:
        if recognises(text):
            return read(document._replace(text=text))
    try:
        content = opencv.parse_storage(text, document.path)
    except InputError as error:
        raise InputError(f"{error}. {_KNOWN}") from error
    rig = _read_named(document._replace(content=content))
    if rig is None:
        raise CalibrationError(f"its format is unknown. {_KNOWN}")
    return rig


def _read_named(document: Document) -> Rig | None:
    """Try each reader. The values may be nested under one key of the user's own, as in a parameter file."""
    for read in _READERS:
        if rig := read(document):
            return with_further_keys(rig, document.content)
    values = list(document.content.values())
    if len(values) == 1 and isinstance(values[0], Content):
        return _read_named(document._replace(content=values[0]))
    return None
