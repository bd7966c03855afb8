"""A measured motion between two poses: by vision without landmarks, by a depth sensor, or by constant velocity."""

from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.factors.factor import Residual, ResidualFactor, whitening_of
from voldor_ros.estimator.state import Values, pose_key
from voldor_ros.geometry.lie import adjoint, invert, per_axis, scaled, se3_log, se3_log_jacobian

EXACT = 1e-8 * np.eye(6)  # The covariance of a pose that serves as the origin.


class UncertainPose(NamedTuple):
    """A pose or a motion. A direction that was not measured has a large variance."""

    mean: np.ndarray
    """(4, 4)."""
    covariance: np.ndarray
    """(6, 6) of a twist on its right."""

    def then(self, other: "UncertainPose") -> "UncertainPose":
        """This motion followed by another, whose error is independent."""
        carried = adjoint(invert(other.mean))
        return UncertainPose(self.mean @ other.mean, carried @ self.covariance @ carried.T + other.covariance)

    def rescaled(self, factor: float) -> "UncertainPose":
        """In a map that is `factor` times as large."""
        stretch = per_axis(factor, 1.0)
        return UncertainPose(scaled(self.mean, factor), self.covariance * np.outer(stretch, stretch))


def relative_pose(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """first_from_second, and the Jacobian (6, 12) of a twist on its right."""
    jacobian = np.eye(6, 12, 6)
    jacobian[:, :6] = -adjoint(invert(second) @ first)
    return invert(first) @ second, jacobian


class RelativePose(ResidualFactor):
    """r = log(measured⁻¹ first⁻¹ second), in map units."""

    def __init__(self, first: int, second: int, measured: UncertainPose) -> None:
        self.keys = (pose_key(first), pose_key(second))
        self._inverse = invert(measured.mean)
        self._whitening = whitening_of(measured.covariance)

    def linearize(self, values: Values) -> Residual:
        motion, jacobian = relative_pose(values[self.keys[0]], values[self.keys[1]])
        error = se3_log(self._inverse @ motion)
        return Residual(self._whitening @ error, self._whitening @ se3_log_jacobian(error) @ jacobian)


class AbsolutePose(ResidualFactor):
    """r = log(measured⁻¹ pose): a frame's pose in the tracker's map, while that map is held."""

    def __init__(self, node: int, measured: UncertainPose) -> None:
        self.keys = (pose_key(node),)
        self._inverse = invert(measured.mean)
        self._whitening = whitening_of(measured.covariance)

    def linearize(self, values: Values) -> Residual:
        error = se3_log(self._inverse @ values[self.keys[0]])
        return Residual(self._whitening @ error, self._whitening @ se3_log_jacobian(error))
