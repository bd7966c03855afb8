"""KITTI's calibration files: lines of a name and its numbers."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from voldor_ros.calibration.checks import Size, camera_from_matrix, implied_size
from voldor_ros.calibration.text.document import Document
from voldor_ros.calibration.text.tables import Row, read_lines
from voldor_ros.calibration.text.yaml_file import MAX_YAML_BYTES
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import rigid

_PROJECTION = re.compile(r"(?im)^[^\w\n]*(P0|P2|P_rect_0\d)\s*:([ \t,;\"]*[-+]?\d[-+.\de]*(?![-+.\de])){4}")


class Entries:
    """The named lines of one file."""

    def __init__(self, path: Path, rows: Iterable[Row]) -> None:
        self.path = path
        self._rows = {row.fields[0].rstrip(":").lower(): row for row in rows}

    @classmethod
    def read(cls, path: Path) -> "Entries":
        """Read a file."""
        return cls(path, read_lines(path, MAX_YAML_BYTES))

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._rows

    def matrix(self, name: str, rows: int, columns: int) -> np.ndarray:
        """The entry with this name."""
        if name not in self:
            raise CalibrationError(f"{self.path.name} has no line '{name}:'")
        row = self._rows[name.lower()]
        has_loose_colon = row.fields[1:2] == [":"]
        return np.reshape(row.numbers(rows * columns, first=2 if has_loose_colon else 1), (rows, columns))

    def transform(self) -> np.ndarray:
        """The transform in the lines R and T."""
        return rigid(self.matrix("R", 3, 3), self.matrix("T", 3, 1))

    def projection(self, camera: int) -> np.ndarray:
        """The 3x4 matrix of a rectified camera."""
        return self.matrix(f"P_rect_0{camera}" if f"P_rect_0{camera}" in self else f"P{camera}", 3, 4)

    def camera_from_reference(self, camera: int) -> np.ndarray:
        """The transform to a camera from the rectified camera 0."""
        projection = self.projection(camera)
        if projection[0, 0] <= 0 or projection[1, 1] <= 0 or projection[2, 2] <= 0:
            raise CalibrationError(f"camera {camera} is uncalibrated: its focal length is not positive")
        return rigid(np.eye(3), np.linalg.solve(np.triu(projection[:, :3]), projection[:, 3]))


def recognises(text: str) -> bool:
    """Whether a line has a projection matrix as bare numbers. Other formats have a `P2` too, or a coefficient `p2`."""
    return bool(_PROJECTION.search(text))


def read(document: Document) -> Rig:
    """The rig whose left camera is camera 0."""
    return rig_of(Entries(document.path, document.rows()), document.image_size)


def rig_of(entries: Entries, size: Size | None, left: int = 0) -> Rig:
    """Camera `left`, the next one and the LiDAR, from calib.txt or from calib_cam_to_cam.txt and its neighbours."""
    if f"S_rect_0{left}" in entries:
        width, height = entries.matrix(f"S_rect_0{left}", 1, 2)[0]
        size = int(width), int(height)
    else:
        size = implied_size(entries.projection(left), size)
    camera = camera_from_matrix(size, entries.projection(left)[:, :3])
    left_from_reference = entries.camera_from_reference(left)
    camera_from_lidar = _camera_from_lidar(entries, left_from_reference)
    right = left + 1
    if f"P{right}" not in entries and f"P_rect_0{right}" not in entries:
        return Rig(camera, camera_from_lidar=camera_from_lidar)
    right_camera = camera_from_matrix(size, entries.projection(right)[:, :3])
    baseline = entries.camera_from_reference(right)[0, 3] - left_from_reference[0, 3]
    right_from_left = rigid(np.eye(3), (baseline, 0.0, 0.0))
    return Rig(camera, right_camera, right_from_left, camera_from_lidar)


def _camera_from_lidar(entries: Entries, camera_from_reference: np.ndarray) -> np.ndarray | None:
    """The LiDAR's extrinsics: in the same file in the odometry set, and in a file beside it in the raw data."""
    if "Tr" in entries:
        return camera_from_reference @ np.vstack([entries.matrix("Tr", 3, 4), (0, 0, 0, 1)])
    lidar_file = entries.path.with_name("calib_velo_to_cam.txt")
    if "R_rect_00" in entries and lidar_file.is_file():
        rectifying = rigid(entries.matrix("R_rect_00", 3, 3))
        return camera_from_reference @ rectifying @ Entries.read(lidar_file).transform()
    return None
