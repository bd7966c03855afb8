"""Extrinsics as variables: which of their directions a motion observes, and the base's motion with them.

A Jacobian at noisy poses is never quite zero, so over minutes a direction that no motion has shown would wander, and
seem sure. Each factor therefore holds the directions that its own motion does not observe.
"""

import math

import numpy as np

from voldor_ros.estimator.factors.relative_pose import relative_pose
from voldor_ros.estimator.state import BASE_EXTRINSICS, Node, Values, pose_key
from voldor_ros.geometry.lie import adjoint, invert, scaled, skew, so3_exp, so3_right_jacobian

_TRAVELLING = 0.03  # m/s. Less may be a tremor, or noise.
_TURNING = 0.08  # The same in rad/s. A robot that rocks on its suspension or keeps to a lane stays under it.


def corrected(parent_from_sensor: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """A sensor's pose (..., 4, 4), translated and rotated about its own origin by (6,) along the parent's axes."""
    result = parent_from_sensor.copy()
    result[..., :3, :3] = so3_exp(correction[3:]) @ parent_from_sensor[..., :3, :3]
    result[..., :3, 3] += correction[:3]
    return result


def across_rotation(rate: np.ndarray) -> np.ndarray:
    """The projection (3, 3) on the directions of a lever arm that an angular velocity (3,) observes."""
    return _across(rate, _TURNING)


def observed_by(twist: np.ndarray) -> np.ndarray:
    """The projection (6, 6) on the directions of `BASE_EXTRINSICS` that the base's velocity (6,) observes."""
    projection = np.zeros((6, 6))
    projection[:3, :3] = from_rotation = across_rotation(twist[3:])
    projection[3:, 3:] = np.eye(3) if from_rotation.any() else _across(twist[:3], _TRAVELLING)
    return projection


def _across(vector: np.ndarray, least: float) -> np.ndarray:
    squared = vector @ vector
    return np.eye(3) - np.outer(vector, vector) / squared if squared > least**2 else np.zeros((3, 3))


class BaseMotion:
    """The base's motion between two nodes.

    Outside the projection `observed` (6, 6), the extrinsics are held as they are in `values`.
    """

    def __init__(self, first: Node, second: Node, values: Values, observed: np.ndarray) -> None:
        self.numbers = (first.number, second.number)
        self.keys = (pose_key(first.number), pose_key(second.number), BASE_EXTRINSICS)
        self._base_from_bodies = invert(np.array([first.body_from_base, second.body_from_base]))
        self._held = values[BASE_EXTRINSICS] - observed @ values[BASE_EXTRINSICS]
        self._observed = observed

    def at(self, values: Values, log_scale: float) -> tuple[np.ndarray, np.ndarray]:
        """The motion in metres, and the Jacobian (6, 19) of a twist on its right: by the keys, and by `log_scale`."""
        motion, by_poses = relative_pose(values[self.keys[0]], values[self.keys[1]])
        scale = math.exp(log_scale)
        motion = scaled(motion, scale)
        jacobian = np.zeros((6, 19))
        jacobian[:, :12] = by_poses
        jacobian[:3, :12] *= scale
        jacobian[:3, 18] = motion[:3, 3] @ motion[:3, :3]

        extrinsics = self._held + self._observed @ values[BASE_EXTRINSICS]
        first, second = base_from_bodies = corrected(self._base_from_bodies, extrinsics)
        in_base = first @ motion @ invert(second)
        to_base, backwards = adjoint(np.array([second, invert(in_base)]))
        jacobian = to_base @ jacobian
        by_rotation = so3_right_jacobian(-extrinsics[3:]) @ self._observed[3:]
        by_extrinsics = np.empty((2, 6, 6))
        by_extrinsics[:, :3] = self._observed[:3] + skew(base_from_bodies[:, :3, 3]) @ by_rotation
        by_extrinsics[:, 3:] = by_rotation
        jacobian[:, 12:18] = backwards @ by_extrinsics[0] - by_extrinsics[1]
        return in_base, jacobian
