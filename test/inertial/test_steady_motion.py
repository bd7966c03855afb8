"""The scale over minutes of steady motion, from simulated fixes without any image."""

import numpy as np
import pytest

from test.inertial.sensors import BIAS, GRAVITY, IMU
from voldor_ros.geometry.lie import per_axis, rigid, se3_exp
from voldor_ros.inertial.fusion import Fusion
from voldor_ros.inertial.trail import Drift, Fix

TIMES = np.arange(0, 91, 0.01)


@pytest.mark.parametrize(("speed", "sway"), [(0.0, 0.0), (1.0, 0.0), (1.0, 0.035)])
def test_a_shaking_imu_does_not_bend_the_scale(speed, sway):
    random = np.random.default_rng(0)
    fading = np.clip(3 - TIMES / 2, 0, 1)
    positions = (sway + 0.2 * fading**2 * (3 - 2 * fading))[:, None] * np.sin(np.outer(TIMES, (3.1, 2.3, 2.7)))
    positions[:, 2] += speed * TIMES
    accelerations = np.gradient(np.gradient(positions, TIMES, axis=0), TIMES, axis=0)
    readings = BIAS + random.normal(0, np.repeat([0.004, 0.2], 3), (len(TIMES), 6))
    readings[:, 3:] += (accelerations - GRAVITY) @ IMU.camera_from_imu[:3, :3]
    sigmas = per_axis(5e-4 + 1e-3 * speed, 2e-4)

    fusion = Fusion()
    fusion.mount(IMU, np.eye(4))
    for index, time in enumerate(TIMES):
        fusion.check.add(time, readings[index])
        if index > 20 and index % 10 == 0:
            pose = rigid(np.eye(3), positions[index]) @ se3_exp(random.normal(0, 0.3 * sigmas))
            drift = Drift(1.5e-3, 5e-4, 0.004) if speed and index % 30 == 0 else Drift()
            fusion.watch(time)
            fusion.placed(Fix(index, time, pose, np.diag(sigmas**2), 3.0, drift), scale_sigma=None)
    growth, sigma = fusion.scale
    assert growth == pytest.approx(1, abs=0.04)
    assert (sigma > 0.05) == (speed > 0 and sway == 0)  # Only there does the map drift unchecked.
