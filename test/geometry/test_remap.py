import numpy as np
import scipy.ndimage

from voldor_ros.geometry.remap import Remap


def test_it_is_bilinear_and_replicates_the_edge():
    random = np.random.default_rng(0)
    image = random.integers(0, 256, (30, 82), np.uint8)[:, ::2]
    positions = random.uniform(-5, 46, (50, 37, 2)).astype(np.float32)
    positions[0, :3] = (0, 0), (40, 29), (1e9, -1e9)
    clamped = np.clip(positions, 0, (40, 29))
    exact = scipy.ndimage.map_coordinates(image.astype(float), [clamped[..., 1], clamped[..., 0]], order=1)
    errors = Remap(positions, (41, 30))(image) - exact
    assert np.abs(errors).max() < 1.5
    assert abs(errors.mean()) < 0.05


def test_a_position_that_is_no_number_reads_within_the_image():
    assert Remap(np.full((1, 1, 2), np.nan, np.float32), (4, 4))(np.full((4, 4), 7, np.uint8)) == 7
