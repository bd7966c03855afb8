import multiprocessing
import sys

import numpy as np
import pytest

from test.mapping.scenes import BLOCK, found, misses, round_the_block
from test.support import QUICK, dark, distance, drive, film, need, pose, stamp, track
from voldor_ros import Config, Odometry, VoldorError
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.mapping.storage.map_file import read_map
from voldor_ros.pipeline.frame import Extras
from voldor_ros.results.metrics.evaluation import trajectory_errors

LOOPS, REGISTER = {"loop_closure.enabled": True}, {"lidar.register": True}


def map_error(estimates, truth):
    return trajectory_errors(np.array([each.map_pose for each in estimates]), truth, False)["ate_m"]


def test_registration_goes_on_through_darkness_and_without_scans():
    need("small_gicp")
    truth = drive(75)
    sensor_frames = [
        dark(sensor_frame) if 15 <= k < 35 else sensor_frame for k, sensor_frame in enumerate(film(truth, "lidar"))
    ]
    estimates = track(
        [
            sensor_frame._replace(extras=Extras()) if 45 <= k < 65 else sensor_frame
            for k, sensor_frame in enumerate(sensor_frames)
        ],
        REGISTER,
    )
    assert all(each.state != "lost" for each in estimates)
    assert estimates[25].placed_by == "lidar"
    assert estimates[-1].registered_scans > 50
    assert map_error(estimates, truth) < 0.05


def test_vision_decides_along_a_corridor():
    need("small_gicp")
    truth = np.array([pose(0.3 * np.sin(k / 8), z=0.2 * k + np.sin(k / 6)) for k in range(50)])
    estimates = track(film(truth, "lidar", scene=Scene([Box((-2, -1.5, -200), (2, 1.2, 200))])), REGISTER)
    assert estimates[-1].registered_scans > 45
    assert map_error(estimates, truth) < 0.05


def feed_live(odometry, sensor_frames, before):
    """Each frame once all that runs beside the caller has finished, so that a slow machine changes nothing."""
    corrections = odometry._corrections
    workers = [
        odometry._frame_branch._worker,
        *(each.stage.worker for each in (corrections._loops, corrections._sweeps) if each),
    ]
    estimates = []
    for index, sensor_frame in enumerate(sensor_frames):
        before(index)
        estimates.append(sensor_frame.feed(odometry, stamp(index)))
        for worker in workers:
            worker.call(lambda: None)
    return estimates


def kill_the_workers():
    assert multiprocessing.active_children()
    for child in multiprocessing.active_children():
        child.kill()


def test_live_stages_work_beside_the_caller_and_come_back_after_a_failure(caplog):
    need("small_gicp"), need("gtsam")
    truth = drive(20)
    sensor_frames = film(truth, "lidar")
    odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK | LOOPS | REGISTER), background=True)
    estimates = feed_live(odometry, sensor_frames, lambda index: index == 10 and kill_the_workers())
    odometry.close()
    assert caplog.text.count("the process for the sweeps was lost") == 1
    assert caplog.text.count("the process for the places was lost") == 1
    assert estimates[-1].registered_scans >= 15
    assert distance(estimates[-1].map_pose, truth[-1]) < 0.05
    assert multiprocessing.active_children() == []


@pytest.mark.slow
def test_a_map_is_whole_though_its_process_dies_again_and_again(tmp_path, monkeypatch):
    """Once in mid-run, after a checkpoint; and once just before the save."""
    need("gtsam")
    monkeypatch.setattr("voldor_ros.runtime.remote_object._LEAST_JOURNAL", 3)
    sensor_frames = film(drive(40), "rgbd")
    positions = []
    for is_killed in (False, True):
        path = tmp_path / f"{is_killed}.map"
        odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK | {"map.save": path}), background=True)
        feed_live(odometry, sensor_frames, lambda index: is_killed and index == 25 and kill_the_workers())  # noqa: B023
        if is_killed:
            kill_the_workers()
        odometry.close()
        positions.append(read_map(path).places["pose"][:, :3, 3])
    whole, restored = positions
    assert len(whole) > 5
    assert len(restored) >= len(whole) - 1  # The keyframe that was under way.
    assert np.linalg.norm(restored[:, None] - whole, axis=2).min(axis=1).max() < 0.02


def test_no_pose_in_a_loaded_map_comes_from_a_process_that_has_forgotten_it(block_map):
    truth = round_the_block(range(30, 70))
    sensor_frames = film(truth, "rgbd", scene=BLOCK)
    odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK | {"map.load": block_map}), background=True)
    estimates = feed_live(odometry, sensor_frames, lambda index: index == 15 and kill_the_workers())
    odometry.close()
    assert {14, 39} <= set(found(estimates))
    assert misses(estimates, truth).max() < 0.3


@pytest.mark.parametrize(
    ("settings", "library"), [(LOOPS, "gtsam"), ({"map.load": "a.map"}, "gtsam"), (REGISTER, "small_gicp")]
)
def test_a_missing_library_is_named_with_its_install_command(settings, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(VoldorError, match=f"pip install {library}"):
        track(film(drive(1)), settings)
