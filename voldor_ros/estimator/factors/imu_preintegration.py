"""The IMU's preintegrated motion between two nodes (Forster, Carlone, Dellaert and Scaramuzza).

With the motion (R, t) between the poses, the scale s, the lever l from the IMU to the body, gravity g along the first
node's axes, and the rotation C that the IMU's given extrinsics lack, the residuals are:

    position   Cᵀ (s (t - v₁ T) - (R - I) l - g T² / 2) - Δp
    rotation   log(ΔRᵀ Cᵀ R C)
    velocity   Cᵀ (s (R v₂ - v₁) - g T) - Δv
"""

import math

import numpy as np

from voldor_ros.estimator.factors.extrinsics import across_rotation
from voldor_ros.estimator.factors.factor import Residual, ResidualFactor, whitening_of
from voldor_ros.estimator.state import (
    BIAS,
    GRAVITY_VECTOR,
    IMU_EXTRINSICS,
    LOG_SCALE,
    TIME_OFFSET,
    Node,
    Values,
    pose_key,
    velocity_key,
)
from voldor_ros.geometry.lie import invert, rigid, skew, so3_exp, so3_log, so3_right_jacobian
from voldor_ros.sensors.imu.model import ImuModel
from voldor_ros.sensors.imu.parameters import GRAVITY

_MAP_FLOORS = np.repeat([3e-4, 3e-4, 3e-4], 3)  # By which two keyframes may be off, for errors that all points share.


class ImuPreintegration(ResidualFactor):
    """Integrates with the bias and the time offset in `values`, and follows their changes to first order.

    Without `observes_scale`, the scale is held at its present value: see `Excitation`. With a `scene_depth` in metres,
    the noise also covers the errors of keyframes' poses that their landmarks do not show. With `is_gyroscope_alone`,
    only the rotation's residual counts.
    """

    def __init__(
        self,
        first: Node,
        second: Node,
        imu: ImuModel,
        values: Values,
        *,
        observes_scale: bool,
        is_gyroscope_alone: bool = False,
        scene_depth: float | None = None,
        width: float | None = None,
    ) -> None:
        self.keys = (
            *(key(node.number) for node in (first, second) for key in (pose_key, velocity_key)),
            *(GRAVITY_VECTOR, BIAS, TIME_OFFSET, LOG_SCALE, IMU_EXTRINSICS),
        )
        self._time_offset = float(values[TIME_OFFSET][0])
        self._held_log_scale = None if observes_scale else values[LOG_SCALE]
        self._width = width
        start, end = first.stamp + self._time_offset, second.stamp + self._time_offset
        self.motion = motion = imu.integrated(start, end, values[BIAS])
        covariance = motion.covariance
        if scene_depth is not None:
            floors = _MAP_FLOORS * np.repeat([scene_depth, 1.0, GRAVITY * motion.duration], 3)
            covariance = covariance + np.diag(floors**2)
        rows = slice(3, 6) if is_gyroscope_alone else slice(9)
        self._whitening = whitening_of(covariance[rows, rows]) @ np.eye(9)[rows]
        self._observed = across_rotation(so3_log(motion.rotation) / max(motion.duration, 1e-9))
        shift = values[IMU_EXTRINSICS][:3]
        self._held_lever = imu.lever - shift + self._observed @ shift

        early, late = (imu.reading_at(time) - motion.bias for time in (start, end))
        rate_skew = skew(early[:3])
        self._by_time_offset = np.concatenate(
            [
                motion.velocity - early[3:] * motion.duration - rate_skew @ motion.position,
                late[:3] - early[:3] @ motion.rotation,
                motion.rotation @ late[3:] - early[3:] - rate_skew @ motion.velocity,
            ]
        )
        self.normalized_change = float((self._by_time_offset[3:] ** 2 / (2.0 * imu.reading_variances(motion))).sum())
        """Of the six readings from the start to the end, squared. It is chi-square distributed in a steady motion."""

    def propagated(self, values: Values) -> Values:
        """The second node's pose and velocity at which the residual is zero."""
        motion = self.motion
        pose, velocity = values[self.keys[0]], values[self.keys[1]]
        scale = math.exp(values[LOG_SCALE][0])
        fall = values[GRAVITY_VECTOR] @ pose[:3, :3] * motion.duration
        lever, correction = self._extrinsics(values)
        rotation = correction @ motion.rotation @ correction.T
        metres = 0.5 * fall * motion.duration + correction @ motion.position + rotation @ lever - lever
        return {
            self.keys[2]: pose @ rigid(rotation, velocity * motion.duration + metres / scale),
            self.keys[3]: (velocity + (fall + correction @ motion.velocity) / scale) @ rotation,
        }

    def linearize(self, values: Values) -> Residual:
        first, first_velocity, second, second_velocity, gravity, bias, offset, log_scale, extrinsics = map(
            values.__getitem__, self.keys
        )
        motion = self.motion
        elapsed = motion.duration
        scale = math.exp((log_scale if self._held_log_scale is None else self._held_log_scale)[0])
        by_calibration = np.column_stack([motion.by_bias, self._by_time_offset])
        change = by_calibration @ np.append(bias - motion.bias, offset - self._time_offset)
        lever, correction = self._extrinsics(values)

        relative = invert(first) @ second
        rotation = relative[:3, :3]
        back = first[:3, :3].T
        fall = back @ gravity * elapsed
        travel = scale * relative[:3, 3] - rotation @ lever - 0.5 * fall * elapsed
        push = scale * rotation @ second_velocity - fall
        position = (travel - scale * first_velocity * elapsed + lever) @ correction
        velocity = (push - scale * first_velocity) @ correction
        rotation_in_imu = correction.T @ rotation @ correction
        angle_error = so3_log((motion.rotation @ so3_exp(change[3:6])).T @ rotation_in_imu)
        error = np.concatenate(
            [position - motion.position - change[:3], angle_error, velocity - motion.velocity - change[6:]]
        )

        jacobian = np.zeros((9, 35))
        jacobian[:3, :3] = jacobian[6:, 6:9] = -scale * np.eye(3)
        jacobian[:3, 3:6] = skew(travel)
        jacobian[3:6, 3:6] = -rotation.T
        jacobian[6:, 3:6] = skew(push)
        jacobian[:3, 6:9] = -scale * elapsed * np.eye(3)
        jacobian[:3, 9:12] = jacobian[6:, 15:18] = scale * rotation
        jacobian[:3, 12:15] = rotation @ skew(lever)
        jacobian[3:6, 12:15] = np.eye(3)
        jacobian[6:, 12:15] = -scale * rotation @ skew(second_velocity)
        jacobian[:3, 18:21] = -0.5 * elapsed**2 * back
        jacobian[6:, 18:21] = -elapsed * back
        if self._held_log_scale is None:
            jacobian[:3, 28] = scale * (relative[:3, 3] - first_velocity * elapsed)
            jacobian[6:, 28] = scale * (rotation @ second_velocity - first_velocity)
        jacobian[:3, 29:32] = (rotation - np.eye(3)) @ self._observed
        jacobian = (correction.T @ jacobian.reshape(3, 3, -1)).reshape(9, -1)
        by_correction = np.vstack([skew(position), np.eye(3) - rotation_in_imu.T, skew(velocity)])
        jacobian[:, 32:] = by_correction @ so3_right_jacobian(extrinsics[3:])

        half = skew(angle_error) / 2
        of_log = np.eye(3) + half + half @ half / 3
        jacobian[3:6] = of_log @ jacobian[3:6]
        jacobian[:, 21:28] = -by_calibration
        jacobian[3:6, 21:28] = -of_log.T @ (np.eye(3) - skew(change[3:6]) / 2) @ by_calibration[3:6]
        return Residual(self._whitening @ error, self._whitening @ jacobian, self._width)

    def _extrinsics(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """l and C. The rotation is never held: it shares what gravity and the bias leave open, even at rest."""
        extrinsics = values[IMU_EXTRINSICS]
        return self._held_lever - self._observed @ extrinsics[:3], so3_exp(extrinsics[3:])
