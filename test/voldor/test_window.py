import itertools

import numba
import numpy as np
import pytest
from scipy.stats import fisk

from test.support import CAMERA, STILL_HALL, angle, distance, drive, pose
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.voldor import rigidness
from voldor_ros.voldor.pose_mode import find_pose
from voldor_ros.voldor.residual import FITTED, ResidualModel, table_index
from voldor_ros.voldor.solver import Prior, Solver

MODEL = ResidualModel(0.01, 0.09, -0.0022, 1.0)
SMALL = CAMERA.resized(160, 100)


def test_the_density_is_scipys_fisk():
    error, length = np.geomspace(1e-3, 100, 20), np.linspace(2, 100, 20)
    expected = fisk.logpdf(error, 1 - 0.0022 * length, scale=0.01 * np.exp(0.09 * length))
    assert np.allclose(MODEL.log_density(error, length), expected)


@pytest.mark.parametrize(("error", "length"), [(0.1, 5), (1.5, 10), (3, 10), (2, 40), (12, 40)])
def test_the_table_is_close_to_the_formula(error, length):
    inlier, outlier = fisk.pdf(
        [error**2, (0.15 * length) ** 2], 1 - 0.0022 * length, scale=0.01 * np.exp(0.09 * length)
    )
    found = MODEL.tables().rigidness[table_index(np.float32(error**2), np.float32(length**2))]
    assert found == pytest.approx(inlier / (inlier + outlier), abs=0.08)


def test_a_still_pixel_is_rigid():
    assert FITTED["raft"].tables().rigidness[table_index(np.float32(1e-3), np.float32(0))] > 0.8


def test_the_fit_recovers_known_constants():
    length = np.random.default_rng(0).uniform(2, 60, 60_000)
    error = fisk.rvs(1.1 - 0.005 * length, scale=0.05 * np.exp(0.06 * length), random_state=1)
    found = ResidualModel.fit(error, length)
    assert [found.a1, found.a2, found.b1, found.b2] == pytest.approx([0.05, 0.06, -0.005, 1.1], rel=0.08)


@pytest.mark.parametrize("shape", [(1, 1, 8), (1, 8, 1)])
def test_the_markov_chain_equals_brute_force(shape):
    raw = np.random.default_rng(0).uniform(0.05, 0.95, 8).astype(np.float32)
    states = np.array(list(itertools.product((0, 1), repeat=8)))
    joint = np.where(states, raw, 1 - raw).prod(axis=1) * np.where(np.diff(states), 0.1, 0.9).prod(axis=1)
    assert np.allclose(rigidness.smooth(raw.reshape(shape)).ravel(), joint @ states / joint.sum(), atol=1e-5)


def test_the_pose_needs_no_guess_and_ignores_a_third_of_outliers():
    random, truth = np.random.default_rng(0), pose(0.5, 0.1, -1.0, yaw=0.4)
    points = random.uniform((-3, -2, 4), (3, 2, 12), (900, 3))
    seen = transform(truth, points)
    seen[:300, 0] += 1.5
    found = find_pose(points, seen / seen[:, 2:], np.ones(900), 0.02, random)
    assert distance(found, truth) < 0.02
    assert angle(found, truth) < 0.003


def exact_window():
    poses = drive(13)[::-3]
    depths = [STILL_HALL.render(SMALL, each).depth for each in poses]
    flows = [
        SMALL.project(transform(invert(old) @ new, SMALL.rays(SMALL.grid) * depth[..., None])) - SMALL.grid
        for new, old, depth in zip(poses, poses[1:], depths, strict=False)
    ]
    return np.array(flows, np.float32), invert(poses[1:]) @ poses[0], 1 / depths[0]


def solve(flows, poses, priors=(), rounds=4):
    flat = np.full(flows.shape[1:3], 0.1, np.float32)
    return Solver(SMALL, FITTED["dis"], rounds).solve(flows, poses, [flat], list(priors), 0.1, flat > 0)


def test_the_window_finds_depth_from_nothing_and_marks_what_moves():
    flows, poses, truth = exact_window()
    flows[0, 60:90, 10:50] += (2, -6)
    solved = solve(flows, poses)
    assert np.median(np.abs(solved.depth.inverse_depth / truth - 1)) < 0.01
    assert solved.rigidness[0, 63:87, 13:47].mean() < 0.1
    assert solved.rigidness[0, :55].mean() > 0.9


def test_a_wrong_prior_is_rejected():
    flows, poses, truth = exact_window()
    wrong = truth.copy()
    wrong[70:, :60] *= 2
    solved = solve(flows, poses, [Prior(DepthMap(wrong, 0.01 * wrong), 1.5)], rounds=6)
    assert np.median(np.abs(solved.depth.inverse_depth / truth - 1)[72:, :58]) < 0.02
    assert solved.agreement[0, 72:, :58].mean() < 0.2 < 0.9 < solved.agreement[0, :65].mean()


def test_threads_do_not_change_the_result():
    flows, poses, _ = exact_window()
    results = []
    for count in (numba.config.NUMBA_NUM_THREADS, 1):
        numba.set_num_threads(count)
        results.append(solve(flows, poses).depth.inverse_depth)
    assert np.array_equal(*results)
