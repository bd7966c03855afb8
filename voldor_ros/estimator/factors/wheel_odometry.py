"""The wheels' preintegrated motion, with soft limits on what wheels do not measure.

r = G log(base's motion) - log(measured), where G holds the two gains; unequal radii add a curvature. The measurement
follows the time offset to first order.

Where the wheels alone give metres, a change of the linear gain counts as one of the scale, so that only their product
is observed: otherwise a monocular camera's errors in a turn would bias both. Beside another source, the gain acts on
the measured travel alone, so that a turn on the spot says nothing of it. Either way it is the measured travel that is
divided. Uneven stamps make vision's steps the noisier of the two, and to multiply those would shrink the scale, by a
tenth for a poor webcam.
"""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.factors.extrinsics import BaseMotion
from voldor_ros.estimator.factors.factor import Residual, ResidualFactor, whitening_of
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.estimator.state import LOG_SCALE, WHEEL_GAINS, WHEEL_TIME_OFFSET, Values
from voldor_ros.geometry.lie import per_axis, se3_log, se3_log_jacobian


class WheelMeasurement(NamedTuple):
    """The base's motion between two nodes."""

    step: UncertainPose
    by_time_offset: np.ndarray
    """(6,) the derivative of its logarithm."""
    of_time_offset: np.ndarray
    """(6,) that derivative times the offset with which the readings were integrated."""

    def then(self, later: "WheelMeasurement") -> "WheelMeasurement":
        """This motion followed by another."""
        return WheelMeasurement(
            self.step.then(later.step),
            self.by_time_offset + later.by_time_offset,
            self.of_time_offset + later.of_time_offset,
        )


class WheelOdometry(ResidualFactor):
    """The wheels' factor, for gains near those in `values`. `width` is that of the Cauchy loss, if there is one."""

    def __init__(
        self,
        motion: BaseMotion,
        measured: WheelMeasurement,
        values: Values,
        width: float | None = None,
        *,
        gives_metres: bool = True,
    ) -> None:
        self.keys = (*motion.keys, LOG_SCALE, WHEEL_GAINS, WHEEL_TIME_OFFSET)
        self._linear_gain = values[WHEEL_GAINS][0]
        self._log_scale = values[LOG_SCALE][0]
        self._motion = motion
        self._measured = se3_log(measured.step.mean) - measured.of_time_offset
        self._by_time_offset = measured.by_time_offset
        self._travel = se3_log(measured.step.mean)[0]
        self._whitening = whitening_of(measured.step.covariance)
        self._width = width
        self._gives_metres = gives_metres

    def linearize(self, values: Values) -> Residual:
        linear_gain, angular_gain, curvature = values[WHEEL_GAINS]
        as_scale = self._gives_metres * (linear_gain - self._linear_gain)
        change = values[LOG_SCALE][0] - self._log_scale + as_scale
        on_measured = per_axis(math.exp(as_scale + self._linear_gain - linear_gain), 1.0)
        measured = on_measured * (self._measured + self._by_time_offset * values[WHEEL_TIME_OFFSET])
        motion, by_state = self._motion.at(values, self._log_scale + change)
        twist = se3_log(motion)
        gains = np.exp([self._linear_gain] * 3 + [0.0, 0.0, angular_gain])
        jacobian = np.zeros((6, 23))
        jacobian[:, :19] = se3_log_jacobian(twist) @ by_state
        jacobian[5, 20] = twist[5]
        jacobian *= gains[:, None]
        jacobian[5, 21] = self._travel
        jacobian[:, 22] = -on_measured * self._by_time_offset
        error = gains * twist - measured + curvature * jacobian[:, 21]
        jacobian[:3, 18] -= error[:3]
        jacobian[:, 19] = jacobian[:, 18] if self._gives_metres else measured * per_axis(1.0, 0.0)
        jacobian[:3] *= math.exp(-change)
        error[:3] *= math.exp(-change)
        return Residual(self._whitening @ error, self._whitening @ jacobian, self._width)
