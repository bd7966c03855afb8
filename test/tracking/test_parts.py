import numpy as np
import pytest

from test.support import CAMERA, STILL_HALL, angle, distance, pose
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.sampling import nearest
from voldor_ros.tracking import patches
from voldor_ros.tracking.corners import find_corners
from voldor_ros.tracking.depth_filter import DepthFilters
from voldor_ros.tracking.image_alignment import align_images
from voldor_ros.tracking.pyramid import build_pyramid

MOTION = pose(0.12, -0.03, 0.3, yaw=0.03, pitch=0.01)


@pytest.fixture(scope="module")
def views():
    """The second is darker and flatter."""
    old, new = STILL_HALL.render(CAMERA, pose()), STILL_HALL.render(CAMERA, MOTION)
    gray = old.image[..., 1].copy()
    corners = find_corners(gray, gray >= 0, 16)
    dimmed = (new.image[..., 1] * 0.6 + 20).astype(np.uint8)
    return build_pyramid(gray), build_pyramid(dimmed), corners, 1 / nearest(old.depth, corners).astype(float)


def test_image_alignment_finds_the_motion(views):
    old, new, corners, inverse_depth = views
    points = np.column_stack([CAMERA.rays(corners)[:, :2], inverse_depth])
    found = invert(align_images(old, new, (CAMERA.fx, CAMERA.fy, CAMERA.cx, CAMERA.cy), points, np.eye(4), 4, 0.0))
    assert distance(found, MOTION) < 0.015
    assert angle(found, MOTION) < 0.002


@pytest.mark.parametrize("doubt", [0.0, 0.5])
def test_patches_are_found_to_a_fraction_of_a_pixel(views, doubt):
    old, new, corners, inverse_depth = views
    hosts, guess = np.zeros(len(corners), np.int64), inverse_depth * (1 + doubt)
    wanted = patches.Patches(hosts, corners, guess, inverse_depth * doubt, np.zeros_like(corners))
    found = patches.match([old], new, CAMERA, invert(MOTION)[None], wanted)
    truth = CAMERA.project(transform(invert(MOTION), CAMERA.rays(corners) / inverse_depth[:, None]))
    good = found.status == patches.FOUND
    assert good.mean() > 0.6
    assert np.median(np.linalg.norm(found.pixel - truth, axis=1)[good]) < 0.2
    moved = CAMERA.project(transform(invert(MOTION), CAMERA.rays(corners) / (guess + 1e-6)[:, None]))
    assert np.allclose(found.epipolar[good], (moved - found.predicted)[good] / 1e-6, atol=0.01)


def test_an_edgelet_moves_only_along_its_gradient():
    def edge(position):
        return build_pyramid(np.tile(128 + 80 * np.tanh((np.arange(320) - position) / 2), (200, 1)).astype(np.uint8))

    wanted = patches.Patches(np.zeros(1, np.int64), np.array([[100.0, 90.0]]), *np.zeros((2, 1)), np.zeros((1, 2)))
    found = patches.match([edge(100)], edge(101.3), CAMERA, np.eye(4)[None], wanted)
    assert found.pixel[0] == pytest.approx([101.3, 90], abs=0.1)
    assert found.covariance[0, 0, 0] < 0.1 < 1000 < found.covariance[0, 1, 1]


def test_a_depth_filter_converges_through_outliers_and_gives_up_on_noise():
    random, filters = np.random.default_rng(0), DepthFilters.started(np.full(2, 0.4), np.full(2, 0.2))
    for step in range(40):
        measured = np.array([random.uniform(0, 2) if step % 5 == 4 else random.normal(0.5, 0.01), random.uniform(0, 2)])
        filters.update(np.arange(2), measured, np.full(2, 1e-4), 2.0)
    assert filters.mean[0] == pytest.approx(0.5, abs=0.006)
    assert filters.trusted().tolist() == [True, False]
