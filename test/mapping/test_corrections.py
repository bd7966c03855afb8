import sys
import time

import numpy as np
import pytest

from test.support import QUICK, dark, distance, drive, film, need, pose, stamp, track
from voldor_ros import Camera, Config, Odometry, Rig, VoldorError
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.mapping.vocabulary import Vocabulary
from voldor_ros.pipeline.frame import Extras
from voldor_ros.results.evaluation import trajectory_errors
from voldor_ros.results.history import History

LOOPS, REGISTER = {"loop_closure.enabled": True}, {"lidar.register": True}
CORRIDOR = Scene([Box((-2, -1.5, -200), (2, 1.2, 200))], period=3.0)
BLOCK = Scene([Box((-4, -2.5, -10), (16, 1.2, 10)), Box((3, -2.5, -3), (9, 1.2, 3))])
LAP = 130


def circuit(mode):
    """Twice round a block, with noise and a focal length that is 1 % off, so that there is drift to remove."""
    turns = 2 * np.pi * np.arange(2 * LAP) / LAP
    truth = np.array([pose(6 * (1 - np.cos(each)), 0, 6 * np.sin(each), yaw=each) for each in turns])
    shots, wrong = film(truth, mode, scene=BLOCK, noise=5), Camera(320, 200, 232.3, 232.3, 159.5, 99.5)
    rig = Rig(wrong, shots[0].rig.right and wrong, shots[0].rig.right_from_left)
    return [shot._replace(rig=rig) for shot in shots], truth


def map_error(estimates, truth):
    return trajectory_errors(np.array([each.map_pose for each in estimates]), truth, False)["ate_m"]


def test_the_score_is_the_l1_score_of_tf_idf_weights():
    random, vocabulary = np.random.default_rng(0), Vocabulary()
    pool = random.integers(0, 256, (400, 32), np.uint8)
    bags = [vocabulary.bag(pool[random.integers(400, size=200)]) for _ in range(6)]
    for bag in bags:
        vocabulary.add(bag)
    vocabulary.keep(np.arange(6) != 2)
    counts = np.array([np.bincount(bag, minlength=2**15 + 1)[:-1] for bag in bags[:2] + bags[3:]])
    vectors = counts * np.log(6 / np.maximum((counts > 0).sum(axis=0), 1))
    vectors /= vectors.sum(axis=1, keepdims=True)
    assert np.allclose(vocabulary.scores(bags[0]), 1 - np.abs(vectors - vectors[0]).sum(axis=1) / 2, atol=1e-5)


@pytest.mark.parametrize(("mode", "max_places"), [("mono", 3000), ("stereo", 3000), ("stereo", 70)])
def test_a_circuit_is_closed(mode, max_places):
    need("gtsam")
    (shots, truth), history = circuit(mode), History()
    estimates = track(shots, LOOPS | {"loop_closure.max_places": max_places})
    for each in estimates:
        history.add(each)
    online, refined = (
        trajectory_errors(p, truth, mode == "mono")["ate_m"] for p in (history.online(), history.refined())
    )
    print(f"{len(history.loops())} loops; ATE {online:.3f} m online, {refined:.3f} m refined")
    assert len(history.loops())
    assert all(distance(truth[old], truth[new]) < 3 for old, new in history.loops())
    assert max(len(each.places) for each in estimates) <= max_places + 1
    assert refined < 0.5 * online
    assert np.array_equal(history.online(), [each.pose for each in track(shots)])


@pytest.mark.parametrize("mode", ["mono", "stereo"])
def test_a_corridor_with_repeated_texture_holds_no_loop(mode):
    need("gtsam")
    estimates = track(film([pose(z=0.25 * k) for k in range(150)], mode, scene=CORRIDOR), LOOPS)
    assert sum(len(each.places) for each in estimates) > 40
    assert not any(each.loop for each in estimates)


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


@pytest.mark.parametrize(("settings", "library"), [(LOOPS, "gtsam"), (REGISTER, "small_gicp")])
def test_a_missing_library_is_named_with_its_install_command(settings, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(VoldorError, match=f"pip install {library}"):
        track(film(drive(1)), settings)
