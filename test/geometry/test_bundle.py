import numpy as np
from scipy.optimize import least_squares
from scipy.optimize._numdiff import approx_derivative

from test.support import distance, pose
from voldor_ros.geometry import bundle
from voldor_ros.geometry.lie import invert, se3_exp, transform
from voldor_ros.tracking.image_alignment import pixel_jacobian

FREE = np.array([False, True, True, True])


def measurement(camera_from_host, ray, inverse_depth):
    landmark = transform(camera_from_host, ray / inverse_depth)
    return np.array([landmark[0], landmark[1], 1.0]) / landmark[2]


def problem(has_depth=True, count=24):
    random = np.random.default_rng(0)
    poses = invert(np.array([pose(0.3 * k, 0.05 * k, 0.2 * k, 0.03 * k) for k in range(4)]))
    rays = np.column_stack([random.uniform(-0.5, 0.5, (count, 2)), np.ones(count)])
    depths, hosts = random.uniform(0.1, 0.3, count), np.arange(count) % 4
    landmark, camera = np.array([(i, c) for i in range(count) for c in range(4) if c != hosts[i]]).T.copy()
    measured = np.array(
        [
            measurement(poses[c] @ invert(poses[hosts[i]]), rays[i], depths[i])
            for i, c in zip(landmark, camera, strict=True)
        ]
    )
    measured += random.normal(0, 1e-3, measured.shape)
    measured[::17, 0] += 0.03
    weight = np.tile([[1e3, 0, 0], [200.0, 900, 0], [0, 0, 500.0 * has_depth]], (len(landmark), 1, 1))
    start = np.array([se3_exp(random.normal(0, 2e-3, 6) * free) @ each for each, free in zip(poses, FREE, strict=True)])
    landmarks = bundle.Landmarks(hosts, rays, depths * 1.02, np.full(count, 5.0))
    return start, landmarks, bundle.Observations(landmark, camera, measured, weight)


def bearing_error(camera_from_host, ray, inverse_depth, measured, weight):
    """In the plane that touches the unit sphere at the measured bearing."""
    bearing = np.append(measured[:2], 1.0)
    landmark = transform(camera_from_host, ray / inverse_depth)
    touching = np.append(landmark, 1.0) * (bearing @ bearing) / (bearing @ landmark)
    return weight @ (touching[[0, 1, 3]] - measured * (touching[2], touching[2], 1.0))


def test_the_observations_jacobian_matches_finite_differences():
    motion, ray, measured = pose(0.3, -0.1, 0.5, 0.2, -0.1), np.array([0.2, -0.3, 1.0]), np.array([0.1, 0.2, 0.3])
    weight, rows = np.array([[2.0, 0.3, 0], [0.5, 3.0, 0], [0, 0, 4.0]]), np.empty((4, 11))

    def residual(x):
        return bearing_error(se3_exp(x[:6].copy()) @ motion, ray, 0.4 + x[6], measured, weight)

    (bearing,), (bearing_weight,) = bundle.to_bearings(measured[None], weight[None], 0.0)
    assert bundle.linearize(motion, ray, 0.4, bearing, bearing_weight, rows)
    assert np.allclose(rows[:3, :7], approx_derivative(residual, np.zeros(7)), atol=1e-7)
    assert np.allclose(rows[:3, 7], residual(np.zeros(7)))


def test_near_its_bearing_an_error_counts_as_in_the_image():
    ray, weight = np.array([0.6, -0.5, 1.0]), np.array([[200.0, 30, 0], [50, 300, 0], [0, 0, 0]])
    measured, rows = np.array([0.601, -0.502, 0.0]), np.empty((4, 11))
    (bearing,), (bearing_weight,) = bundle.to_bearings(measured[None], weight[None], 0.0)
    assert bundle.linearize(np.eye(4), ray, 0.4, bearing, bearing_weight, rows)
    assert np.allclose(rows[:3, 7], weight @ (ray - measured), rtol=0.01)


def test_the_pixels_jacobian_matches_finite_differences():
    jacobian, ray = np.empty((2, 6)), np.array([0.2, -0.3, 1.0])
    pixel_jacobian(0.2, -0.3, 0.4, 300.0, 310.0, 0.0, jacobian)
    numeric = approx_derivative(lambda twist: measurement(se3_exp(twist), ray, 0.4)[:2] * (300, 310), np.zeros(6))
    assert np.allclose(jacobian, numeric, atol=1e-5)


def test_the_whole_gradient_with_hosts_and_a_held_length_matches_finite_differences():
    poses, landmarks, observations = problem()

    def equations(twists):
        moved = np.array(
            [poses[0], *(se3_exp(t.copy()) @ p for t, p in zip(twists.reshape(3, 6), poses[1:], strict=True))]
        )
        result = bundle.Equations(moved, landmarks.prior, np.arange(4) - 1, landmarks, bundle.Bearings.of(observations))
        result.hold_length(1, 2, 0.36)
        return result

    numeric = approx_derivative(lambda twists: equations(twists).loss / 2, np.zeros(18), abs_step=1e-8)
    assert np.allclose(equations(np.zeros(18)).gradient, numeric, rtol=1e-4, atol=1.0)


def test_adjustment_reaches_the_minimum_that_scipy_finds():
    poses, landmarks, observations = problem()

    def unpack(x):
        twists = x[:18].reshape(3, 6)
        return np.array([poses[0], *(se3_exp(t.copy()) @ p for t, p in zip(twists, poses[1:], strict=True))]), x[18:]

    def robust(residual):
        squared = (residual**2).sum() / 4 + 1e-30
        return residual * np.sqrt(np.log1p(squared) / squared)

    def residuals(x):
        moved, depths = unpack(x)
        relative = moved[:, None] @ invert(moved)[None]
        parts = [robust(np.array([each])) for each in (depths - landmarks.prior) * landmarks.prior_weight]
        for i, c, measured, weight in zip(*observations, strict=True):
            error = bearing_error(relative[c, landmarks.host[i]], landmarks.ray[i], depths[i], measured, weight)
            parts += [robust(error[:2]), robust(error[2:])]
        return np.concatenate(parts)

    ours = bundle.adjust(poses, FREE, landmarks.prior, landmarks, observations, 200, tolerance=1e-13)
    expected = unpack(least_squares(residuals, np.concatenate([np.zeros(18), landmarks.prior]), x_scale=1e-2).x)
    assert np.allclose(ours.poses, expected[0], atol=2e-5)
    assert np.allclose(ours.inverse_depth, expected[1], atol=2e-5)


def test_a_held_length_keeps_the_scale_against_the_priors():
    poses, landmarks, observations = problem(has_depth=False)
    landmarks, before = landmarks._replace(prior=landmarks.prior * 1.2), distance(*invert(poses[:2]))
    held, loose = (
        bundle.adjust(poses, FREE, landmarks.prior / 1.2, landmarks, observations, 60, h, 1e-9) for h in ((0, 1), None)
    )
    assert abs(distance(*invert(held.poses[:2])) / before - 1) < 1e-3
    assert abs(distance(*invert(loose.poses[:2])) / before - 1) > 0.1
