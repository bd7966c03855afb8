"""The marginalization against the batch solution of the same problem."""

import itertools

import numpy as np
import pytest

from test.estimator.test_factors import REAR_EXTRINSICS, reprojection, rig_problem
from test.sensors.simulated import CAMERA_FROM_BASE, IMU, driving, imu_readings, stamp, swaying
from voldor_ros.estimator import state
from voldor_ros.estimator.calibration.priors import calibration_priors, first_values
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.estimator.factors.wheel_odometry import WheelMeasurement
from voldor_ros.estimator.link import Link, Source, TrackedMeasurement
from voldor_ros.estimator.marginalization import marginalize
from voldor_ros.estimator.normal_equations import NormalEquations
from voldor_ros.estimator.state import Node, differences, pose_key, velocity_key
from voldor_ros.estimator.window import SlidingWindow
from voldor_ros.geometry import bundle
from voldor_ros.geometry.lie import invert, se3_exp, so3_log
from voldor_ros.sensors.imu.model import ImuModel
from voldor_ros.sensors.samples import Samples


def solved(factors, values, held):
    first = NormalEquations(factors, values, held)
    return bundle.levenberg_marquardt(
        first, lambda last, damping: NormalEquations(factors, last.step(damping), held), 40, 1e-12
    )


def landmark_terms(problem, chosen):
    images, extrinsics, landmarks, observations, values = problem
    own = bundle.Bearings(*(column[chosen[observations.landmark]] for column in observations))
    own = own._replace(landmark=(np.cumsum(chosen) - 1)[own.landmark])
    factor = reprojection(images, extrinsics, bundle.Landmarks(*(column[chosen] for column in landmarks)), own)
    return factor, {state.INVERSE_DEPTHS: values[state.INVERSE_DEPTHS][chosen]}


def test_a_keyframe_that_leaves_with_its_landmarks_changes_neither_the_solution_nor_the_information():
    images, extrinsics, landmarks, observations, values = rig_problem([0, 1, 2, 3], count=64, noise=3e-4)
    is_hosted = landmarks.host < 2
    observations = bundle.Bearings(
        *(column[is_hosted[observations.landmark] | (observations.camera >= 2)] for column in observations)
    )
    problem = (images, extrinsics, landmarks, observations, values)
    held = [pose_key(1), REAR_EXTRINSICS, state.LOG_SCALE]
    batch = solved([reprojection(images, extrinsics, landmarks, observations)], values, held)

    leaving, depths = landmark_terms(problem, is_hosted)
    prior = marginalize(NormalEquations([leaving], values | depths), [pose_key(0)])
    staying, depths = landmark_terms(problem, ~is_hosted)
    window = solved([prior, staying], values | depths, held)

    keys = [pose_key(2), pose_key(3)]
    moved = differences(keys, values, batch.values)
    assert np.linalg.norm(differences(keys, batch.values, window.values)) < 0.05 * np.linalg.norm(moved)
    expected, found = (marginalize(each, [pose_key(0)]).hessian for each in (batch, window))
    assert np.allclose(found, expected, atol=0.01 * np.abs(expected).max())


def on_time(step):
    return WheelMeasurement(step, np.zeros(6), np.zeros(6))


@pytest.mark.parametrize(("path", "source"), [(swaying, Source.IMU), (driving, Source.WHEELS)])
def test_the_sliding_window_ends_where_the_batch_does(path, source, monkeypatch):
    """The batch has one bias and one gain for the whole time, so they must not wander here either."""
    monkeypatch.setattr(Link, "process_noise", lambda *_: {})
    random = np.random.default_rng(0)
    samples = Samples()
    for reading in imu_readings(path, 60):
        samples.add((reading.stamp - stamp(0)) / 1e9, reading.values)
    imu = ImuModel(samples, IMU, IMU.camera_from_imu)
    nodes = [Node(number, 0.3 * number, CAMERA_FROM_BASE) for number in range(18)]
    shared = {state.GRAVITY_VECTOR: np.array([0.0, 9.81, 0.0])}
    priors = [
        Prior.with_sigmas(state.GRAVITY_VECTOR, shared[state.GRAVITY_VECTOR], 0.1),
        Prior.with_sigmas(state.BIAS, np.zeros(6), 0.1),
        Prior.with_sigmas(state.TIME_OFFSET, np.zeros(1), 0.01),
    ]
    window = SlidingWindow(nodes[0], path(0.0))
    window.initialize(priors)
    window.add_keyframe(scale_walk=None)
    values = dict(window.values)
    links = []
    for first, second in itertools.pairwise(nodes):
        step = invert(path(first.stamp)) @ path(second.stamp)
        observations, rolled = (
            UncertainPose(motion @ se3_exp(random.normal(0, 2e-3, 6)), 4e-6 * np.eye(6))
            for motion in (step, invert(CAMERA_FROM_BASE) @ step @ CAMERA_FROM_BASE)
        )
        guess = first_values(second, path(second.stamp)) | shared | {velocity_key(second.number): step[:3, 3] / 0.3}
        values |= guess
        links.append(
            Link(
                first,
                second,
                frozenset({Source.VISION, source}),
                TrackedMeasurement(first.number, observations),
                wheels=on_time(rolled),
            )
        )
        own = {key: value for key, value in guess.items() if key.node}
        window.add([Link(**vars(links[-1]) | {"values": own})], imu, 5.0)
        window.add_keyframe(scale_walk=None)
        window.drop_keyframes(window.keyframes[:-3])
        equations = window.optimize([], is_covisible=False, holds_baseline=False, holds_scale=False)
    assert pose_key(5) not in window.values

    factors = [factor for link in links for factor in link.factors(values, imu, 5.0).values()]
    batch = solved([*factors, *priors, *calibration_priors(values, holds_scale=True)], values, [pose_key(0)])
    keys = [state.BIAS, state.TIME_OFFSET, velocity_key(17)] if source is Source.IMU else [state.WHEEL_GAINS]
    gauge = Prior.with_covariance(pose_key(17), batch.values[pose_key(17)], 1e-8 * np.eye(6))
    expected = marginalize(NormalEquations([*batch.parts, gauge], batch.values), ()).sigmas()
    found = window.marginal(equations).prior.sigmas()
    for key in keys:
        assert (np.abs(window.values[key] - batch.values[key]) < 0.4 * expected[key]).all(), key
        assert np.allclose(found[key], expected[key], rtol=0.15), key


def random_prior():
    random = np.random.default_rng(0)
    origin = {pose_key(3): swaying(1.0), velocity_key(3): random.normal(size=3), state.LOG_SCALE: np.array([0.4])}
    priors = [Prior(key, value, np.eye(state.dimension(key, value))) for key, value in origin.items()]
    prior = marginalize(NormalEquations(priors, origin), ())
    root = random.normal(size=(10, 10))
    return type(prior)(origin, root @ root.T + np.eye(10), random.normal(size=10))


def mean_and_covariance(prior):
    covariance = np.linalg.inv(prior.hessian)
    return -covariance @ prior.linearize(prior.origin).gradient, covariance


def test_process_noise_adds_to_the_covariance_and_keeps_the_mean():
    prior = random_prior()
    mean, covariance = mean_and_covariance(prior)
    covariance[6:9, 6:9] += np.diag([1.0, 4.0, 9.0])
    found = mean_and_covariance(
        prior.with_process_noise({velocity_key(3): np.diag([1.0, 2.0, 3.0]), state.BIAS: np.eye(6)})
    )
    assert np.allclose(found[0], mean)
    assert np.allclose(found[1], covariance)


def test_a_rescaled_prior_says_the_same_of_a_rescaled_state():
    prior = random_prior()
    values = NormalEquations([prior], prior.origin).after(np.linspace(-0.1, 0.2, 10))
    centre = np.array([1.0, -2.0, 0.5])
    rescaled = prior.rescaled(3.0, centre).linearize(state.rescaled(values, 3.0, centre))
    assert rescaled.loss == pytest.approx(prior.linearize(values).loss)


@pytest.mark.parametrize(("angle", "reported"), [(0.01, 0.01), (0.5, 0.0)])
def test_a_small_rotation_of_the_origin_is_drift_and_a_large_one_is_rejected(angle, reported):
    nodes = [Node(number, 0.3 * number, CAMERA_FROM_BASE) for number in range(8)]
    window = SlidingWindow(nodes[0], np.eye(4))
    at_rest = UncertainPose(np.eye(4), 1e-6 * np.eye(6))
    for first, second in itertools.pairwise(nodes):
        link = Link(
            first, second, frozenset({Source.WHEELS}), wheels=on_time(at_rest), values=first_values(second, np.eye(4))
        )
        window.add([link], None, 5.0)
    window.add_keyframe(scale_walk=None)
    equations = window.optimize([], is_covisible=False, holds_baseline=False, holds_scale=False)
    window.values[pose_key(0)] = se3_exp(np.array([0, 0, 0, angle, 0, 0]))
    assert so3_log(window.marginal(equations).drift) == pytest.approx([reported, 0, 0], abs=1e-9)
