"""Places and the grid from a camera that looks backwards."""

import math

import numpy as np
import pytest

from test.mapping.room import (
    BASE_FROM_CAMERA,
    FREE,
    OCCUPIED,
    UNKNOWN,
    cells_in,
    drive_through,
    film_room,
    straight,
    with_rear,
)
from test.support import dark, distance, need
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.places.view_selection import ViewSelection

pytestmark = pytest.mark.slow
THERE = straight(0, 3.0)
BACK = straight(2.6, 1.0, y=0.1, yaw=math.pi)


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """By whether the rear camera had a part: the map's file, and its grid."""
    need("gtsam")
    folder, sensor_frames = tmp_path_factory.mktemp("maps"), film_room(THERE)
    drives = {False: sensor_frames, True: with_rear(sensor_frames, THERE)}
    return {
        has_rear: (folder / f"{has_rear}.map", drive_through(each, {"map.save": folder / f"{has_rear}.map"})[0].grid())
        for has_rear, each in drives.items()
    }


def errors_in(path, sensor_frames, bases):
    """NaN where it is not localised."""
    odometry, estimates = drive_through(sensor_frames, {"map.load": path})
    poses = [odometry.upright_from_map @ each.map_pose @ invert(BASE_FROM_CAMERA) for each in estimates]
    return np.where([each.localised for each in estimates], list(map(distance, poses, bases)), np.nan)


@pytest.mark.parametrize(("maps_with_rear", "drives_with_rear"), [(False, True), (True, False), (True, True)])
def test_a_map_is_known_the_other_way_round(mapped, maps_with_rear, drives_with_rear):
    sensor_frames = with_rear(film_room(BACK), BACK) if drives_with_rear else film_room(BACK)
    assert (errors_in(mapped[maps_with_rear][0], sensor_frames, BACK)[10:] < 0.1).all()


def test_but_not_by_one_camera_alone(mapped):
    assert np.isnan(errors_in(mapped[False][0], film_room(BACK), BACK)).all()


def test_the_rear_camera_localises_while_the_first_is_covered(mapped):
    sensor_frames = with_rear([dark(each) for each in film_room(THERE[5:30], mode="mono")], THERE[5:30])
    assert (errors_in(mapped[True][0], sensor_frames, THERE[5:30])[15:] < 0.15).all()


def test_the_grid_has_the_floor_and_the_wall_behind_the_start(mapped):
    floor, wall = ((-1.2, -0.4), (-0.6, 0.4)), ((-1.65, -0.5), (-1.35, 0.5))
    assert (cells_in(mapped[False][1], *floor) == UNKNOWN).all()
    grid = mapped[True][1]
    assert (cells_in(grid, *floor) == FREE).mean() > 0.6
    assert (cells_in(grid, *wall) == OCCUPIED).any()
    assert not (cells_in(grid, *floor) == OCCUPIED).any()


def test_cameras_take_turns_but_one_that_has_recognised_a_place_goes_on():
    selection = ViewSelection()
    assert [selection._next_of(cameras) for cameras in ([0, 1, 2], [0, 1, 2], [0, 1], [0, 1, 2])] == [0, 1, 0, 2]
    selection.repeats_camera = True
    assert [selection._next_of(cameras) for cameras in ([0, 1, 2], [0, 1])] == [2, 1]
