import shutil

import numpy as np
import pytest

from test.mapping.scenes import BLOCK, CORRIDOR, LAP, drifting, found, misses, round_the_block, visit
from test.sensors.simulated import IMU, imu_readings, wheel_readings
from test.support import CAMERA, QUICK, angle, dark, distance, drive, film, need, pose, poses_of, stamp, track
from voldor_ros import Camera, Config, Odometry, VoldorError
from voldor_ros.demo.hall import CAMERA_HEIGHT, pose_at
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.storage.map_file import read_map
from voldor_ros.results.history import History

pytestmark = pytest.mark.slow

NEAR = 0.3  # Metres, in scenes that are five to ten deep.
OTHER_CAMERAS = {
    "larger": Camera(800, 600, 700.0, 700.0, 399.5, 299.5),
    "wider and distorted": Camera(400, 240, 190.0, 190.0, 205.0, 115.0, (-0.1, 0.01, 0.0, 0.0, 0.0)),
}


@pytest.fixture(autouse=True)
def gtsam():
    need("gtsam")


@pytest.fixture(scope="module")
def corridor_map(tmp_path_factory):
    need("gtsam")
    path = tmp_path_factory.mktemp("maps") / "corridor.map"
    visit(film([pose(z=0.25 * k) for k in range(80)], "rgbd", scene=CORRIDOR), save=path)
    return path


def film_block(frames, mode="rgbd"):
    return film(round_the_block(frames), mode, scene=BLOCK)


def feed(odometry, readings, index):
    """Those since the frame before."""
    for reading in readings:
        if stamp(index - 1) < reading.stamp <= stamp(index):
            reading.feed(odometry)


def refined(estimates):
    history = History()
    for each in estimates:
        history.add(each)
    return history.refined()


def offsets(path, poses):
    """From each saved place to the nearest of the poses."""
    positions = read_map(path).places["pose"][:, None, :3, 3]
    return np.linalg.norm(positions - poses[:, :3, 3], axis=2).min(axis=1)


@pytest.mark.parametrize("mode", ["rgbd", "mono"])
def test_the_robot_finds_itself_in_metres_and_odom_does_not_notice(block_map, mode):
    truth = round_the_block(np.arange(50.5, 90), radius=6.3)
    sensor_frames = film(truth, mode, scene=BLOCK)
    estimates = visit(sensor_frames, load=block_map)
    assert found(estimates)[0] < 5
    assert found(estimates) == list(range(found(estimates)[0], len(truth)))
    assert misses(estimates, truth).max() < NEAR
    sigmas = [np.sqrt(estimates[index].map_covariance[0, 0]) for index in found(estimates)]
    assert (misses(estimates, truth) < 3 * np.array(sigmas)).all()
    assert max(sigmas) < 1.0
    assert max(map(distance, refined(estimates)[2:], truth[2:])) < NEAR
    step = distance(estimates[-6].pose, estimates[-1].pose)
    assert step * estimates[-1].map_scale == pytest.approx(distance(truth[-6], truth[-1]), rel=0.1)
    assert np.array_equal(poses_of(estimates), poses_of(track(sensor_frames)))


@pytest.mark.parametrize("name", OTHER_CAMERAS)
def test_another_camera_finds_itself(block_map, name):
    truth = round_the_block(range(20, 32))
    estimates = visit(film(truth, scene=BLOCK, camera=OTHER_CAMERAS[name]), load=block_map)
    assert len(found(estimates)) > 6
    assert misses(estimates, truth).max() < NEAR


def test_a_monocular_camera_finds_itself_before_it_has_moved(block_map):
    truth = round_the_block([70] * 6)
    estimates = visit(film(truth, scene=BLOCK), load=block_map)
    assert (estimates[-1].state, estimates[-1].localised) == ("initializing", True)
    assert misses(estimates, truth).max() < NEAR


def test_a_map_of_another_place_gives_no_pose_and_says_so(block_map, caplog):
    estimates = visit(film(drive(45), "rgbd"), load=block_map)
    assert found(estimates) == []
    assert caplog.text.count("not localised") == 1


def test_a_model_of_the_place_is_not_the_place(block_map):
    small = [
        sensor_frame._replace(extras=sensor_frame.extras._replace(depth=sensor_frame.extras.depth / 4))
        for sensor_frame in film_block(range(12))
    ]
    assert found(visit(small, load=block_map)) == []


@pytest.mark.parametrize("how", ["covered", "covered, on wheels", "cut"])
@pytest.mark.parametrize("mode", ["rgbd", "mono"])
def test_a_robot_that_is_carried_elsewhere_finds_itself_again(block_map, mode, how):
    covered = 0 if how == "cut" else 10
    frames = [*range(20), *[20] * covered, *range(75, 100)]
    sensor_frames = [
        dark(sensor_frame) if 20 <= k < 20 + covered else sensor_frame
        for k, sensor_frame in enumerate(film_block(frames, mode))
    ]

    def roll(odometry, index):
        turn = 0.0 if 20 < index <= 30 else 20 * np.pi / LAP
        for part in range(5 * ("wheels" in how)):
            odometry.add_wheels(stamp(index) / 1e9 + 0.02 * (part - 4), (6 * turn, 0, 0), (0, 0, -turn))

    estimates = visit(sensor_frames, load=block_map, before=roll)
    truth = round_the_block(frames)
    assert set(range(30 + covered, len(frames))) <= set(found(estimates))
    wrong = [index for index, miss in zip(found(estimates), misses(estimates, truth), strict=True) if miss > 1.0]
    assert wrong == []


def test_a_robot_on_wheels_that_is_carried_off_the_map_gives_its_pose_up(block_map, caplog):
    sensor_frames = film_block([20] * 8)
    sensor_frames += [dark(sensor_frames[0])] * 8 + film([pose(z=5)] * 40, "rgbd")

    def stand(odometry, index):
        for part in range(5):
            odometry.add_wheels(stamp(index) / 1e9 + 0.02 * (part - 4), (0, 0, 0), (0, 0, 0))

    estimates = visit(sensor_frames, load=block_map, before=stand)
    assert estimates[14].localised  # In the dark, the wheels are trusted.
    assert max(found(estimates)) < 45
    assert "the pose in the map is lost" in caplog.text


def test_among_look_alikes_only_a_hint_decides(corridor_map):
    truth = [pose(z=9.1 + 0.2 * k) for k in range(30)]

    def hint(odometry, index):
        if index == 15:
            odometry.hint_pose(truth[15] @ pose(0.3, 0, 0.5, yaw=0.3))

    estimates = visit(film(truth, "rgbd", scene=CORRIDOR), load=corridor_map, before=hint)
    assert 15 <= found(estimates)[0] < 22
    assert found(estimates)[-1] == 29
    assert misses(estimates, truth).max() < NEAR


def test_the_runs_own_places_do_not_decide_among_look_alikes(corridor_map):
    sensor_frames = film(
        [pose(z=z) for z in [*np.arange(9.1, 11, 0.2), *np.arange(15.1, 18, 0.2)]], "rgbd", scene=CORRIDOR
    )
    sensor_frames[10:10] = [dark(sensor_frames[0])] * 8
    estimates = visit(
        sensor_frames, load=corridor_map, before=lambda odometry, k: k == 2 and odometry.hint_pose(pose(z=9.5))
    )
    assert 9 in found(estimates)
    assert max(found(estimates)) == 9


def test_a_wrong_hint_takes_the_pose_away_but_not_for_ever(block_map, caplog):
    truth = round_the_block([30] * 120)

    def hint(odometry, index):
        if index in (6, 10):
            odometry.hint_pose(truth[0] if index == 6 else round_the_block([90])[0])

    estimates = visit(film(truth, "rgbd", scene=BLOCK), load=block_map, before=hint)
    assert [estimates[index].localised for index in (6, 9, 10, 105, 119)] == [True, True, False, False, True]
    assert misses(estimates, truth).max() < NEAR
    assert "the whole map is searched again" in caplog.text


def test_new_ground_is_added_and_the_old_stays_where_it_was(tmp_path):
    path = tmp_path / "block.map"
    visit(film_block(range(40)), save=path)
    before = read_map(path)
    estimates = visit(film_block(range(25, 80), "mono"), load=path, save=path)
    after = read_map(path)
    assert after.is_metric
    assert np.array_equal(after.places[: len(before.places)], before.places)
    assert offsets(path, refined(estimates))[len(before.places) :].max() < 1e-6
    truth = round_the_block(range(65, 78))
    later = visit(film(truth, "rgbd", scene=BLOCK), load=path)
    assert len(found(later)) > 6
    assert misses(later, truth).max() < 1.0  # A monocular camera has mapped the 8 m to there.


def test_known_ground_does_not_make_the_file_grow(block_map, tmp_path):
    path = shutil.copy(block_map, tmp_path)
    for start, radius in ((10.3, 5.8), (55.6, 6.2)):
        truth = round_the_block(np.arange(start, start + LAP / 2), radius)
        visit(drifting(truth, "rgbd"), load=path, save=path)
    assert len(read_map(tmp_path / block_map.name).places) < 1.1 * len(read_map(block_map).places)


def test_a_long_extension_is_culled_and_the_loaded_places_are_not(tmp_path):
    path = tmp_path / "block.map"
    visit(film_block(range(30)), save=path)
    before = read_map(path).places
    visit(film_block(range(10, LAP + 20)), load=path, save=path, settings={"loop_closure.max_places": 20})
    assert np.array_equal(read_map(path).places[: len(before)], before)
    assert 10 < len(read_map(path).places) - len(before) <= 20
    later = visit(film_block(range(80, 95)), load=path)
    assert len(found(later)) > 6
    assert misses(later, round_the_block(range(80, 95))).max() < NEAR


def test_ground_that_was_never_localised_is_not_added(block_map, tmp_path, caplog):
    visit(film(drive(15), "rgbd"), load=block_map, save=tmp_path / "a.map")
    assert np.array_equal(read_map(tmp_path / "a.map").places, read_map(block_map).places)
    assert "are not in the saved map" in caplog.text


def test_a_map_across_a_gap_says_that_it_has_parts(tmp_path, caplog):
    sensor_frames = film_block([*range(15), *range(60, 75)])
    visit(sensor_frames[:15] + [dark(sensor_frames[0])] * 8 + sensor_frames[15:], save=tmp_path / "a.map")
    assert "has 2 parts" in caplog.text


@pytest.mark.parametrize("source", ["nothing", "the ground", "wheels that come late"])
def test_a_map_has_the_frame_and_the_scale_of_the_refined_path(tmp_path, source):
    path, truth = tmp_path / "a.map", drive(50)
    readings = wheel_readings(pose_at, 50) if "wheels" in source else []

    def add_wheels(odometry, index):
        if index > 15:
            feed(odometry, readings, index)

    settings = {"camera_height": CAMERA_HEIGHT * (source == "the ground")}
    estimates = visit(film(truth), save=path, settings=settings, before=add_wheels)
    assert read_map(path).is_metric == (source != "nothing")
    assert offsets(path, refined(estimates)).max() < 1e-6
    later = visit(film(truth[3:], "rgbd"), load=path)
    assert len(found(later)) > 35
    size = distance(*refined(estimates)[[0, -1]])
    assert np.median(misses(later, refined(estimates)[3:])) < 0.02 * size
    assert source == "nothing" or size == pytest.approx(distance(truth[0], truth[-1]), rel=0.1)


def test_metres_that_come_after_localising_leave_the_pose_in_the_map_alone(block_map):
    truth = round_the_block(range(40))
    sensor_frames = film(truth[:20], scene=BLOCK) + film(truth[20:], "rgbd", scene=BLOCK)
    estimates = visit(sensor_frames, load=block_map)
    assert max(abs(np.log(each.rescaled)) for each in estimates) > 0.5
    assert len(found(estimates)) > 34
    assert misses(estimates, truth).max() < NEAR


def test_set_pose_moves_odom_and_not_a_loaded_map(block_map):
    truth = round_the_block(range(20))
    estimates = visit(
        film_block(range(20)), load=block_map, before=lambda odometry, k: k == 10 and odometry.set_pose(pose(x=50))
    )
    assert distance(estimates[10].pose, pose(x=50)) < 0.5
    assert len(found(estimates)) > 15
    assert misses(estimates, truth).max() < NEAR


@pytest.mark.parametrize("told_by", ["the mount", "an IMU"])
def test_the_map_knows_which_way_is_up(tmp_path, told_by):
    tilt = pose(pitch=-0.2)
    readings = imu_readings(lambda time: pose_at(time) @ tilt, 30)

    def tell(odometry, index):
        if told_by == "the mount":
            odometry.set_mount(invert(LOOKING_FORWARD @ tilt))
        else:
            odometry.set_imu(IMU)
            feed(odometry, readings, index)

    visit(film(drive(30) @ tilt, "rgbd"), save=tmp_path / "a.map", before=tell)
    assert angle(read_map(tmp_path / "a.map").upright_from_map, LOOKING_FORWARD @ tilt) < 0.05


def test_a_run_that_saw_nothing_leaves_the_old_map(block_map, tmp_path, caplog):
    path = tmp_path / "a.map"
    shutil.copy(block_map, path)
    with pytest.raises(VoldorError, match="nothing has been seen"):
        visit([dark(sensor_frame) for sensor_frame in film(drive(3))], save=path)
    assert path.read_bytes() == block_map.read_bytes()
    assert "will replace the map" in caplog.text


@pytest.mark.parametrize("background", [False, True])
def test_a_bad_file_stops_the_start(tmp_path, background):
    (tmp_path / "notes.txt").write_text("mine")
    for name, cause in (("map.load", "is not a map"), ("map.save", "is not replaced")):
        with pytest.raises(VoldorError, match=cause):
            Odometry(CAMERA, Config().update(QUICK | {name: tmp_path / "notes.txt"}), background=background)
    with pytest.raises(VoldorError, match="cannot be written"):
        Odometry(CAMERA, Config().update(QUICK | {"map.save": tmp_path / "notes.txt/a.map"}))
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_calls_that_need_a_map_name_its_setting():
    odometry = Odometry(CAMERA, Config().update(QUICK))
    with pytest.raises(VoldorError, match=r"map\.save"):
        odometry.save_map()
    with pytest.raises(VoldorError, match=r"map\.load"):
        odometry.hint_pose(np.eye(4))
