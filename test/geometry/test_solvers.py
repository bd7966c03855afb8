import numpy as np
import poselib
import pytest
from scipy.linalg import expm

from test.support import pose
from voldor_ros.geometry import direction_search, two_view
from voldor_ros.geometry.lie import adjoint, invert, se3_exp, se3_log, transform
from voldor_ros.geometry.p3p import solve_p3p


@pytest.mark.parametrize("size", [0.0, 1e-7, 1e-3, 0.9])
def test_exp_is_the_matrix_exponential_and_log_inverts_it(size):
    twist = np.random.default_rng(0).normal(size=6) * [1, 1, 1, size, size, size]
    x, y, z = twist[3:]
    generator = np.array([[0, -z, y, twist[0]], [z, 0, -x, twist[1]], [-y, x, 0, twist[2]], [0, 0, 0, 0]])
    assert np.allclose(se3_exp(twist), expm(generator), atol=1e-10)
    assert np.allclose(se3_log(expm(generator)), twist, atol=1e-9)


def test_adjoint_carries_a_twist():
    motion, twist = pose(1, 2, 3, 0.4, 0.2), np.arange(6) / 10
    assert np.allclose(se3_exp(adjoint(motion) @ twist), motion @ se3_exp(twist) @ invert(motion))


def test_p3p_gives_one_of_poselibs_roots():
    random, agreed = np.random.default_rng(0), 0
    for _ in range(200):
        truth, seen = se3_exp(random.normal(0, 0.4, 6)), random.uniform((-2, -2, 2), (2, 2, 8), (4, 3))
        points, rays, found = transform(invert(truth), seen), seen / seen[:, 2:], np.eye(4)
        rays[:3, :2] += random.normal(0, 1e-4, (3, 2))
        roots = poselib.p3p(rays[:3] / np.linalg.norm(rays[:3], axis=1, keepdims=True), points[:3])
        best = min(roots, key=lambda root: np.abs(root.Rt - truth[:3]).max())
        agreed += solve_p3p(points, rays, np.arange(4), found) and np.allclose(found[:3], best.Rt, atol=1e-4)
    assert agreed >= 196


def test_one_plane_allows_two_motions_and_both_are_found():
    ground = np.random.default_rng(0).uniform((-3, 1.5, 4), (3, 1.5, 9), (200, 3))
    motion = pose(z=-1.0)
    first, second = (each / each[:, 2:] for each in (ground, transform(motion, ground)))
    one, other = direction_search.search(first, second, 1e-3)[:2]
    assert max(one.loss, other.loss) < 0.05 * len(ground)
    distances = sorted(np.linalg.norm(each.second_from_first - motion) for each in (one, other))
    assert distances[0] < 0.01 < 0.5 < distances[1]


def test_depth_reversal_is_refuted():
    points = np.random.default_rng(0).uniform((-1, -1, 2), (1, 1, 4), (200, 3))
    first, second = (each / each[:, 2:] for each in (points, points + np.array([0.1, 0, 0])))
    true_loss = direction_search.loss_of(pose(x=1), first, second, 5e-4)
    assert direction_search.loss_of(pose(x=-1, yaw=0.07), first, second, 5e-4) > true_loss + len(points)


def test_two_views_give_the_direction_and_the_depths():
    points = np.random.default_rng(0).uniform((-3, -2, 4), (3, 2, 12), (100, 3))
    motion = pose(0.6, 0.0, 0.8, yaw=0.1)
    first, second = (each / each[:, 2:] for each in (points, transform(motion, points)))
    assert np.allclose(direction_search.search(first, second, 1e-3)[0].second_from_first, motion, atol=1e-3)
    assert np.allclose(two_view.triangulate(motion, first, second), 1 / points[:, 2])
