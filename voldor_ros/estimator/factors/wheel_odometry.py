"""The wheels' preintegrated motion, with soft limits on what wheels do not measure.

r = G log(base's motion) - log(measured), where G holds the two gains; unequal radii add a curvature.

Where the wheels alone give metres, a change of the linear gain counts as one of the scale, so that only their product
is observed: otherwise one camera's errors in a turn would bend both. Beside another source, the gain acts on the
measured travel alone, so that a turn on the spot says nothing of it. Either way it is the measured travel that is
divided. Uneven stamps make vision's steps the noisier of the two, and to multiply those would shrink the scale, by a
tenth for a poor webcam.
"""

import math

import numpy as np

from voldor_ros.estimator.factors.factor import Residual, ResidualFactor, whitening_of
from voldor_ros.estimator.factors.relative_pose import UncertainPose, base_motion
from voldor_ros.estimator.state import LOG_SCALE, WHEEL_GAINS, Node, Values, pose_key
from voldor_ros.geometry.lie import per_axis, se3_log, se3_log_jacobian


class WheelOdometry(ResidualFactor):
    """For gains near those in `values`. `width` is that of the Cauchy loss, if there is one."""

    def __init__(
        self,
        first: Node,
        second: Node,
        measured: UncertainPose,
        values: Values,
        width: float | None = None,
        *,
        gives_metres: bool = True,
    ) -> None:
        self.keys = (pose_key(first.number), pose_key(second.number), LOG_SCALE, WHEEL_GAINS)
        self._linear_gain = values[WHEEL_GAINS][0]
        self._log_scale = values[LOG_SCALE][0]
        self._nodes = (first, second)
        self._measured = se3_log(measured.mean)
        self._whitening = whitening_of(measured.covariance)
        self._width = width
        self._gives_metres = gives_metres

    def linearize(self, values: Values) -> Residual:
        linear_gain, angular_gain, curvature = values[WHEEL_GAINS]
        as_scale = self._gives_metres * (linear_gain - self._linear_gain)
        change = values[LOG_SCALE][0] - self._log_scale + as_scale
        measured = self._measured * per_axis(math.exp(as_scale + self._linear_gain - linear_gain), 1.0)
        motion, by_state = base_motion(*self._nodes, values, self._log_scale + change)
        twist = se3_log(motion)
        gains = np.exp([self._linear_gain] * 3 + [0.0, 0.0, angular_gain])
        jacobian = np.zeros((6, 16))
        jacobian[:, :13] = se3_log_jacobian(twist) @ by_state
        jacobian[5, 14] = twist[5]
        jacobian *= gains[:, None]
        jacobian[5, 15] = self._measured[0]
        error = gains * twist - measured + curvature * jacobian[:, 15]
        jacobian[:3, 12] -= error[:3]
        jacobian[:, 13] = jacobian[:, 12] if self._gives_metres else measured * per_axis(1.0, 0.0)
        jacobian[:3] *= math.exp(-change)
        error[:3] *= math.exp(-change)
        return Residual(self._whitening @ error, self._whitening @ jacobian, self._width)
