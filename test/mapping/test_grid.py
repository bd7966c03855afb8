"""The occupancy grid, from rendered drives and from made-up submaps."""

import numpy as np
import pytest

from test.mapping.room import (
    BASE_FROM_CAMERA,
    CUPBOARD,
    FREE,
    OCCUPIED,
    UNKNOWN,
    box,
    cells_in,
    drive_through,
    film_room,
    room,
    straight,
)
from test.support import QUICK, need, pose
from voldor_ros import Config, Odometry, VoldorError
from voldor_ros.demo.scene import Scene
from voldor_ros.geometry.base_plane import planar_pose
from voldor_ros.geometry.lie import rigid, transform
from voldor_ros.geometry.similarity import similarity
from voldor_ros.mapping.grid.anchored_submaps import AnchoredSubmaps
from voldor_ros.mapping.grid.occupancy_grid import composed
from voldor_ros.mapping.grid.submap import Submap, Submaps

LOW_BOX = box((1.62, -0.9, 0), (1.92, -0.5, 0.15))


def grid_of(sensor_frames, **settings):
    need("gtsam")
    return drive_through(sensor_frames, {"grid.enabled": True} | settings)[0].grid()


def check_the_room(grid):
    assert (cells_in(grid, (0.8, -0.3), (2.8, 0.5)) == FREE).mean() > 0.95
    assert (cells_in(grid, (2.1, 0.9), (2.7, 1.15)) == OCCUPIED).any(axis=0).mean() > 0.8
    assert (cells_in(grid, (1.5, -0.85), (1.9, -0.55)) == OCCUPIED).any(axis=1).mean() > 0.8
    assert FREE not in cells_in(grid, (2.2, 1.2), (2.7, 1.9))
    assert set(cells_in(grid, (-1.4, -1.4), (-0.2, 1.9)).ravel()) == {UNKNOWN}


@pytest.mark.parametrize("mode", ["rgbd", "stereo", "mono"])
def test_things_are_occupied_the_floor_is_free_and_the_rest_is_unknown(mode):
    sensor_frames = film_room(straight(0, 2), room(LOW_BOX), mode)
    grid = grid_of(sensor_frames, camera_height=0.3 * (mode == "mono"))
    if mode == "mono":  # Its path before the ground is found has another scale, so only the lane is judged.
        assert (cells_in(grid, (1.5, -0.2), (2.5, 0.2)) == FREE).mean() > 0.8
        assert (cells_in(grid, (1.5, 0.8), (3.2, 1.8)) == OCCUPIED).sum() > 5
    else:
        check_the_room(grid)


@pytest.mark.parametrize("error", ["the base is 15 cm above the floor", "the camera is tilted by 3 degrees"])
def test_the_floor_is_found_where_tf_misplaces_it(error):
    told = BASE_FROM_CAMERA @ (pose(y=0.15) if "base" in error else pose(pitch=0.05))
    check_the_room(grid_of(film_room(straight(0, 2), room(LOW_BOX), told=told)))


def test_a_hand_held_camera_finds_the_floor_and_its_grid_is_level():
    held = rigid(np.eye(3), (0, 0, 0.9)) @ BASE_FROM_CAMERA @ pose(pitch=-0.5)
    table = box((1.0, -1.2, 0.7), (2.0, -0.2, 0.74))
    sensor_frames = film_room(straight(0, 1.5), room(table), base_from_camera=held)
    grid = grid_of([each._replace(camera_from_base=None) for each in sensor_frames], planar=False)
    floor_from_map = held @ np.linalg.inv(rigid(BASE_FROM_CAMERA[:3, :3]))
    grid = grid._replace(origin=floor_from_map @ grid.origin)
    assert grid.origin[2] == pytest.approx((0, 0, 1, 0), abs=0.03)
    assert (cells_in(grid, (1.2, 0.0), (3.0, 0.7)) == FREE).mean() > 0.95
    assert (cells_in(grid, (1.2, -0.9), (1.9, -0.3)) == OCCUPIED).mean() > 0.9


def test_someone_who_walks_by_or_stands_and_leaves_leaves_no_trace():
    standing = film_room(straight(0, 0) * 20, room(box((1.2, -0.7, 0), (1.45, -0.3, 1.7))))
    assert OCCUPIED in cells_in(grid_of(standing), (1.1, -0.7), (1.3, -0.3))
    walker = box((2.5, -1.4, 0), (2.75, -1.15, 1.7), velocity=(0, 0.8, 0))
    grid = grid_of(standing + film_room(straight(0, 0) * 28, room(walker)) + film_room(straight(0, 0) * 6))
    assert set(cells_in(grid, (1.1, -0.7), (1.5, -0.3)).ravel()) == {FREE}
    assert OCCUPIED not in cells_in(grid, (1.0, -0.9), (4.2, 0.9))


def test_the_floor_under_a_table_does_not_erase_it_once_its_top_is_out_of_view():
    table = box((2.02, -0.5, 0.8), (2.42, 0.5, 0.84))
    grid = grid_of(film_room(straight(0, 1.3) + straight(1.3, 1.3) * 30, room(table)))
    assert (cells_in(grid, (1.95, -0.4), (2.15, 0.4)) == OCCUPIED).any(axis=1).all()


def test_stairs_that_lead_down_are_not_free():
    hall, landing = box((-1.5, -1.52, -0.6), (4.52, 2.02, 2.5)), box((-1.5, -1.52, -0.6), (2.0, 2.02, 0))
    grid = grid_of(film_room(straight(0, 0.8), Scene([hall, landing, CUPBOARD], period=5.0)))
    assert (cells_in(grid, (1.0, -0.3), (1.8, 0.3)) == FREE).all()
    assert FREE not in cells_in(grid, (2.1, -0.5), (4.0, 0.5))


def test_without_metres_there_is_no_grid():
    assert grid_of(film_room(straight(0, 1), mode="mono")) is None


def test_heights_that_leave_no_room_are_refused():
    with pytest.raises(VoldorError, match=r"grid\.min_height"):
        Odometry(film_room(straight(0, 0))[0].rig, Config().update(QUICK | {"grid.min_height": 1.6}))


def wall_at(x):
    """A submap of 2 by 2 m, with a wall along its first column."""
    log_odds = np.full((40, 40), -20, np.int8)
    log_odds[:, 0] = 30
    return Submap(planar_pose(x, 0, 0), log_odds, np.full((40, 40), 10, np.uint8))


def test_a_submap_moves_with_its_keyframe_or_with_the_nearest_one_that_is_left():
    submaps = AnchoredSubmaps([wall_at(-5)], 0.05)
    for number in (0, 10, 20):
        submaps.follow({number: planar_pose(number, 0, 0)}, ())
        submaps.add(wall_at(number))
    correction = planar_pose(0.3, 0.1, 0.02)
    submaps.follow({0: np.eye(4), 20: correction @ similarity(planar_pose(20, 0, 0), 1.1)}, ())
    poses = [each.pose for each in submaps.located()]
    assert np.allclose(poses[:2], [planar_pose(-5, 0, 0), np.eye(4)])
    assert np.allclose(poses[3], correction @ planar_pose(20, 0, 0))
    assert np.allclose(poses[2], correction @ planar_pose(10, 0, 0))
    submaps.follow({}, strays={20})
    assert len(submaps.located()) == 2


def test_the_same_ground_again_and_again_takes_no_more_memory_and_keeps_its_walls():
    submaps = AnchoredSubmaps([], 0.05)
    for number in range(100):
        submaps.follow({number: np.eye(4)}, ())
        submaps.add(wall_at(5.0 * (number % 2)))
    assert len(submaps.located()) <= 10
    grid = composed(Submaps(submaps.located(), 0.05), np.eye(4))
    rows, columns = np.nonzero(grid.cells == OCCUPIED)
    walls = transform(grid.origin, np.column_stack([columns, rows, 0 * rows]) * 0.05)[:, 0]
    assert (len(walls), set(walls.round(2))) == (80, {0.0, 5.0})


def test_a_grid_that_would_fill_the_memory_is_refused():
    far = wall_at(0).moved(planar_pose(3000, 3000, 0))
    with pytest.raises(VoldorError, match=r"grid\.resolution"):
        composed(Submaps([wall_at(0), far], 0.05), np.eye(4))
