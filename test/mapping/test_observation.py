"""How far each beam is free, for made-up depth maps of a floor before a wall."""

import numpy as np
import pytest

from voldor_ros import Camera
from voldor_ros.config import GridSettings
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.floor import Floor
from voldor_ros.mapping.grid.observation import BEAMS, GradedDepth, beams_of, observe

CAMERA = Camera(320, 200, 170.0, 170.0, 159.5, 99.5)
HEIGHT = 0.3
WALL = 3.0
RAYS = CAMERA.rays(CAMERA.grid)
BEAM_OF_PIXEL = beams_of(np.dstack([RAYS[..., 2], -RAYS[..., 0]])) - BEAMS // 2
"""0 is straight ahead."""


def clear_ranges(wall=WALL, is_sure=True):
    """Of the 21 beams in the middle."""
    inverse_depth = np.maximum(RAYS[..., 1] / HEIGHT, 1 / wall).astype(np.float32)
    everywhere = np.ones(inverse_depth.shape, bool)
    depth = DepthMap(inverse_depth, 1e-4 * inverse_depth)
    graded = GradedDepth(CAMERA, depth, everywhere & is_sure, ~everywhere, everywhere)
    observation = observe(graded, Floor(np.array([0, -1, 0, HEIGHT]), True), np.eye(4), GridSettings())
    return observation.clear_ranges[BEAMS // 2 - 10 : BEAMS // 2 + 11]


def test_free_space_also_ends_on_the_beams_beside_an_obstacle():
    ranges = clear_ranges(wall=np.where(BEAM_OF_PIXEL == 0, 1.0, WALL))
    assert ranges[9:12] == pytest.approx(1.0, abs=0.06)
    assert np.delete(ranges, [9, 10, 11]) == pytest.approx(WALL, abs=0.06)


@pytest.mark.parametrize(("half_width", "ahead"), [(2, WALL), (8, 0.0)])
def test_unsure_depth_frees_space_only_in_a_narrow_gap_between_sure_depths(half_width, ahead):
    assert clear_ranges(is_sure=np.abs(BEAM_OF_PIXEL) > half_width)[10] == pytest.approx(ahead, abs=0.06)
