"""The preintegration against GTSAM's, and each derivative against finite differences."""

import numpy as np
import pytest

from test.inertial.sensors import GRAVITY, felt, swaying
from test.support import need
from voldor_ros.geometry.lie import invert, rigid, se3_exp, so3_exp, so3_log
from voldor_ros.inertial import belief as parts
from voldor_ros.inertial.belief import Belief
from voldor_ros.inertial.chain import Chain, InertialTerms, link_residual
from voldor_ros.inertial.preintegration import preintegrate
from voldor_ros.inertial.samples import Samples

PERIOD = 0.002
READINGS = np.array([felt(swaying, time, np.eye(4)) * (8, 8, 8, 1, 1, 1) for time in np.arange(250) * PERIOD])
DENSITIES = np.repeat([1e-3, 1e-2], 3)
BIAS = np.array([0.02, -0.01, 0.03, 0.1, -0.2, 0.05])
LEVER = np.array([0.1, -0.2, 0.3])
RANDOM = np.random.default_rng(0)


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
    readings = np.array([felt(swaying, time, np.eye(4)) for time in (np.arange(250) + 0.5) * PERIOD])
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


def test_the_derivatives_of_a_link():
    link = integrated()
    first = se3_exp(RANDOM.normal(size=6))
    second = first @ rigid(link.rotation) @ se3_exp(RANDOM.normal(size=6) * (1, 1, 1, 0.03, 0.03, 0.03))
    unknowns = np.concatenate([BIAS + 0.02, GRAVITY, [0.7], RANDOM.normal(size=6)])

    def residual(change):
        poses = first @ se3_exp(change[:6]), second @ se3_exp(change[6:12])
        return link_residual(link, LEVER, *poses, unknowns + change[12:])[0]

    assert np.allclose(link_residual(link, LEVER, first, second, unknowns)[1], numerically(residual, 28), atol=1e-4)


BELIEF = Belief(
    0.0, se3_exp(RANDOM.normal(size=6)), np.array([1.0, -2, 0.5]), GRAVITY, BIAS, 0.7, 0.0, np.eye(parts.SIZE)
)


def test_the_gradient_of_the_terms_with_their_prior():
    link = integrated()
    beliefs = [BELIEF]
    for _ in range(2):
        beliefs.append(beliefs[-1].advanced(link, LEVER, np.zeros(6)))
    poses = np.array([np.eye(4)] + [each.world_from_view for each in beliefs])
    terms = InertialTerms(Chain((1, 2, 3), tuple(beliefs), (link, link), LEVER, 3.0), poses)
    assert terms.equations(invert(poses), terms.start)[0] < 1e-9  # The filter and the terms tell one story.

    def equations(change):
        moved = np.array(
            [se3_exp(twist) @ pose for twist, pose in zip(change[:24].reshape(4, 6), invert(poses), strict=True)]
        )
        return terms.equations(moved, terms.start + change[24:])

    away = RANDOM.normal(0, 1e-3, 24 + len(terms.start))
    away[:24] = 0.0
    slope = numerically(lambda change: np.array([equations(away + change)[0]]), len(away), step=1e-7)[0]
    assert np.allclose(2 * equations(away)[2], slope, rtol=1e-3, atol=1e-2)


def changed(belief, change):
    pose = belief.world_from_view
    return belief._replace(
        world_from_view=rigid(pose[:3, :3] @ so3_exp(change[parts.TURN]), pose[:3, 3] + change[parts.POSITION]),
        velocity=belief.velocity + change[parts.VELOCITY],
        gravity=belief.gravity + change[parts.DOWN],
        bias=belief.bias + change[parts.BIAS],
        log_unit=belief.log_unit + change[parts.UNIT],
        time_offset=belief.time_offset + change[parts.OFFSET],
    )


def test_the_filter_carries_its_covariance_by_the_true_derivative():
    def advanced(belief):
        return belief.advanced(integrated(belief.bias)._replace(covariance=np.zeros((9, 9))), LEVER, np.zeros(6))

    back = advanced(BELIEF).world_from_view[:3, :3].T

    def state(change):
        after = advanced(changed(BELIEF, change))
        pose = after.world_from_view
        rest = after.velocity, after.gravity, after.bias, [after.log_unit, after.time_offset]
        return np.concatenate([pose[:3, 3], so3_log(back @ pose[:3, :3]), *rest])

    root = RANDOM.normal(size=(parts.SIZE, parts.SIZE))
    carried = numerically(state, parts.SIZE) @ root
    assert np.allclose(advanced(BELIEF._replace(covariance=root @ root.T)).covariance, carried @ carried.T, atol=0.02)


def test_a_pose_that_is_a_little_later_moves_the_time_offset_by_that():
    covariance = np.zeros((parts.SIZE, parts.SIZE))
    covariance[parts.OFFSET, parts.OFFSET] = 1.0
    later = BELIEF.advanced(integrated(readings=READINGS[:1]), LEVER, np.zeros(6)).world_from_view
    updated, _ = BELIEF._replace(covariance=covariance).seen_at(later, np.eye(6) * 1e-8, READINGS[0, :3], LEVER, False)
    assert updated.time_offset == pytest.approx(PERIOD, rel=0.02)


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
