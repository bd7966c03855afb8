"""The robot's base beside the camera, and motion that keeps to its plane."""

import math

import numpy as np

from voldor_ros.geometry.lie import invert, rigid, so3_exp

LOOKING_FORWARD = rigid(np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]]))
"""base_from_camera for a level camera at the base's origin."""
PLANAR_BLOCK = np.ix_([0, 1, 5], [0, 1, 5])
"""Picks x, y and yaw from a twist's covariance."""


def with_planar(planar: np.ndarray, off_plane_sigmas: tuple[float, float, float]) -> np.ndarray:
    """A twist's covariance (6, 6), from that (3, 3) of x, y and yaw, and the deviations of height, roll and pitch."""
    covariance = np.diag(np.square([0.0, 0.0, *off_plane_sigmas, 0.0]))
    covariance[PLANAR_BLOCK] = planar
    return covariance


def planar_pose(x: float, y: float, yaw: float) -> np.ndarray:
    """(4, 4) of a frame on the plane."""
    return rigid(so3_exp(np.array([0.0, 0.0, yaw])), (x, y, 0.0))


def rotation_to_level(down: np.ndarray) -> np.ndarray:
    """The least rotation vector (3,) that takes gravity's direction to -z."""
    sine = math.hypot(down[0], down[1])
    axis = np.array([-down[1], down[0], 0.0]) / sine if sine > 1e-9 else np.array([1.0, 0.0, 0.0])
    return math.atan2(sine, -down[2]) * axis


def flat(motion: np.ndarray) -> np.ndarray:
    """A motion of the base without its height, roll and pitch."""
    yaw = math.atan2(motion[1, 0] - motion[0, 1], motion[0, 0] + motion[1, 1])
    return planar_pose(motion[0, 3], motion[1, 3], yaw)


def flattened(
    step: np.ndarray, camera_from_base: np.ndarray, extrinsics_before: np.ndarray | None = None
) -> np.ndarray:
    """The same for a step of the camera.

    If the camera has moved on the base, `extrinsics_before` is camera_from_base at its start.
    """
    before = camera_from_base if extrinsics_before is None else extrinsics_before
    return before @ flat(invert(before) @ step @ camera_from_base) @ invert(camera_from_base)


def flattened_path(poses: np.ndarray, extrinsics: np.ndarray) -> np.ndarray:
    """The camera's poses (N, 4, 4) with each step flattened, so that a drift in pitch does not shorten the path.

    `extrinsics` (N, 4, 4) has camera_from_base at each.
    """
    path = poses.copy()
    for index, step in enumerate(invert(poses[:-1]) @ poses[1:], 1):
        path[index] = path[index - 1] @ flattened(step, extrinsics[index], extrinsics[index - 1])
    return path
