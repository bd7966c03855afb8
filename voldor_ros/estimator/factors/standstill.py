"""A zero-velocity update: the body has not moved between two nodes, and is at rest at the second."""

import math

import numpy as np

from voldor_ros.estimator.factors.factor import Residual, ResidualFactor
from voldor_ros.estimator.factors.relative_pose import relative_pose
from voldor_ros.estimator.state import Node, Values, pose_key, velocity_key
from voldor_ros.geometry.lie import se3_log, se3_log_jacobian

_CREEP = 1e-4  # m/√s and rad/√s, by which a robot that stands still settles and trembles.
_SPEED_SIGMA = 0.003  # m/s.


class Standstill(ResidualFactor):
    """r = (log(first⁻¹ second), velocity₂)."""

    def __init__(self, first: Node, second: Node) -> None:
        self.keys = (pose_key(first.number), pose_key(second.number), velocity_key(second.number))
        self._weights = 1.0 / np.repeat([_CREEP * math.sqrt(second.stamp - first.stamp), _SPEED_SIGMA], (6, 3))

    def linearize(self, values: Values) -> Residual:
        first, second, velocity = (values[key] for key in self.keys)
        motion, by_poses = relative_pose(first, second)
        twist = se3_log(motion)
        jacobian = np.eye(9, 15, 6)
        jacobian[:6, :12] = se3_log_jacobian(twist) @ by_poses
        return Residual(self._weights * np.append(twist, velocity), self._weights[:, None] * jacobian)
