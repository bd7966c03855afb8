"""A camera whose rows are read one after the other, and one whose focal length is wrong."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from test.sensors.test_preintegration import numerically
from test.support import CAMERA, QUICK, STILL_HALL, ate, pose, stamp
from voldor_ros import Config, Odometry, Rig
from voldor_ros.estimator.calibration.intrinsics import SelfCalibration
from voldor_ros.estimator.landmarks.correction import Problem
from voldor_ros.geometry import bundle
from voldor_ros.geometry.distortion import raw_rays
from voldor_ros.geometry.intrinsics import Intrinsics, at_middle_row, row_fractions
from voldor_ros.geometry.lie import invert, se3_exp, transform

FRAMES = 60
RATE = 20.0
BANDS = 50


def looking_around(time):
    return pose(0.5 * np.sin(1.3 * time), 0.0, 1.2 * time, 0.25 * np.sin(4 * time), 0.08 * np.sin(5.3 * time))


@cache
def filmed(readout):
    """Images and depths. Each band of rows has its own pose."""
    frames = []
    for time in np.arange(FRAMES) / RATE:
        bands = zip(np.split(raw_rays(CAMERA), BANDS), (np.arange(BANDS) + 0.5) / BANDS - 0.5, strict=True)
        hits = [
            STILL_HALL.cast(looking_around(time + readout * row), rays.reshape(-1, 3), 0.0, 1 / CAMERA.focal)
            for rays, row in bands
        ]
        depth, brightness, _ = np.vstack(hits).T.reshape(3, CAMERA.height, CAMERA.width)
        frames.append((brightness.clip(0, 255).astype(np.uint8), depth.astype(np.float32)))
    return frames


def run(readout, rig=Rig(CAMERA), **settings):  # noqa: B008
    odometry = Odometry(rig, Config().update(QUICK | settings))
    frames = enumerate(filmed(readout))
    estimates = [odometry.process(image, index / RATE, depth=depth) for index, (image, depth) in frames]
    return odometry.calibration(), ate(estimates, [looking_around(index / RATE) for index in range(FRAMES)])


@pytest.mark.parametrize("readout", [0.03, 0.0])
def test_the_readout_is_found(readout):
    calibration, _ = run(readout)
    assert calibration.rig.readout == pytest.approx(readout, abs=0.004)
    assert calibration.parameters["camera.readout"].is_observed


def test_a_readout_that_is_given_is_held_and_lessens_the_error():
    calibration, error = run(0.03, **{"camera.readout": 0.03})
    _, from_a_file = run(0.03, Rig(CAMERA, readout=0.03), **{"tracker.self_calibrate": False})
    _, unmodelled = run(0.03, **{"tracker.self_calibrate": False})
    assert calibration.rig.readout == 0.03
    assert max(error, from_a_file) < 0.6 * unmodelled


def mono_calibration(gain):
    """What a monocular camera finds, if the focal length that it is given is so many times the true one."""
    odometry = Odometry(replace(CAMERA, fx=gain * CAMERA.fx, fy=gain * CAMERA.fy), Config().update(QUICK))
    for index, (image, _) in enumerate(filmed(0.0)):
        odometry.process(image, stamp(index) / 2e9)
    odometry.close()
    return odometry.calibration()


@pytest.mark.parametrize("gain", [0.93, 1.07])
def test_a_wrong_focal_length_is_found_and_named(gain, caplog):
    assert mono_calibration(gain).rig.camera.focal == pytest.approx(CAMERA.focal, rel=0.02)
    assert caplog.text.count("the focal length") == 1


def test_a_focal_length_within_what_real_images_bias_is_reported_and_left_as_it_is(caplog):
    calibration = mono_calibration(1.015)
    assert calibration.rig.camera.focal == pytest.approx(1.015 * CAMERA.focal, rel=1e-3)
    assert calibration.parameters["camera.focal_length"].value == pytest.approx(CAMERA.focal, rel=0.01)
    assert "the focal length" not in caplog.text


@pytest.mark.parametrize(
    ("sigma", "has_wheels", "is_refuted"), [(0.008, False, False), (0.002, False, True), (0.008, True, True)]
)
def test_a_vague_estimate_of_the_focal_length_refutes_a_calibration_only_beside_wheels(sigma, has_wheels, is_refuted):
    lens = SelfCalibration(CAMERA, Config())
    lens.has_wheels = has_wheels
    for _ in range(10):
        lens.follow(np.zeros(3), np.array([0.03, 0.0, 0.0]), np.full(3, sigma), 1 / RATE)
    assert lens.is_refuted == is_refuted


@pytest.mark.parametrize(
    ("readout", "frame_period", "is_used"), [(0.004, 1 / 30, False), (0.017, 1 / 5, False), (0.017, 1 / 30, True)]
)
def test_a_readout_is_reported_at_once_and_used_only_if_the_frame_rate_cannot_explain_it(
    readout, frame_period, is_used
):
    shutter, found = SelfCalibration(CAMERA, Config()), np.array([0.0, 0.0, readout])
    for _ in range(2):
        shutter.follow(found, found, np.full(3, 0.002), frame_period)
    assert shutter.estimate[2] == readout
    assert shutter.intrinsics.readout == readout * is_used


def test_the_readout_in_use_goes_no_further_than_the_measurements_alone_say():
    shutter = SelfCalibration(CAMERA, Config())
    for _ in range(2):
        shutter.follow(np.array([0.0, 0.0, 0.1]), np.array([0.0, 0.0, 0.03]), np.full(3, 0.002), 1 / RATE)
    assert shutter.intrinsics.readout == 0.03


def test_a_point_moves_with_the_camera_until_its_row_is_read():
    twist, point = np.array([0.5, -0.2, 1.0, 0.3, 1.1, -0.4]), np.array([0.4, -1.0, 3.0])
    rows = row_fractions(CAMERA, np.array([[10.0, 149.5]]))
    at_its_row = transform(invert(se3_exp(0.25 * 0.03 * twist)), point)
    lifted = at_middle_row(np.append(at_its_row, 1.0)[None], rows, 0.03 * twist[None])
    assert np.allclose(lifted[0, :3], point, atol=2e-4)
    assert np.abs(at_its_row - point).max() > 0.02


def equations_of(count, rates, noise=0.0):
    """As a function of the intrinsics, for three views of a global shutter. `noise` is in deviations."""
    random = np.random.default_rng(0)
    poses = invert(np.array([pose(0.3 * k, 0.05 * k, 0.2 * k, 0.1 * k) for k in range(3)]))
    rays = np.column_stack([random.uniform(-0.4, 0.4, (count, 2)), np.ones(count)])
    depths, hosts = random.uniform(0.1, 0.3, count), np.arange(count) % 3
    point, camera = np.array([(i, c) for i in range(count) for c in range(3) if c != hosts[i]]).T.copy()
    relative = poses[camera] @ invert(poses[hosts[point]])
    points = (relative @ np.column_stack([rays, depths])[point, :, None])[..., 0]
    weights = np.tile(np.diag([100.0, 100.0, 0.0]), (len(point), 1, 1))
    measured = points[:, (0, 1, 3)] / points[:, 2:3] + random.normal(0, noise / 100.0, (len(point), 3))
    seen = bundle.Observations(point, camera, measured, weights)
    twists = np.hstack([np.zeros((3, 3)), rates])
    priors = bundle.Landmarks(hosts, rays, depths, np.ones(count))
    problem = Problem(priors, seen, np.zeros(count, bool), depths, twists, np.ones(len(point)))
    calibration = SelfCalibration(CAMERA, Config())
    return lambda value: bundle.Equations(poses, depths, np.arange(3), *calibration.measurements(problem, value))


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_gradient_by_the_intrinsics_is_that_of_finite_differences(noise):
    equations = equations_of(60, np.random.default_rng(1).normal(0, 1.0, (3, 3)), noise)
    value = np.array(Intrinsics(0.01, 0.01, 0.005))
    numeric = numerically(lambda step: np.array([equations(value + step).loss / 2]), 3, step=1e-7)[0]
    assert np.allclose(equations(value).gradient[-3:], numeric, rtol=0.03 + 0.1 * noise)


def test_noise_does_not_pay_for_a_readout_that_shrinks_the_images_of_a_pitching_camera():
    equations = equations_of(6000, np.tile([1.0, 0.0, 0.0], (3, 1)), noise=1.0)(np.zeros(3))
    assert abs(equations.gradient[-1]) < 4 * np.sqrt(equations.hessian[-1, -1])
