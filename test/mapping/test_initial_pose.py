"""An initial pose in a loaded map, and the scans and the images that correct or refute it."""

import math

import numpy as np
import pytest

from test.mapping.room import BASE_FROM_CAMERA, box, drive_through, film_room, room, straight, turn
from test.support import dark, distance, need, stamp
from voldor_ros import Config, VoldorError
from voldor_ros.demo.scene import Scene
from voldor_ros.geometry.base_plane import planar_pose
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.storage.map_file import read_map, write_map

OTHER_LOOK = Scene([box((-1.5, -1.52, 0), (4.52, 2.02, 2.5)), box((2.02, 1.02, 0), (2.82, 2.02, 1.0))], period=3.1)
"""The same room, in which no image is recognised."""


@pytest.fixture(scope="module")
def room_map(tmp_path_factory):
    need("gtsam")
    path = tmp_path_factory.mktemp("maps") / "room.map"
    drive_through(film_room(turn(0, 0, math.tau) + straight(0, 2.5)), {"map.save": path})
    return path


def localise(path, sensor_frames, initial, **options):
    """For each frame: whether it is localised, the base's pose in `map`, and the largest deviation of its position."""
    odometry, estimates = drive_through(sensor_frames, {"map.load": path, "map.initial_pose": initial}, **options)
    poses = [odometry.upright_from_map @ each.map_pose @ invert(BASE_FROM_CAMERA) for each in estimates]
    sigmas = [np.linalg.eigvalsh(each.map_covariance[:3, :3])[-1] ** 0.5 if each.localised else 0 for each in estimates]
    return np.array([each.localised for each in estimates]), np.array(poses), np.array(sigmas)


def test_it_holds_from_the_first_frame_with_its_covariance_even_in_the_dark(room_map):
    def tell(odometry, index):
        if index == 0:
            odometry.set_initial_pose(1.0, -0.5, 2.0, np.diag([0.2, 0.04, 0.01]) ** 2)

    sensor_frames = [dark(each) for each in film_room(straight(0, 0) * 8)]
    is_localised, poses, sigmas = localise(room_map, sensor_frames, "", before=tell)
    assert is_localised.all()
    assert np.allclose(poses, planar_pose(1.0, -0.5, 2.0))
    assert sigmas[0] == pytest.approx(0.2, rel=0.05)
    assert sigmas[-1] > 0.35  # Nothing has measured whether it moves.


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["rgbd", "stereo"])
def test_scans_correct_it_the_other_way_round_where_no_image_is_recognised(room_map, mode):
    truth = turn(3.2, 1.8, math.pi) + straight(3.2, 0.5, yaw=math.pi)
    is_localised, poses, sigmas = localise(room_map, film_room(truth, OTHER_LOOK, mode), "3.0 0.22 1.97")
    errors = np.array(list(map(distance, poses, truth)))
    assert is_localised.all()
    assert errors[0] == pytest.approx(0.3, abs=0.01)
    assert errors.max() < 0.35  # The fringe of the first scans, which alone is mapped, fits a place 0.8 m away.
    assert errors[36:].max() < 0.1
    assert (errors < 3 * sigmas).all()
    assert sigmas[-1] < 0.25


@pytest.mark.slow
def test_where_a_corridors_mapped_part_ends_says_nothing_of_the_position_along_it(tmp_path):
    need("gtsam")
    walls = [box((-1.5, -1.02, 0), (40, 1.02, 2.5))]
    drive_through(film_room(straight(0, 0.6), Scene(walls, period=5.0)), {"map.save": tmp_path / "a.map"})
    truth = straight(2.5, 4.5)
    _, poses, sigmas = localise(tmp_path / "a.map", film_room(truth, Scene(walls, period=3.1)), "2.5 0 0")
    assert max(map(distance, poses, truth)) < 0.3
    assert sigmas[-1] > 0.6  # It has grown from the initial pose's.


def test_without_a_grid_it_is_carried_on_and_stays_as_unsure_as_it_was(room_map, tmp_path):
    write_map(tmp_path / "a.map", read_map(room_map)._replace(grid=None))
    truth = straight(3.2, 2, yaw=math.pi)
    is_localised, poses, sigmas = localise(tmp_path / "a.map", film_room(truth, OTHER_LOOK), f"3.2 0.3 {math.pi}")
    assert is_localised.all()
    assert distance(poses[-1], truth[-1]) == pytest.approx(0.3, abs=0.05)
    assert sigmas[-1] > sigmas[0] >= 0.5


def test_images_correct_it_for_one_camera(room_map):
    truth = straight(0.3, 1.5)
    is_localised, poses, _ = localise(room_map, film_room(truth, mode="mono"), "0.1 0.22 0.17")
    assert is_localised.all()
    assert distance(poses[-1], truth[-1]) < 0.15


def test_images_refute_a_wrong_one_and_what_was_seen_under_it_is_not_saved(room_map, tmp_path):
    def tell(odometry, index):
        if index == 0:
            odometry.set_initial_pose(20.0, 5.0, 2.0, np.eye(3) * 0.01)

    truth = straight(0.3, 1.9)
    settings = {"map.load": room_map, "map.save": tmp_path / "a.map"}
    odometry, estimates = drive_through(film_room(truth), settings, before=tell)
    assert estimates[0].localised
    assert estimates[-1].localised
    assert distance(odometry.upright_from_map @ estimates[-1].map_pose, truth[-1] @ BASE_FROM_CAMERA) < 0.15
    assert np.abs(read_map(tmp_path / "a.map").places["pose"][:, :3, 3]).max() < 5
    assert max(odometry.grid().cells.shape) < 8 / 0.05


@pytest.mark.slow
def test_a_pose_that_the_scans_speak_against_for_long_is_withdrawn(room_map, caplog):
    hall = Scene([box((-9, -9, 0), (9, 9, 2.5))], period=3.1)
    is_localised, *_ = localise(room_map, film_room(turn(0, 0, 7), hall), "0 0 0")
    assert is_localised[:10].all()
    assert not is_localised[-1]
    assert "the map and the odometry have disagreed" in caplog.text


@pytest.mark.slow
def test_a_person_before_a_standing_robot_does_not_take_its_pose_away(room_map):
    person = box((1.0, -0.6, 0), (1.3, 0.6, 1.8))
    is_localised, poses, _ = localise(room_map, film_room(straight(0.3, 0.3) * 50, room(person)), "0.3 0 0")
    assert is_localised.all()
    assert distance(poses[-1], planar_pose(0.3, 0, 0)) < 0.15


@pytest.mark.parametrize("value", ["1 2 -0.5", "1, 2, -0.5", "[1, 2, -0.5]", [1, 2, -0.5]])
def test_the_setting_takes_a_text_or_a_list(value):
    assert Config().update({"map.initial_pose": value}).map.initial_pose == "1 2 -0.5"


@pytest.mark.parametrize("value", ["1 2", "1 2 north", "1 2 nan", "1,5 2,5 0", 3.0])
def test_the_setting_refuses_anything_else(value):
    with pytest.raises(VoldorError, match="x y yaw"):
        Config().set("map.initial_pose", value)


def test_a_call_with_no_map_or_no_finite_pose_is_refused(room_map):
    for settings, x, cause in (({}, 0.0, r"map\.load"), ({"map.load": room_map}, math.nan, "finite")):
        with pytest.raises(VoldorError, match=cause):
            drive_through(film_room(straight(0, 0)), settings, lambda odometry, _: odometry.set_initial_pose(x, 0, 0))  # noqa: B023


@pytest.mark.slow
def test_scans_find_a_pose_that_is_metres_off(room_map):
    def tell(odometry, index):
        if index == 0:
            odometry.set_initial_pose(2.2, 0.9, -math.pi / 2, np.diag([1.5, 1.5, 0.1]) ** 2)

    truth = turn(3.2, -math.pi / 2, 1.5)
    is_localised, poses, sigmas = localise(room_map, film_room(truth, OTHER_LOOK), "", before=tell)
    errors = np.array(list(map(distance, poses, truth)))
    assert is_localised.all()
    assert (errors < 3 * sigmas).all()
    assert errors[-1] < 0.15
    assert sigmas[-1] < 0.3


@pytest.mark.slow
def test_wheels_that_count_more_than_weak_vision_are_no_sign_of_being_carried(room_map):
    random = np.random.default_rng(0)
    sensor_frames = [
        each._replace(image=random.normal(87 + 0.13 * each.image, 5).astype(np.uint8))
        for each in film_room([planar_pose(0.02 * k, 0, 0) for k in range(55)], OTHER_LOOK, "mono")
    ]

    def roll(odometry, index):
        for part in range(5):
            odometry.add_wheels(stamp(index) / 1e9 + 0.02 * (part - 4), (0.2, 0, 0), (0, 0, 0))

    _, estimates = drive_through(sensor_frames, {"map.load": room_map, "map.initial_pose": "0 0 0"}, before=roll)
    assert sum(each.placed_by == "wheels" and each.inliers > 0 for each in estimates) > 10
    assert all(each.localised for each in estimates)
