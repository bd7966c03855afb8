import numba
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from voldor_ros.runtime.vectors import bilinear_8x8, bilinear_pair, dot64


def test_the_dot_product_equals_the_plain_one():
    a, b = np.random.default_rng(0).normal(size=(2, 100)).astype(np.float32)
    assert numba.njit(lambda a, b: dot64(a, b))(a, b) == pytest.approx(a[:64] @ b[:64], abs=1e-4)


def test_a_pair_is_read_between_four():
    flow = np.random.default_rng(0).normal(size=(5, 7, 2)).astype(np.float32)
    read = numba.njit(lambda flat: bilinear_pair(flat, 2 * (3 * 7 + 5), 2 * (4 * 7 + 5), 0.25, 0.6))
    expected = [map_coordinates(flow[..., axis], [[3.6], [5.25]], order=1)[0] for axis in range(2)]
    assert read(flow.ravel()) == pytest.approx(expected, abs=1e-5)


def test_a_patch_is_read_up_to_the_images_last_pixel():
    image = np.random.default_rng(0).integers(0, 256, (11, 13), np.uint8)
    values = np.empty(64, np.float32)
    numba.njit(lambda flat, out: bilinear_8x8(flat, 2 * 13 + 4, 13, 0.25, 0.6, out))(image.ravel(), values)
    expected = map_coordinates(image.astype(float), np.mgrid[2.6:10, 4.25:12], order=1)
    assert np.allclose(values, expected.ravel(), atol=1e-3)
