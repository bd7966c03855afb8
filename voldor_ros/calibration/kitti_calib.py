"""KITTI's calibration files: lines of a name and its numbers."""

from pathlib import Path

import numpy as np

from voldor_ros.calibration.camera_info import camera_from_matrix
from voldor_ros.calibration.text_files import read_lines
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import rigid

_MAX_OFF_CENTRE = 0.2  # Of the image's side. Further off, the calibration was made at another size.


class Entries:
    """One file."""

    def __init__(self, path: Path) -> None:
        self._path, self._rows = path, {row.fields[0].rstrip(":"): row for row in read_lines(path)}

    def __contains__(self, name: str) -> bool:
        return name in self._rows

    def matrix(self, name: str, rows: int, columns: int) -> np.ndarray:
        """The entry with this name."""
        if name not in self._rows:
            raise CalibrationError(f"{self._path.name} has no line '{name}:'")
        row = self._rows[name]
        return row.numbers(rows * columns, 2 if row.fields[1:2] == [":"] else 1).reshape(rows, columns)

    def transform(self) -> np.ndarray:
        """R and T."""
        return rigid(self.matrix("R", 3, 3), self.matrix("T", 3, 1))

    def projection(self, camera: int) -> np.ndarray:
        """The 3x4 matrix of a rectified camera."""
        return self.matrix(f"P_rect_0{camera}" if f"P_rect_0{camera}" in self else f"P{camera}", 3, 4)

    def camera_from_reference(self, camera: int) -> np.ndarray:
        """From the rectified camera 0."""
        projection = self.projection(camera)
        if projection[0, 0] <= 0 or projection[1, 1] <= 0 or projection[2, 2] <= 0:
            raise CalibrationError(f"camera {camera} is uncalibrated: its focal length is not positive")
        return rigid(np.eye(3), np.linalg.solve(np.triu(projection[:, :3]), projection[:, 3]))


def implied_size(matrix: np.ndarray, size: tuple[int, int] | None) -> tuple[int, int]:
    """The image size for a calibration that names none: the images' own, if its principal point suits that."""
    centre = matrix[:2, 2]
    if size is None:
        return round(2 * centre[0]), round(2 * centre[1])
    if np.abs(centre / size - 0.5).max() > _MAX_OFF_CENTRE:
        raise CalibrationError(
            f"the calibration names no image size, and its principal point suits about {2 * centre[0]:.0f}x"
            f"{2 * centre[1]:.0f}, but the images are {size[0]}x{size[1]}"
        )
    return size


def read_rig(path: Path, size: tuple[int, int] | None, left: int = 0) -> Rig:
    """Camera `left`, the next one and the LiDAR, from calib.txt or from calib_cam_to_cam.txt and its neighbours."""
    entries = Entries(path)
    if f"S_rect_0{left}" in entries:
        width, height = entries.matrix(f"S_rect_0{left}", 1, 2)[0]
        size = int(width), int(height)
    else:
        size = implied_size(entries.projection(left), size)
    camera = camera_from_matrix(size, entries.projection(left)[:, :3], np.zeros(0), "")
    left_from_reference, camera_from_lidar = entries.camera_from_reference(left), None
    lidar_file = path.with_name("calib_velo_to_cam.txt")
    if "Tr" in entries:
        camera_from_lidar = left_from_reference @ np.vstack([entries.matrix("Tr", 3, 4), (0, 0, 0, 1)])
    elif "R_rect_00" in entries and lidar_file.is_file():
        rectifying = rigid(entries.matrix("R_rect_00", 3, 3))
        camera_from_lidar = left_from_reference @ rectifying @ Entries(lidar_file).transform()
    if f"P{left + 1}" not in entries and f"P_rect_0{left + 1}" not in entries:
        return Rig(camera, camera_from_lidar=camera_from_lidar)
    right = camera_from_matrix(size, entries.projection(left + 1)[:, :3], np.zeros(0), "")
    baseline = (entries.camera_from_reference(left + 1) - left_from_reference)[0, 3]
    return Rig(camera, right, rigid(np.eye(3), (baseline, 0.0, 0.0)), camera_from_lidar)
