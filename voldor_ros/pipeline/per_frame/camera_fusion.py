"""One pose measurement of the body from those of several cameras: weighed by their information, if they agree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.gating import chi_square_limit
from voldor_ros.geometry.lie import invert, se3_exp, se3_log
from voldor_ros.tracking.pose_measurement import PoseMeasurement


class WeighedPose(NamedTuple):
    """One camera's measurement of the body's pose."""

    measurement: PoseMeasurement
    uncertainty: np.ndarray
    """(6, 6) the covariance of all its errors, and not only of its fit."""


def combined(poses: Sequence[WeighedPose]) -> tuple[PoseMeasurement, list[int]]:
    """The common measurement, and the indices of those that have a part in it. The most trusted one must come first.

    Each in turn is tested against what those before it have found, and corrects that by a Kalman update. The fits'
    covariances go through the same gains, so that a weak camera does not make the result look sure.
    """
    measurement, uncertainty = poses[0]
    accepted = [0]
    for index, (other, other_uncertainty) in enumerate(poses[1:], 1):
        innovation = se3_log(invert(measurement.world_from_camera) @ other.world_from_camera)
        information = np.linalg.inv(uncertainty + other_uncertainty)
        if not innovation @ information @ innovation < chi_square_limit(6):
            continue
        gain = uncertainty @ information
        rest = np.eye(6) - gain
        uncertainty = rest @ uncertainty @ rest.T + gain @ other_uncertainty @ gain.T
        inliers = measurement.inliers + other.inliers
        measurement = measurement._replace(
            world_from_camera=measurement.world_from_camera @ se3_exp(gain @ innovation),
            covariance=rest @ measurement.covariance @ rest.T + gain @ other.covariance @ gain.T,
            inliers=inliers,
            support=(measurement.support * measurement.inliers + other.support * other.inliers) / max(inliers, 1),
        )
        accepted.append(index)
    return measurement, accepted
