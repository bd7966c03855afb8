import sys
import time

import numpy as np
import pytest

from test.support import QUICK, dark, distance, drive, film, need, pose, stamp, track
from voldor_ros import Config, Odometry, VoldorError
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.pipeline.frame import Extras
from voldor_ros.results.evaluation import trajectory_errors

LOOPS, REGISTER = {"loop_closure.enabled": True}, {"lidar.register": True}


def map_error(estimates, truth):
    return trajectory_errors(np.array([each.map_pose for each in estimates]), truth, False)["ate_m"]


def test_registration_goes_on_through_darkness_and_without_scans():
    need("small_gicp")
    truth = drive(75)
    shots = [dark(shot) if 15 <= k < 35 else shot for k, shot in enumerate(film(truth, "lidar"))]
    estimates = track(
        [shot._replace(extras=Extras()) if 45 <= k < 65 else shot for k, shot in enumerate(shots)], REGISTER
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


def test_live_stages_work_beside_the_caller_and_come_back_after_a_failure():
    need("small_gicp"), need("gtsam")
    truth = drive(20)
    shots = film(truth, "lidar")
    odometry, estimates = Odometry(shots[0].rig, Config().update(QUICK | LOOPS | REGISTER), background=True), []
    stage, failures = odometry._corrections._sweeps.stage, 0
    for index, shot in enumerate(shots):
        if index == 10:
            stage._process.kill()
        try:
            estimates.append(shot.feed(odometry, stamp(index)))
        except RuntimeError:
            failures += 1
        while stage.worker.busy and not stage.worker._job.done():
            time.sleep(0.01)
    odometry.close()
    assert failures <= 1
    assert estimates[-1].registered_scans >= 15
    assert distance(estimates[-1].map_pose, truth[-1]) < 0.05


@pytest.mark.parametrize(
    ("settings", "library"), [(LOOPS, "gtsam"), ({"map.load": "a.map"}, "gtsam"), (REGISTER, "small_gicp")]
)
def test_a_missing_library_is_named_with_its_install_command(settings, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(VoldorError, match=f"pip install {library}"):
        track(film(drive(1)), settings)
