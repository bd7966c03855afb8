"""Files of true poses: TUM's format, and the data sets' own."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.calibration.text_files import Row, read_table
from voldor_ros.errors import InputError
from voldor_ros.recordings.trajectory import Trajectory

_EARTH_RADIUS = 6378137.0  # Metres, at the equator of WGS 84.
_DETERMINANT_TOLERANCE = 0.01  # A rotation's is 1, however few decimals the file has.
_QUATERNION_TOLERANCE = 0.02  # The same for its length. Further off, the columns are other ones.


def read_tum(path: Path) -> Trajectory:
    """A file in TUM's format."""
    rows = read_table(path)
    values = np.array([row.numbers(8) for row in rows])
    return Trajectory(values[:, 0], _poses(values[:, 1:4], _rotations(rows, values[:, 4:])))


def read_euroc(path: Path, body_from_camera: np.ndarray) -> Trajectory:
    """state_groundtruth_estimate0/data.csv: nanoseconds, the body's position, and its quaternion w x y z."""
    rows = read_table(path)
    values = np.array([row.numbers(8, exactly=False) for row in rows])
    poses = _poses(values[:, 1:4], _rotations(rows, values[:, (5, 6, 7, 4)]))
    return Trajectory(values[:, 0] / 1e9, poses @ body_from_camera)


def read_kitti_poses(path: Path, stamps: list[int], reference_from_camera: np.ndarray) -> Trajectory:
    """A 3x4 matrix for each frame."""
    values = np.array([row.numbers(12).reshape(3, 4) for row in read_table(path)])[: len(stamps)]
    if np.abs(np.linalg.det(values[..., :3]) - 1.0).max() > _DETERMINANT_TOLERANCE:
        raise InputError(f"{path} holds a row that is no pose")
    poses = _poses(values[..., 3], values[..., :3])
    return Trajectory(np.array(stamps[: len(values)]) / 1e9, poses @ reference_from_camera)


def read_oxts(files: list[Path], stamps: list[int], imu_from_camera: np.ndarray) -> Trajectory:
    """KITTI raw's GPS records, in a Mercator projection that is true to scale at the first one."""
    values = np.array([read_table(file)[0].numbers(6, exactly=False) for file in files[: len(stamps)]])
    latitude, longitude = np.radians(values[:, :2]).T
    radius = _EARTH_RADIUS * np.cos(latitude[0])
    positions = np.column_stack([radius * longitude, radius * np.arcsinh(np.tan(latitude)), values[:, 2]])
    poses = _poses(positions - positions[0], Rotation.from_euler("xyz", values[:, 3:]).as_matrix())
    return Trajectory(np.array(stamps[: len(values)]) / 1e9, poses @ imu_from_camera)


def _rotations(rows: list[Row], quaternions: np.ndarray) -> np.ndarray:
    wrong = np.abs(np.linalg.norm(quaternions, axis=1) - 1.0) > _QUATERNION_TOLERANCE
    if wrong.any():
        raise rows[int(wrong.argmax())].error("the quaternion's length is not 1")
    return Rotation.from_quat(quaternions).as_matrix()


def _poses(positions: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3] = rotations
    poses[:, :3, 3] = positions
    return poses
