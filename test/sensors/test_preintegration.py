"""The preintegration against GTSAM's, and its derivative against finite differences."""

import numpy as np

from test.sensors.simulated import GRAVITY, imu_reading, swaying
from test.support import need
from voldor_ros.geometry.lie import rigid, so3_log
from voldor_ros.sensors.imu.preintegration import preintegrate
from voldor_ros.sensors.samples import Samples

PERIOD = 0.002
READINGS = np.array([imu_reading(swaying, time, np.eye(4)) * (8, 8, 8, 1, 1, 1) for time in np.arange(250) * PERIOD])
DENSITIES = np.repeat([1e-3, 1e-2], 3)
BIAS = np.array([0.02, -0.01, 0.03, 0.1, -0.2, 0.05])


def integrated(bias=BIAS, readings=READINGS):
    return preintegrate(np.full(len(readings), PERIOD), readings, np.tile(DENSITIES, (len(readings), 1)), bias)


def numerically(function, size, step=1e-6):
    return np.column_stack([(function(step * unit) - function(-step * unit)) / (2 * step) for unit in np.eye(size)])


def test_the_motion_and_its_covariance_are_gtsams():
    gtsam = need("gtsam")
    parameters = gtsam.PreintegrationParams.MakeSharedU()
    parameters.setGyroscopeCovariance(np.diag(DENSITIES[:3] ** 2))
    parameters.setAccelerometerCovariance(np.diag(DENSITIES[3:] ** 2))
    parameters.setIntegrationCovariance(np.zeros((3, 3)))
    theirs = gtsam.PreintegratedImuMeasurements(parameters, gtsam.imuBias.ConstantBias(BIAS[3:], BIAS[:3]))
    for reading in np.repeat(READINGS, 20, axis=0):  # Its rule is of the first order, so it needs finer steps.
        theirs.integrateMeasurement(reading[3:], reading[:3], PERIOD / 20)
    ours = integrated()
    assert np.allclose(ours.rotation, theirs.deltaRij().matrix(), atol=1e-4)
    assert np.allclose(ours.velocity, theirs.deltaVij(), atol=1e-3)
    assert np.allclose(ours.position, theirs.deltaPij(), atol=1e-3)
    position_and_velocity = np.ix_(np.r_[:3, 6:9], np.r_[:3, 6:9])
    assert np.allclose(ours.covariance[position_and_velocity], theirs.preintMeasCov()[3:, 3:], rtol=0.01, atol=1e-8)
    to_right = gtsam.Rot3.ExpmapDerivative(so3_log(ours.rotation))  # Its errors are those of the rotation vector.
    assert np.allclose(ours.covariance[3:6, 3:6], to_right @ theirs.preintMeasCov()[:3, :3] @ to_right.T, atol=1e-8)


def test_the_motion_is_the_true_one():
    readings = np.array([imu_reading(swaying, time, np.eye(4)) for time in (np.arange(250) + 0.5) * PERIOD])
    motion = integrated(np.zeros(6), readings)
    velocity = (swaying(1e-5) - swaying(-1e-5))[:3, 3] / 2e-5
    reached = rigid(motion.rotation, motion.position + 0.5 * velocity + 0.125 * GRAVITY)
    assert np.allclose(reached, swaying(0.5), atol=1e-5)


def test_the_derivative_by_the_bias():
    motion = integrated()

    def moved(change):
        other = integrated(BIAS + change)
        return np.concatenate([other.position, so3_log(motion.rotation.T @ other.rotation), other.velocity])

    assert np.allclose(motion.by_bias, numerically(moved, 6), atol=1e-4)


def test_samples_are_straight_between_readings_held_beyond_them_and_bounded():
    samples = Samples()
    for index in range(40_000):
        samples.add(1e9 + index, np.full(6, float(index)))
    samples.add(2e9, np.zeros(6))
    samples.add(1e9 + 40_000, np.full(6, 40_000.0))
    durations, values, spacings = samples.between(1e9 + 39_998.5, 1e9 + 40_003)
    assert (durations.tolist(), values[:, 0].tolist()) == ([0.5, 1, 3], [39_998.75, 39_999.5, 40_000])
    assert spacings.tolist() == [1, 1, 3]
    assert len(samples.stamps) < 33_000
