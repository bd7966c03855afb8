"""Each factor is zero at the truth, and its Jacobian is that of finite differences."""

import numpy as np
import pytest

from test.sensors.simulated import BIAS as TRUE_BIAS
from test.sensors.simulated import CAMERA_FROM_BASE, GRAVITY, IMU, driving, imu_reading, swaying
from test.sensors.test_preintegration import numerically
from test.support import CAMERA, pose
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.estimator import state
from voldor_ros.estimator.calibration.priors import first_values
from voldor_ros.estimator.factors.extrinsics import BaseMotion, corrected, observed_by
from voldor_ros.estimator.factors.floor import Floor
from voldor_ros.estimator.factors.ground_height import GroundHeight
from voldor_ros.estimator.factors.image_pose import Image
from voldor_ros.estimator.factors.imu_preintegration import ImuPreintegration
from voldor_ros.estimator.factors.point_to_plane import Surface, align
from voldor_ros.estimator.factors.priors import Baseline, Prior
from voldor_ros.estimator.factors.relative_pose import AbsolutePose, RelativePose, UncertainPose
from voldor_ros.estimator.factors.reprojection import Measurements, Reprojection
from voldor_ros.estimator.factors.standstill import Standstill
from voldor_ros.estimator.factors.wheel_odometry import WheelMeasurement, WheelOdometry
from voldor_ros.estimator.normal_equations import NormalEquations
from voldor_ros.estimator.state import Node, pose_key, velocity_key
from voldor_ros.geometry import bundle
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, scaled, se3_exp, se3_log, transform
from voldor_ros.sensors.imu.model import ImuModel
from voldor_ros.sensors.samples import Samples

CORRECTION = np.array([0.03, -0.02, 0.01, 0.04, -0.06, 0.05])
GIVEN_BASE = invert(corrected(invert(CAMERA_FROM_BASE), -CORRECTION))
NODES = (Node(1, 1.0, GIVEN_BASE), Node(2, 1.4, GIVEN_BASE))
SCALE = 2.5  # Metres per map unit.
OFFSET = 0.03
ROOT = np.random.default_rng(1).normal(size=(6, 6))
COVARIANCE = 1e-4 * (ROOT @ ROOT.T + np.eye(6))


def truth(path):
    values = {}
    for node in NODES:
        values |= first_values(node, scaled(path(node.stamp), 1 / SCALE))
        before, after = (path(node.stamp + shift) @ IMU.camera_from_imu for shift in (-1e-5, 1e-5))
        values[velocity_key(node.number)] = (after - before)[:3, 3] @ path(node.stamp)[:3, :3] / 2e-5 / SCALE
    rotated = (TRUE_BIAS.reshape(2, 3) @ IMU.camera_from_imu[:3, :3].T).ravel()
    shared = {state.LOG_SCALE: [np.log(SCALE)], state.GRAVITY_VECTOR: GRAVITY, state.BIAS: rotated}
    shared |= {state.TIME_OFFSET: [OFFSET], state.WHEEL_GAINS: [0.1, -0.2, 0.03], state.GROUND_GAIN: [0.05]}
    shared |= {state.BASE_EXTRINSICS: CORRECTION, state.WHEEL_TIME_OFFSET: [0.08]}
    return values | {key: np.array(value) for key, value in shared.items()}


def inertial(values, **options):
    samples = Samples()
    for time in np.arange(0.8, 1.6, 0.002):
        samples.add(time + OFFSET, imu_reading(swaying, time) + TRUE_BIAS)
    return ImuPreintegration(*NODES, ImuModel(samples, IMU, IMU.camera_from_imu), values, **options)


def step_in(values):
    return invert(values[pose_key(1)]) @ values[pose_key(2)]


def base_motion(values):
    return BaseMotion(*NODES, values, np.eye(6))


def wheels(values, **options):
    twist = se3_log(invert(CAMERA_FROM_BASE) @ scaled(step_in(values), SCALE) @ CAMERA_FROM_BASE)
    twist *= np.exp([0.1, 0.1, 0.1, 0, 0, -0.2])
    twist[5] += 0.03 * twist[0]
    change = np.array([0.2, 0, 0, 0, 0, -0.3])
    measured = WheelMeasurement(UncertainPose(se3_exp(twist), COVARIANCE), change, 0.08 * change)
    return WheelOdometry(base_motion(values), measured, values, **options)


FACTORS = {
    "IMU": (swaying, lambda values: inertial(values, observes_scale=True)),
    "gyroscope": (swaying, lambda values: inertial(values, observes_scale=False, is_gyroscope_alone=True)),
    "wheels": (swaying, wheels),
    "wheels beside other metres": (swaying, lambda values: wheels(values, gives_metres=False)),
    "floor": (driving, lambda values: Floor(base_motion(values), np.full(6, 1e-4), values)),
    "standstill": (lambda _: pose(1, 2, 3, 0.4), lambda _: Standstill(*NODES)),
    "ground": (
        swaying,
        lambda values: GroundHeight(1, 2, SCALE * np.exp(0.05) * np.linalg.norm(step_in(values)[:3, 3]), 0.03),
    ),
    "relative pose": (swaying, lambda values: RelativePose(1, 2, UncertainPose(step_in(values), COVARIANCE))),
    "absolute pose": (swaying, lambda values: AbsolutePose(2, UncertainPose(values[pose_key(2)], COVARIANCE))),
    "baseline": (swaying, lambda values: Baseline(1, 2, values, 0.01)),
    "prior": (swaying, lambda values: Prior.with_covariance(state.BIAS, values[state.BIAS], COVARIANCE)),
}


@pytest.mark.parametrize("name", FACTORS)
def test_the_residual_vanishes_at_the_truth_and_the_jacobian_holds_away_from_it(name):
    path, make = FACTORS[name]
    values = truth(path)
    factor = make(values)
    at_truth = factor.linearize(values)
    assert np.abs(at_truth.error).max() < 0.02
    size = at_truth.jacobian.shape[1]
    away = NormalEquations(
        [factor], NormalEquations([factor], values).after(np.random.default_rng(0).normal(0, 0.02, size))
    )
    assert np.abs(away.parts[factor].error).max() > 0.3
    numeric = numerically(lambda step: factor.linearize(away.after(step)).error, size)
    assert np.allclose(away.parts[factor].jacobian, numeric, atol=1e-4 * np.abs(numeric).max())


def test_the_imu_follows_a_change_of_its_bias_and_its_time_offset_without_integrating_again():
    values = truth(swaying)
    wrong = values | {state.TIME_OFFSET: np.array([OFFSET + 0.01]), state.BIAS: values[state.BIAS] + 0.02}
    factor = inertial(wrong, observes_scale=True)
    assert np.linalg.norm(factor.linearize(values).error) < 0.05 * np.linalg.norm(factor.linearize(wrong).error)


def test_the_imu_propagates_to_the_truth_and_may_leave_the_scale_alone():
    values = truth(swaying)
    factor = inertial(values, observes_scale=False)
    for key, value in factor.propagated(values).items():
        assert np.allclose(value, values[key], atol=1e-4)
    equations = NormalEquations([factor], values)
    assert not equations.parts[factor].jacobian[:, equations.columns([state.LOG_SCALE])].any()


@pytest.mark.parametrize(
    ("twist", "observed"),
    [((0, 0, 0, 0, 0, 0), []), ((0.5, 0, 0, 0, 0, 0.01), [4, 5]), ((0.2, 0, 0, 0, 0, 0.6), [0, 1, 3, 4, 5])],
    ids=["standing", "straight", "turning"],
)
def test_a_motion_moves_only_the_extrinsics_that_it_observes(twist, observed):
    values = truth(swaying)
    _, jacobian = BaseMotion(*NODES, values, observed_by(np.array(twist, float))).at(values, 0.0)
    assert np.flatnonzero(np.abs(jacobian[:, 12:18]).max(axis=0) > 1e-9).tolist() == observed


REAR_EXTRINSICS = state.CAMERA_EXTRINSICS.of_camera(1)


def rig_problem(nodes, count=40, noise=1e-3):
    """A rig with a camera that looks back. Its lenses see all round, so many points lie behind a camera's plane."""
    random = np.random.default_rng(0)
    extrinsics = np.array([np.eye(4), pose(0.1, 0.0, -0.4, yaw=np.pi)])
    poses = {node: pose(0.3 * node, 0.05 * node, 0.2 * node, 0.1 * node) for node in nodes}
    images = [Image(node, camera) for node in nodes for camera in (0, 1)]
    world_from_images = np.array([poses[node] @ extrinsics[camera] for node, camera, _ in images])
    hosts = np.arange(count) % len(images)
    rays = random.normal(size=(count, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    inverse_depth = random.uniform(0.1, 0.3, count)
    pairs = [(i, c) for i in range(count) for c in range(len(images)) if c != hosts[i]]
    measured, weights = [], []
    for i, c in pairs:
        landmark = transform(invert(world_from_images[c]) @ world_from_images[hosts[i]], rays[i] / inverse_depth[i])
        bearing = landmark / np.linalg.norm(landmark) + random.normal(0, noise, 3)
        measured.append(
            [*bearing / np.linalg.norm(bearing), 1 / np.linalg.norm(landmark) + random.normal(0, 2 * noise)]
        )
        weights.append([*1e3 * np.linalg.svd(bearing[None])[2][1:].ravel(), 500.0])
    observations = bundle.Bearings(
        *np.array(pairs).T.copy(), np.array(measured), np.array(weights), random.uniform(0.5, 1, len(pairs))
    )
    landmarks = bundle.Landmarks(hosts, rays, inverse_depth, np.full(count, 5.0))
    values = {pose_key(node): each for node, each in poses.items()} | {state.INVERSE_DEPTHS: inverse_depth}
    values |= {state.INTRINSICS: np.zeros(3), state.LOG_SCALE: np.zeros(1), REAR_EXTRINSICS: np.zeros(6)}
    return images, extrinsics, landmarks, observations, values


def reprojection(images, extrinsics, landmarks, observations):
    return Reprojection(images, extrinsics, lambda _: Measurements(landmarks, observations), free=np.zeros(3))


@pytest.mark.parametrize("has_offsets", [False, True], ids=["triggered", "at its own instants"])
def test_the_landmarks_gradient_holds_for_a_rig_that_sees_all_round(has_offsets):
    """By the poses, the rear camera's extrinsics and offsets, and the scale, which shortens its lever arm."""
    images, *problem, values = rig_problem([1, 2, 3])
    images = [image._replace(has_offset=has_offsets and image.camera > 0) for image in images]
    values |= {state.offset_key(node, 1): 0.02 * node * CORRECTION for node in (1, 2, 3)}
    values |= {REAR_EXTRINSICS: 0.05 * CORRECTION, state.LOG_SCALE: np.array([0.02])}
    factor = reprojection(images, *problem)
    equations = NormalEquations([factor], values)
    depth = values[state.INVERSE_DEPTHS]
    size = 18 + 6 + 1 + 18 * has_offsets

    def loss(step):
        moved = equations.after(np.append(step[:size], np.zeros(3))) | {state.INVERSE_DEPTHS: depth + step[size:]}
        return np.array([factor.linearize(moved).loss / 2])

    by_keys, by_depths = np.split(numerically(loss, size + len(depth), step=1e-7)[0], [size])
    part = equations.parts[factor]
    assert (problem[2].measured[:, 2] < 0).mean() > 0.3
    assert np.allclose(part.equations.depth_terms[:, 1], by_depths, rtol=1e-4, atol=1e-2)
    depth_step = part.back_substituted(np.zeros(size + 3), 0.0)[state.INVERSE_DEPTHS] - depth
    by_step = numerically(lambda step: part.back_substituted(step, 0.0)[state.INVERSE_DEPTHS], size + 3)[:, :size]
    assert np.allclose(part.reduced(0.0)[1][:size], by_keys + by_depths @ by_step, rtol=1e-4, atol=0.1)
    assert np.allclose(depth_step * part.equations.depth_terms[:, 0], -by_depths, rtol=1e-4, atol=1e-2)


BARE_WALL = Scene([Box((-30, -30, -30), (30, 0.4, 1.5))])


def surface_from(world_from_camera, noise, seed, scene=BARE_WALL):
    depth = scene.render(CAMERA, world_from_camera, 0.0).depth
    inverse_depth = (1 / depth + np.random.default_rng(seed).normal(0, noise, depth.shape)).astype(np.float32)
    return Surface(DepthMap(inverse_depth, np.full_like(inverse_depth, 0.005)), CAMERA, np.ones(depth.shape, bool))


@pytest.mark.parametrize("noise", [0.0, 0.005])
def test_a_bare_wall_and_a_floor_fix_five_directions_and_noise_fixes_no_sixth(noise):
    motion = pose(0.03, -0.005, 0.04, yaw=0.03, pitch=0.01)
    found = align(surface_from(np.eye(4), noise, 0), surface_from(motion, noise, 1), [np.eye(4)])
    error = se3_log(invert(found.mean) @ motion)
    assert np.abs(error[1:]).max() < 2e-3
    assert error[0] == pytest.approx(0.03, abs=0.01)
    sigmas = np.sqrt(np.linalg.eigvalsh(found.covariance))
    assert sigmas[4] < 0.01 < 0.1 < sigmas[5]
    assert error @ np.linalg.solve(found.covariance, error) < 6


def test_depth_images_of_different_things_are_not_aligned():
    assert align(surface_from(np.eye(4), 0, 0), surface_from(pose(yaw=1.3), 0, 1), [np.eye(4)]) is None


def test_the_far_end_of_a_corridor_does_not_fix_the_travel_along_it():
    corridor = Scene([Box((-0.9, -2.1, -30), (0.9, 0.3, 10))])
    motion = pose(z=0.03)
    found = align(surface_from(np.eye(4), 0, 0, corridor), surface_from(motion, 0, 1, corridor), [motion])
    assert found.mean[2, 3] == pytest.approx(0.03, abs=0.002)
    assert found.covariance[2, 2] > 1.0
