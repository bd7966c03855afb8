"""Files of true poses: TUM's format, and the data sets' own."""

import itertools
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.calibration.text.tables import Row, packed, read_table
from voldor_ros.errors import InputError
from voldor_ros.geometry.camera import is_unit_quaternion
from voldor_ros.recordings.trajectory import Trajectory, pose_matrices

_EARTH_RADIUS = 6378137.0  # Metres, at the equator of WGS 84.
_DETERMINANT_TOLERANCE = 0.01  # A rotation's is 1, however few decimals the file has.
_BATCH = 10_000  # Poses that are converted at a time, which bounds the memory beside the table's own.


def read_tum(path: Path) -> Trajectory:
    """Read a file in TUM's format."""
    values = packed((_stamp_and_pose(row, exactly=True) for row in read_table(path)), 8)
    return Trajectory(values[:, 0], values[:, 1:4], values[:, 4:])


def read_euroc(path: Path, body_from_camera: np.ndarray) -> Trajectory:
    """state_groundtruth_estimate0/data.csv: nanoseconds, the body's position, and its quaternion w x y z."""
    values = packed((_stamp_and_pose(row, exactly=False) for row in read_table(path)), 8)
    values[:, 0] /= 1e9
    for start in range(0, len(values), _BATCH):
        batch = values[start : start + _BATCH]
        body = Rotation.from_quat(batch[:, (5, 6, 7, 4)])
        batch[:, 1:4] += body.apply(body_from_camera[:3, 3])
        batch[:, 4:] = (body * Rotation.from_matrix(body_from_camera[:3, :3])).as_quat()
    return Trajectory(values[:, 0], values[:, 1:4], values[:, 4:])


def read_kitti_poses(path: Path, stamps: list[int], reference_from_camera: np.ndarray) -> Trajectory:
    """Read KITTI's poses: a 3x4 matrix for each frame."""
    rows = itertools.islice(read_table(path), len(stamps))
    values = packed((row.numbers(12) for row in rows), 12).reshape(-1, 3, 4)
    if np.abs(np.linalg.det(values[..., :3]) - 1.0).max() > _DETERMINANT_TOLERANCE:
        raise InputError(f"{path} holds a row that is no pose")
    poses = pose_matrices(values[..., 3], values[..., :3])
    return Trajectory.of(np.array(stamps[: len(values)]) / 1e9, poses @ reference_from_camera)


def read_oxts(files: list[Path], stamps: list[int], imu_from_camera: np.ndarray) -> Trajectory:
    """KITTI raw's GPS records, in a Mercator projection that is true to scale at the first one."""
    values = np.array([next(read_table(file)).numbers(6, exactly=False) for file in files[: len(stamps)]])
    latitude, longitude = np.radians(values[:, :2]).T
    radius = _EARTH_RADIUS * np.cos(latitude[0])
    positions = np.column_stack([radius * longitude, radius * np.arcsinh(np.tan(latitude)), values[:, 2]])
    poses = pose_matrices(positions - positions[0], Rotation.from_euler("xyz", values[:, 3:]).as_matrix())
    return Trajectory.of(np.array(stamps[: len(values)]) / 1e9, poses @ imu_from_camera)


def _stamp_and_pose(row: Row, exactly: bool) -> list[float]:
    values = row.numbers(8, exactly=exactly)
    if not is_unit_quaternion(values[4:]):
        raise row.error("the quaternion's length is not 1")
    return values
