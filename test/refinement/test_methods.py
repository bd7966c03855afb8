"""The refinement's parts, against exact answers."""

import cv2
import numpy as np
import pytest

from test.support import CAMERA, pose
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.rectify import Visible
from voldor_ros.refinement.evidence import Evidence, OlderImage
from voldor_ros.refinement.fusion import with_earlier, with_sensor
from voldor_ros.refinement.propagation import carried
from voldor_ros.refinement.refine import published, refine
from voldor_ros.refinement.reprojection import visibility_from
from voldor_ros.refinement.semi_global import Penalties, choose
from voldor_ros.refinement.upsampling import enlarged

ROOM = Box((-3, -1.5, -2), (3, 1.0, 5))
SCENE = Scene([ROOM, Box((-0.4, 0.0, 2.0), (0.4, 1.0, 2.4), (0.6, 0.6, 0.6))], period=10.0)
OLDER = [pose(x=-0.1 * k, z=-0.05 * k) for k in (1, 2, 3)]
SHAPE = CAMERA.height, CAMERA.width


def depth_map(depth, error=0.02):
    inverse_depth = 1 / np.asarray(depth, np.float32)
    return DepthMap(inverse_depth, np.where(np.isnan(inverse_depth), np.inf, error * inverse_depth))


def gray_of(camera_pose, scene=SCENE):
    return scene.render(CAMERA, camera_pose).image[..., 1].copy()


def evidence(older=OLDER, picture=gray_of):
    """With a start that is off by a tenth, in patches."""
    error = cv2.resize(np.random.default_rng(0).normal(0, 0.1, (10, 16)), CAMERA.size, interpolation=cv2.INTER_CUBIC)
    everywhere = np.ones(SHAPE, bool)
    return Evidence(
        camera=CAMERA,
        gray=picture(pose()),
        older=[OlderImage(picture(each), invert(each)) for each in older],
        start=depth_map(SCENE.render(CAMERA, pose()).depth * np.exp(error), error=0.1),
        is_reliable=everywhere,
        rigidness=np.ones(SHAPE, np.float32),
        flow=np.zeros((*SHAPE, 2), np.float32),
        sensed=None,
        visible=Visible(patches=everywhere, working=everywhere, fixed=~everywhere),
    )


def refined_errors(given):
    depth, sigma = published(refine(given, None).depth)
    truth = SCENE.render(CAMERA, pose()).depth
    return np.abs(depth / truth - 1), sigma / truth


@pytest.mark.parametrize("gain", [1.0, 0.6])
def test_the_images_mend_a_rough_start_whatever_their_exposure(gain):
    given = evidence()
    older = [each._replace(gray=cv2.convertScaleAbs(each.gray, alpha=gain)) for each in given.older]
    errors, sigma = refined_errors(given._replace(older=older))
    assert np.isfinite(errors).mean() > 0.8
    assert np.nanmedian(errors) < 0.015
    assert np.mean(errors > 3 * sigma) < 0.03


def with_bare_part(is_bare):
    """The evidence, and the part's pixels. `is_bare` takes the world's x, y and z."""

    def pixels(camera_pose):
        points = CAMERA.rays(CAMERA.grid) * SCENE.render(CAMERA, camera_pose).depth[..., None] + camera_pose[:3, 3]
        return is_bare(*points.transpose(2, 0, 1))

    def painted(camera_pose):
        noise = np.random.default_rng(camera_pose.view(np.uint64).ravel()).normal(0, 1, SHAPE)
        return np.where(pixels(camera_pose), 128 + noise, gray_of(camera_pose)).round().astype(np.uint8)

    given, part = evidence(picture=painted), pixels(pose())
    wrong_start = depth_map(np.where(part, 3.0, 1 / given.start.inverse_depth), error=0.1)
    return given._replace(start=wrong_start, is_reliable=~part), part


def test_a_bare_patch_of_a_wall_gets_the_plane_of_its_borders():
    given, patch = with_bare_part(lambda x, y, z: (z > 4.99) & (np.abs(x + 1.9) < 0.6) & (np.abs(y + 0.4) < 0.5))
    errors = refined_errors(given)[0][patch]
    assert len(errors) > 1500
    assert np.mean(errors < 0.05) > 0.8


def test_a_bare_wall_without_borders_is_unknown_and_gray():
    given, wall = with_bare_part(lambda x, y, z: y < -0.1)
    refined = refine(given, None)
    assert np.isfinite(published(refined.depth).depth[wall]).mean() < 0.03
    assert np.mean(refined.rigidness[wall] == 0.5) > 0.95


def test_without_parallax_nothing_is_known():
    assert np.isnan(refined_errors(evidence([pose(yaw=0.03), pose(yaw=0.06)]))[0]).all()


def test_a_failed_flow_is_not_taken_for_motion():
    rigidness = np.ones(SHAPE, np.float32)
    rigidness[20:90, 40:200] = 0
    assert refine(evidence()._replace(rigidness=rigidness), None).rigidness.min() >= 0.5


def test_smoothing_follows_the_edge_of_the_image_and_finds_fractions():
    gray = np.full((30, 40), 50, np.uint8)
    gray[:, 25:] = 150
    truth = np.where(gray > 100, 9.0, 3.3)
    costs = np.minimum(0.1 * (np.arange(12)[:, None, None] - truth) ** 2, 0.5).astype(np.float32)
    costs[:, :, 12:33] = 0.25
    label = choose(costs, gray, Penalties(step=0.25, jump=0.3, plain_jump=3.0)).label
    assert np.abs(label - truth).max() < 0.5
    assert label[:, :10].min() > 3.05


def test_what_lies_behind_a_near_thing_is_not_seen():
    old = pose(x=-0.4)
    depth = SCENE.render(CAMERA, pose()).depth
    from_old = (CAMERA.rays(CAMERA.grid) * depth[..., None] - old[:3, 3]).reshape(-1, 3)
    is_hidden = SCENE.cast(old, from_old, 0.0)[:, 0].reshape(SHAPE) < 0.8
    is_in_view = CAMERA.contains(CAMERA.project(from_old)).reshape(SHAPE)
    is_seen = visibility_from(CAMERA.projection(invert(old)), 1 / depth).is_seen
    assert is_hidden.sum() > 1000
    assert is_seen[is_hidden].mean() < 0.05
    assert is_seen[is_in_view & ~is_hidden].mean() > 0.97


def test_carried_depth_is_right_and_survives_a_change_of_exposure():
    new = pose(x=0.15, z=0.3, yaw=0.05)
    old = depth_map(SCENE.render(CAMERA, pose()).depth)
    depth = carried(CAMERA, old, OlderImage(gray_of(pose()), new), cv2.convertScaleAbs(gray_of(new), alpha=0.7))
    errors = np.abs(depth.inverse_depth * SCENE.render(CAMERA, new).depth - 1)
    assert np.isfinite(errors).mean() > 0.8
    assert np.nanquantile(errors, 0.98) < 0.02


def test_merging_takes_a_mean_only_of_depths_that_agree():
    own = depth_map([2.0, 2.0, np.nan, 2.0, np.nan], error=0.02)
    other = depth_map([2.1, 1.0, 3.0, np.nan, np.nan], error=0.1)
    merged = 1 / with_earlier(own, other).inverse_depth
    assert 2.0 < merged[0] < 2.01
    assert merged[1:] == pytest.approx([2.0, 3.0, 2.0, np.nan], nan_ok=True)
    sensed = depth_map(np.full((8, 8), 1.0), error=0.1)
    assert np.allclose(with_sensor(depth_map(np.full((8, 8), 2.0), error=0.001), sensed).inverse_depth, 1)


def test_an_enlarged_step_lies_on_the_images_edge_with_nothing_in_between():
    rows, columns = np.mgrid[:120, :160]
    is_near = (rows - 60) ** 2 + (columns - 80) ** 2 < 35**2
    truth = np.where(is_near, 1.0, 3.0)
    large = enlarged(depth_map(truth[2::4, 2::4]), np.where(is_near, 60, 180).astype(np.uint8))
    assert np.unique((1 / large.inverse_depth).round(3)).tolist() == [1.0, 3.0]
    assert np.count_nonzero(np.abs(large.inverse_depth * truth - 1) > 0.01) < 20
