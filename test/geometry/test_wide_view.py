"""A fisheye's wide view, and the derivatives that the tracker and the adjustment take in it."""

import numpy as np
import pytest
from scipy.optimize._numdiff import approx_derivative

from test.support import CAMERA, FISHEYE, pose
from voldor_ros import Camera, Rig
from voldor_ros.estimator.landmarks.correction import Problem, corrected_measurements
from voldor_ros.geometry import bundle
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.distortion import fisheye_bearings, raw_pixels, with_intrinsics
from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import se3_exp, transform
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.geometry.wide_view import depth_of, lifted
from voldor_ros.sensors.depth.in_wide_view import PinholePixels
from voldor_ros.tracking.image_alignment import pixel_jacobian

RECTIFIER = Rectifier(Rig(FISHEYE), 10**6, 24_000, whole_lens=True)
VIEW = RECTIFIER.tracker_view
ANGLES = np.radians([0.0, 20, 60, 89, 90, 94, 104])
BEARINGS = np.column_stack([0.8 * np.sin(ANGLES), -0.6 * np.sin(ANGLES), np.cos(ANGLES)])
BEHIND = np.array([1.5, -0.9])  # A point of the image plane, 97 degrees from the axis.


def on_plane(point):
    return point[:2] / depth_of(point, VIEW.curvature)


def test_pixels_and_rays_are_inverses_past_180_degrees():
    assert np.allclose(fisheye_bearings(FISHEYE, raw_pixels(FISHEYE, BEARINGS)), BEARINGS, atol=1e-6)
    rays = VIEW.rays(VIEW.project(3 * BEARINGS))
    assert np.allclose(rays * depth_of(3 * BEARINGS, VIEW.curvature)[:, None], 3 * BEARINGS)


def test_the_view_holds_the_whole_image_at_about_its_own_size():
    pixels = VIEW.project(BEARINGS)
    x, y = np.rint(pixels).astype(int).T
    assert VIEW.contains(pixels).all()
    assert np.allclose(RECTIFIER.wide.map[y, x], raw_pixels(FISHEYE, BEARINGS), atol=0.75)
    assert VIEW.width < 1.15 * FISHEYE.width


def test_what_lies_beyond_the_fold_of_a_lens_polynomial_is_left_out():
    folding = Camera(320, 320, 120.0, 120.0, 159.5, 159.5, (-0.12, 0, 0, 0), "equidistant")  # At 95.5 degrees.
    lens = Rectifier(Rig(folding), 10**6, 24_000, whole_lens=True).wide
    rays = lens.view.rays(lens.view.grid)[lens.covered()]
    assert np.degrees(np.arccos(rays[:, 2] / np.linalg.norm(rays, axis=1))).max() == pytest.approx(95.5, abs=0.5)


@pytest.mark.parametrize("camera", [CAMERA, Camera(320, 200, 230, 230, 159.5, 99.5, (0, 0, 0, 0), "equidistant")])
def test_a_narrow_lens_is_tracked_in_its_pinhole_view(camera):
    rectifier = Rectifier(Rig(camera), 10**6, 24_000, whole_lens=True)
    assert rectifier.tracker_view is rectifier.view


def test_the_pixels_jacobian_matches_finite_differences():
    jacobian, point = np.empty((2, 6)), lifted(BEHIND, VIEW.curvature) / 0.4
    pixel_jacobian(*BEHIND, 0.4, 300.0, 310.0, VIEW.curvature, jacobian)
    numeric = approx_derivative(lambda twist: on_plane(transform(se3_exp(twist), point)) * (300, 310), np.zeros(6))
    assert np.allclose(jacobian, numeric, atol=1e-4)


def test_near_its_bearing_an_error_counts_as_in_the_image():
    weight, rows = np.array([[200.0, 30, 0], [50, 300, 0], [0, 0, 0]]), np.empty((4, 11))
    error = np.array([0.001, -0.002, 0.0])
    (bearing,), (whitening,) = bundle.to_bearings(np.append(BEHIND, 0)[None] - error, weight[None], VIEW.curvature)
    assert bundle.linearize(np.eye(4), lifted(BEHIND, VIEW.curvature), 0.4, bearing, whitening, rows)
    assert np.allclose(rows[:3, 7], weight @ error, rtol=0.01)


def test_one_step_of_the_adjustment_finds_the_errors_of_the_lens():
    true, random = Intrinsics(focal=0.004, radial=-0.001), np.random.default_rng(0)
    poses = np.array([pose(), pose(0.2, 0.1, 0.3, yaw=0.5, pitch=0.1)])
    rays = lifted(random.uniform(-1.2, 1.2, (200, 2)), VIEW.curvature)
    seen = np.array([on_plane(transform(poses[1], 3 * ray)) for ray in rays])
    rays, seen = (true.distorted(each[np.hypot(*seen.T) < 1.8]) for each in (rays, seen))
    ones, numbers = np.ones(len(rays)), np.arange(len(rays))
    landmarks = bundle.Landmarks(0 * numbers, lifted(rays, VIEW.curvature), ones / 3, 1e6 * ones)
    weight = np.tile(np.diag([10.0, 10.0, 0.0]), (len(rays), 1, 1))
    observations = bundle.Observations(numbers, 0 * numbers + 1, np.column_stack([seen, 0 * ones]), weight)
    problem = Problem(landmarks, observations, ones < 0, ones / 3, np.zeros((2, 6)), ones)
    measured = corrected_measurements(problem, VIEW, Intrinsics(), 0.0, 0.0)
    hessian, gradient = bundle.Equations(poses, ones / 3, np.array([-1, -1]), *measured).reduced(0.0)
    assert np.allclose(-np.linalg.solve(hessian[:2, :2], gradient[:2]), true[:2], rtol=0.05)


def test_a_refined_calibration_has_the_views_errors_out_to_the_rim():
    errors = Intrinsics(focal=0.01, radial=-0.002)
    rays = VIEW.rays(VIEW.project(BEARINGS[:5]))
    true_rays = lifted(errors.straightened(rays), VIEW.curvature)
    refined = with_intrinsics(FISHEYE, errors, VIEW)
    assert np.allclose(raw_pixels(refined, true_rays), raw_pixels(FISHEYE, rays), atol=0.05)


def test_a_planes_depth_and_slopes_are_carried_over_from_the_pinhole_view():
    plane, pinhole = np.array([0.1, 0.3, 0.4]), RECTIFIER.view
    pixels = VIEW.project(BEARINGS[[1, 2, 5]])
    seen = PinholePixels(VIEW, pinhole, pixels)
    inverse_depth = pinhole.rays(seen.pixels) @ plane
    depth = seen.depth(DepthMap(inverse_depth, 0.1 * inverse_depth))
    slopes = seen.slopes(plane[:2] / pinhole.focal / inverse_depth[:, None])
    true = VIEW.rays(pixels[:2]) @ plane
    assert depth.known().tolist() == [True, True, False]
    assert np.allclose(depth.rows(seen.is_inside), [true, 0.1 * true])
    assert np.allclose(slopes[:2], VIEW.rays(pixels[:2, None] + np.eye(2)) @ plane / true[:, None] - 1)
