"""The gyroscope against the camera's rotations, before the IMU runs."""

import numpy as np
import pytest

from test.support import pose
from voldor_ros import Imu
from voldor_ros.estimator.initialization.rates import RotationPairs
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.estimator.inputs.imu import ImuInput


@pytest.mark.parametrize(("sigma", "is_undecided"), [(0.015, True), (0.0005, False)])
def test_only_sure_vision_refutes_a_gyroscope_in_a_steady_turn(sigma, is_undecided):
    imu = ImuInput(refines=True)
    imu.use_imu(Imu(np.eye(4)), np.eye(4))
    for time in np.arange(-0.3, 2.3, 0.01):
        imu.check.add(time, np.array([0, 1.0, 0, 0, -9.81, 0]))
    seen = [TrackedPose(time, pose(yaw=1.3 * time), sigma**2 * np.eye(6), True) for time in np.arange(0, 2, 0.1)]
    fit = RotationPairs(imu.model, seen, guessed_offset=0.0).fit()
    assert (fit.agrees, fit.is_undecided) == (False, is_undecided)
