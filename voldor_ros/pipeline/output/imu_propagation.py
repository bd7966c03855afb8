"""Propagates the last frame's estimate to each of the IMU's readings."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.estimator.estimator import Estimator
from voldor_ros.estimator.factors.imu_preintegration import ImuPreintegration
from voldor_ros.estimator.link import Source
from voldor_ros.estimator.state import (
    BIAS,
    IMU_EXTRINSICS,
    LOG_SCALE,
    TIME_OFFSET,
    Node,
    Values,
    pose_key,
    velocity_key,
)
from voldor_ros.geometry.base_plane import flattened
from voldor_ros.geometry.lie import adjoint, invert, rigid, se3_exp, se3_log, so3_exp
from voldor_ros.sensors.buffer import holds_numbers
from voldor_ros.sensors.imu.model import ImuModel
from voldor_ros.sensors.imu.parameters import Imu
from voldor_ros.sensors.samples import Samples

_REACH = 1.0  # Seconds after a frame. If the next has not come by then, nothing is claimed.
_TWIST_SPAN = 0.02  # Seconds over which the twist is taken, which smooths the vibration out.


class InertialState(NamedTuple):
    """What the estimator knows at one frame. Nothing changes it, so another thread can be handed it."""

    node: Node
    values: Values
    imu: Imu
    view_from_camera: np.ndarray
    gains: np.ndarray
    """That take the raw readings to rad/s and m/s²."""

    @classmethod
    def of(cls, estimator: Estimator, stamp: float, view_from_camera: np.ndarray) -> "InertialState | None":
        """If the frame with this stamp has a pose, and the IMU runs."""
        node, values = estimator.state
        imu = estimator.inputs.imu
        if imu.source is not Source.IMU or node.stamp != stamp:
            return None
        return cls(node, values, imu.imu, view_from_camera, imu.check.gains.copy())


class ImuPropagator:
    """Keeps IMU readings of its own. Until the IMU is initialized, it goes on at the frame's twist."""

    def __init__(self) -> None:
        self._samples = Samples()
        self._gains = np.ones(6)

    def add(self, stamp: float, values: np.ndarray) -> None:
        """Take in a raw reading (6,)."""
        if holds_numbers(values):
            self._samples.add(stamp, values * self._gains)

    def newest(
        self, estimate: Estimate, inertial_state: InertialState | None, plane: np.ndarray | None
    ) -> Estimate | None:
        """The estimate, carried on to the newest reading; None if that lies before it, or too long after it.

        The stamp is on the camera's clock. `plane` is the camera_from_base to whose plane the motion keeps.
        """
        elapsed = self._samples.newest - (estimate.time_offset or 0.0) - estimate.stamp
        if not 0 < elapsed < _REACH:
            return None
        if estimate.state == TrackingState.LOST:
            return replace(estimate, stamp=estimate.stamp + elapsed)
        if inertial_state is None:
            step = se3_exp(estimate.twist * elapsed)
            twist = estimate.twist
        else:
            step, twist = self._by_imu(inertial_state, elapsed)
        if plane is not None:
            step = flattened(step, plane)
            twist = se3_log(flattened(se3_exp(twist * _TWIST_SPAN), plane)) / _TWIST_SPAN
        to_world = adjoint(rigid(estimate.pose[:3, :3]))
        covariance = estimate.covariance + to_world @ estimate.twist_covariance @ to_world.T * elapsed**2
        pose = estimate.pose @ step
        return replace(estimate, stamp=estimate.stamp + elapsed, pose=pose, twist=twist, covariance=covariance)

    def _by_imu(self, inertial_state: InertialState, elapsed: float) -> tuple[np.ndarray, np.ndarray]:
        """The camera's step, and its twist at the end."""
        assert inertial_state.imu.camera_from_imu is not None
        if not np.array_equal(inertial_state.gains, self._gains):
            self._samples.values[:] *= inertial_state.gains / self._gains
            self._gains = inertial_state.gains
        imu = ImuModel(
            self._samples, inertial_state.imu, inertial_state.view_from_camera @ inertial_state.imu.camera_from_imu
        )
        first, values = inertial_state.node, inertial_state.values
        second = first._replace(number=first.number + 1, stamp=first.stamp + elapsed)
        after = ImuPreintegration(first, second, imu, values, observes_scale=False).propagated(values)
        shift, rotation_vector = values[IMU_EXTRINSICS].reshape(2, 3)
        rate = so3_exp(rotation_vector) @ (imu.reading_at(second.stamp + values[TIME_OFFSET][0])[:3] - values[BIAS][:3])
        linear = after[velocity_key(second.number)] + math.exp(-values[LOG_SCALE][0]) * np.cross(
            rate, imu.lever - shift
        )
        step = invert(values[pose_key(first.number)]) @ after[pose_key(second.number)]
        camera_from_view = invert(inertial_state.view_from_camera)
        return camera_from_view @ step @ inertial_state.view_from_camera, adjoint(camera_from_view) @ np.append(
            linear, rate
        )
