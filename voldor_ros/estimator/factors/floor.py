"""A ground robot stays on its floor: it neither slides sideways nor leaves it, and it tilts only on its suspension.

With the floor's normal n = (tilt, 1) in the base's frame at each node, and the base's motion (R, t) between them:

    sideways   log(R, t)_y
    height     n₁ · t
    slope      (Rᵀ n₁ - n₂)_xy       the floor's own change of slope, which is a random walk
    rocking    tilt₂
"""

import numpy as np

from voldor_ros.estimator.factors.extrinsics import BaseMotion
from voldor_ros.estimator.factors.factor import Residual, ResidualFactor
from voldor_ros.estimator.state import LOG_SCALE, Values, tilt_key
from voldor_ros.geometry.lie import se3_log, se3_log_jacobian, skew


class Floor(ResidualFactor):
    """The planar-motion constraint.

    `variances` (6,) are of the residuals above, in that order. The floor says nothing of the scale: that is held.
    """

    def __init__(self, motion: BaseMotion, variances: np.ndarray, values: Values, width: float | None = None) -> None:
        self.keys = (*motion.keys, *map(tilt_key, motion.numbers))
        self._log_scale = values[LOG_SCALE][0]
        self._motion = motion
        self._weights = variances**-0.5
        self._width = width

    def linearize(self, values: Values) -> Residual:
        motion, by_state = self._motion.at(values, self._log_scale)
        by_state = by_state[:, :18]
        first_tilt, second_tilt = (values[key] for key in self.keys[3:])
        twist = se3_log(motion)
        normal = np.append(first_tilt, 1.0)
        carried = normal @ motion[:3, :3]
        error = np.array([twist[1], normal @ motion[:3, 3], *(carried[:2] - second_tilt), *second_tilt])

        jacobian = np.zeros((6, 22))
        jacobian[0, :18] = se3_log_jacobian(twist)[1] @ by_state
        jacobian[1, :18] = carried @ by_state[:3]
        jacobian[1, 18:20] = motion[:2, 3]
        jacobian[2:4, :18] = skew(carried)[:2] @ by_state[3:]
        jacobian[2:4, 18:20] = motion[:2, :2].T
        jacobian[2:4, 20:] = -np.eye(2)
        jacobian[4:, 20:] = np.eye(2)
        return Residual(self._weights * error, self._weights[:, None] * jacobian, self._width)
