"""Recognises a calibration file's format, and hands it to that format's reader."""

from collections.abc import Callable
from pathlib import Path

from voldor_ros.calibration import euroc_sensor, kalibr, kitti_calib, opencv, ros_yaml
from voldor_ros.calibration.checks import Size, fitted
from voldor_ros.calibration.document import Document
from voldor_ros.calibration.text_files import read_text
from voldor_ros.calibration.yaml_file import MAX_YAML_BYTES, read_yaml
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Rig

# Tried in this order. Each returns None for a document that is not of its format.
_READERS: tuple[Callable[[Document], Rig | None], ...] = (
    kalibr.read,
    euroc_sensor.read,
    opencv.read_pair,
    ros_yaml.read,
)


def read_calibration(path: Path, size: Size | None = None, rectified: bool = False) -> Rig:
    """The rig that a file describes, fitted to images of this size. The right camera may be in a file beside it."""
    try:
        rig = _read(path, size, rectified)
        return fitted(rig, size) if size else rig
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def _read(path: Path, size: Size | None, rectified: bool) -> Rig:
    text = read_text(path, MAX_YAML_BYTES)
    if kitti_calib.is_kitti(text):
        return kitti_calib.read_rig(path, size)
    content = opencv.parse_xml(text) if text.lstrip().startswith("<") else read_yaml(path)
    document = Document(path, content, image_size=size, is_rectified=rectified)
    for read in _READERS:
        if rig := read(document):
            return rig
    raise CalibrationError("this is no ROS camera_info, Kalibr, OpenCV, EuRoC or KITTI calibration")
