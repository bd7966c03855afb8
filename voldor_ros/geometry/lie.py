"""Rigid motions as 4x4 matrices, and their twists (translation first, then rotation)."""

import math

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.runtime.jit import kernel

_SMALL_ANGLE = 1e-5  # Radians. Under it the closed forms lose more digits than their series.
_IDENTITY = np.eye(4)
_GENERATORS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # The skew matrices of x, y and z, flattened.


@kernel
def se3_exp(twist: np.ndarray) -> np.ndarray:
    """exp of a twist (6,): R = I + a W + b W², t = (I + b W + c W²) v, with W the skew of the rotation."""
    x, y, z = twist[3], twist[4], twist[5]
    squared = x * x + y * y + z * z
    angle = math.sqrt(squared)
    a = 1.0
    b = 0.5
    c = 1.0 / 6.0
    if angle > _SMALL_ANGLE:
        a = math.sin(angle) / angle
        b = 2.0 * math.sin(0.5 * angle) ** 2 / squared
        c = (1.0 - a) / squared
    skew = ((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0))
    motion = np.zeros((4, 4))
    motion[3, 3] = 1.0
    for i in range(3):
        for j in range(3):
            unit = 1.0 if i == j else 0.0
            square = twist[3 + i] * twist[3 + j] - unit * squared
            motion[i, j] = unit + a * skew[i][j] + b * square
            motion[i, 3] += (unit + b * skew[i][j] + c * square) * twist[j]
    return motion


@kernel
def se3_log(motion: np.ndarray) -> np.ndarray:
    """The twist (6,) of a motion (4, 4) that turns by less than half a revolution."""
    x = 0.5 * (motion[2, 1] - motion[1, 2])
    y = 0.5 * (motion[0, 2] - motion[2, 0])
    z = 0.5 * (motion[1, 0] - motion[0, 1])
    sine = math.sqrt(x * x + y * y + z * z)
    angle = math.atan2(sine, 0.5 * (motion[0, 0] + motion[1, 1] + motion[2, 2] - 1.0))
    d = 1.0 / 12.0
    if sine > _SMALL_ANGLE:
        x, y, z = x * angle / sine, y * angle / sine, z * angle / sine
        d = (1.0 - 0.5 * angle / math.tan(0.5 * angle)) / (angle * angle)
    tx, ty, tz = motion[0, 3], motion[1, 3], motion[2, 3]
    cx = y * tz - z * ty
    cy = z * tx - x * tz
    cz = x * ty - y * tx
    twist = np.empty(6)
    twist[0] = tx - 0.5 * cx + d * (y * cz - z * cy)
    twist[1] = ty - 0.5 * cy + d * (z * cx - x * cz)
    twist[2] = tz - 0.5 * cz + d * (x * cy - y * cx)
    twist[3], twist[4], twist[5] = x, y, z
    return twist


@kernel
def se3_log_jacobian(twist: np.ndarray) -> np.ndarray:
    """(6, 6) of log(exp(twist) exp(δ)) by δ: I + A / 2 + A² / 12, with A = ad(twist). It errs by angle⁴ / 720."""
    bracket = np.zeros((6, 6))
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        for row, column, part in ((0, 0, 3), (3, 3, 3), (0, 3, 0)):
            bracket[row + k, column + j] = twist[part + i]
            bracket[row + j, column + k] = -twist[part + i]
    jacobian = np.zeros((6, 6))
    for i in range(6):
        jacobian[i, i] = 1.0
        for j in range(6):
            jacobian[i, j] += bracket[i, j] / 2
            for k in range(6):
                jacobian[i, j] += bracket[i, k] * bracket[k, j] / 12
    return jacobian


def per_axis(linear: float, angular: float) -> np.ndarray:
    """A value (6,) for each part of a twist: the first for the three of translation, the second for the rotation's."""
    return np.array((linear, linear, linear, angular, angular, angular))


def twist_lengths(twist: np.ndarray) -> tuple[float, float]:
    """The lengths of a twist's translation and of its rotation."""
    linear, angular = np.linalg.norm(twist.reshape(2, 3), axis=1)
    return linear, angular


def rigid(rotation: np.ndarray, translation: np.ndarray | tuple[float, ...] = (0.0, 0.0, 0.0)) -> np.ndarray:
    """The motion with this rotation matrix and translation."""
    motion = _IDENTITY.copy()
    motion[:3, :3] = rotation
    motion[:3, 3] = np.ravel(translation)
    return motion


def invert(motion: np.ndarray) -> np.ndarray:
    """The inverse of one motion (4, 4) or of many (N, 4, 4). For one, OpenCV takes a quarter of NumPy's time."""
    return cv2.invert(motion)[1] if motion.ndim == 2 and motion.dtype == float else np.linalg.inv(motion)


def orthonormal(motion: np.ndarray) -> np.ndarray:
    """The nearest rigid motion: long chains of products pick up shear."""
    left, _, right = np.linalg.svd(motion[:3, :3])
    return rigid(left @ right, motion[:3, 3])


def scaled(motion: np.ndarray, factor: float) -> np.ndarray:
    """The same motion in a world that is `factor` times as large."""
    return rigid(motion[:3, :3], motion[:3, 3] * factor)


def transform(target_from_source: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move points (..., 3) from the source frame to the target frame."""
    return points @ target_from_source[:3, :3].T + target_from_source[:3, 3]


def adjoint(target_from_source: np.ndarray) -> np.ndarray:
    """The (..., 6, 6) matrices that carry a twist from the source frame to the target frame."""
    rotation = target_from_source[..., :3, :3]
    matrix = np.zeros((*rotation.shape[:-2], 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = rotation
    matrix[..., :3, 3:] = skew(target_from_source[..., :3, 3]) @ rotation
    return matrix


def to_quaternion(motion: np.ndarray) -> np.ndarray:
    """The rotation as x, y, z, w."""
    return Rotation.from_matrix(motion[:3, :3]).as_quat()


def to_roll_pitch_yaw(motion: np.ndarray) -> np.ndarray:
    """The rotation as radians about the fixed x, y and z, as in a URDF. At a pitch of 90 degrees, the yaw is zero."""
    cosine = math.hypot(motion[0, 0], motion[1, 0])
    pitch = math.atan2(-motion[2, 0], cosine)
    if cosine < _SMALL_ANGLE:
        return np.array([math.atan2(-motion[1, 2], motion[1, 1]), pitch, 0.0])
    return np.array([math.atan2(motion[2, 1], motion[2, 2]), pitch, math.atan2(motion[1, 0], motion[0, 0])])


def from_quaternion(translation: np.ndarray, quaternion: np.ndarray) -> np.ndarray:
    """The motion with this translation and this rotation, given as x, y, z, w."""
    return rigid(Rotation.from_quat(quaternion).as_matrix(), translation)


def scaled_about(world_from_camera: np.ndarray, factor: float, centre: np.ndarray) -> np.ndarray:
    """The poses (..., 4, 4) in a world that is `factor` times as large around the point `centre`."""
    result = world_from_camera.copy()
    result[..., :3, 3] = centre + factor * (world_from_camera[..., :3, 3] - centre)
    return result


def skew(vectors: np.ndarray) -> np.ndarray:
    """The matrices (..., 3, 3) that take the cross product with vectors (..., 3), from the left."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def so3_exp(rotation_vector: np.ndarray) -> np.ndarray:
    """The rotation matrix of a rotation vector (3,)."""
    return se3_exp(np.concatenate([np.zeros(3), rotation_vector]))[:3, :3]


def so3_right_jacobian(rotation_vector: np.ndarray) -> np.ndarray:
    """(3, 3) J, for which exp(turn + δ) = exp(turn) exp(J δ): I - W / 2 + W² / 6. It errs by angle³ / 24."""
    cross = skew(rotation_vector)
    return _IDENTITY[:3, :3] - cross / 2 + cross @ cross / 6


def so3_log(rotation: np.ndarray) -> np.ndarray:
    """The rotation vector (3,) of a rotation matrix."""
    return se3_log(rigid(rotation))[3:]
