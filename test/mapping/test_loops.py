import numpy as np
import pytest

from test.mapping.scenes import CORRIDOR, LAP, drifting, round_the_block
from test.support import CAMERA, STILL_HALL, angle, distance, film, need, pose, poses_of, track
from voldor_ros.estimate import Unrefined
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.places.features import RectifiedImage, describe
from voldor_ros.mapping.places.geometric_verification import overlap
from voldor_ros.mapping.places.vocabulary import WORDS, Vocabulary
from voldor_ros.pipeline.preprocessing.frame_builder import to_gray
from voldor_ros.results.history import History
from voldor_ros.results.metrics.evaluation import trajectory_errors

LOOPS = {"loop_closure.enabled": True}


def features_at(world_from_camera, change=lambda gray: gray, view_from_camera=None):
    view_from_camera = np.eye(4) if view_from_camera is None else view_from_camera
    image, depth, _ = STILL_HALL.render(CAMERA, world_from_camera @ invert(view_from_camera))
    dense = Unrefined(CAMERA, depth, rigidness=np.ones_like(depth))
    return describe(
        RectifiedImage(change(to_gray(image)), CAMERA, view_from_camera, np.ones(depth.shape, bool), dense=dense)
    )


def test_the_score_is_the_l1_score_of_tf_idf_weights():
    random, vocabulary = np.random.default_rng(0), Vocabulary()
    pool = random.integers(0, 256, (400, 32), np.uint8)
    places = [pool[random.integers(400, size=200)] for _ in range(6)]
    for descriptors in places:
        vocabulary.add(descriptors)
    vocabulary.keep(np.arange(6) != 2)
    counts = np.array([np.bincount(vocabulary.words([row]), minlength=WORDS) for row in range(5)])
    vectors = counts * np.log(6 / np.maximum((counts > 0).sum(axis=0), 1))
    vectors /= vectors.sum(axis=1, keepdims=True)
    assert np.allclose(vocabulary.scores(places[5]), 1 - np.abs(vectors - vectors[4]).sum(axis=1) / 2, atol=1e-5)


def test_two_views_give_the_pose_between_their_cameras_however_they_were_rectified():
    step = pose(0.4, 0.1, 0.6, yaw=0.1)
    old = features_at(pose(), view_from_camera=pose(yaw=0.1, pitch=0.05))
    found = overlap(old, features_at(step, view_from_camera=pose(yaw=-0.05)), CAMERA.focal)
    assert distance(found.old_from_new, step) < 0.1
    assert angle(found.old_from_new, step) < 0.015
    assert found.scale == pytest.approx(1, abs=0.03)


def test_the_same_picture_on_another_wall_makes_no_place():
    here = features_at(pose(z=3))
    picture = to_gray(STILL_HALL.render(CAMERA, pose(z=3)).image)[60:190, 10:130]

    def with_picture(gray):
        gray[60:190, 10:130] = picture
        return gray

    assert overlap(here, features_at(pose(z=18, yaw=3.0), with_picture), CAMERA.focal) is None


@pytest.mark.parametrize(("mode", "max_places"), [("mono", 3000), ("stereo", 3000), ("stereo", 50)])
@pytest.mark.slow
def test_a_circuit_is_closed(mode, max_places):
    need("gtsam")
    truth, history = round_the_block(range(2 * LAP)), History()
    sensor_frames = drifting(truth, mode)
    estimates = track(sensor_frames, LOOPS | {"loop_closure.max_places": max_places})
    for each in estimates:
        history.add(each)
    paths = history.online(), history.refined()
    online, refined = (trajectory_errors(path, truth, fit_scale=True)["ate_m"] for path in paths)
    print(f"{len(history.loops())} loops; ATE {online:.3f} m online, {refined:.3f} m refined")
    assert len(history.loops())
    assert all(distance(truth[old], truth[new]) < 3 for old, new in history.loops())
    assert max(len(each.places) for each in estimates) <= max_places + 1
    assert refined < 0.5 * online
    assert max_places < LAP or np.array_equal(history.online(), poses_of(track(sensor_frames)))
    if mode == "stereo":
        assert trajectory_errors(paths[1], truth, fit_scale=False)["ate_m"] < 0.15
        first, second = estimates[LAP // 2], estimates[LAP + LAP // 2]
        assert distance(first.map_pose, second.map_pose) < 0.5 * distance(first.pose, second.pose)


@pytest.mark.parametrize("mode", ["mono", "stereo"])
@pytest.mark.slow
def test_a_corridor_with_repeated_texture_holds_no_loop(mode):
    need("gtsam")
    estimates = track(film([pose(z=0.25 * k) for k in range(150)], mode, scene=CORRIDOR), LOOPS)
    assert len({number for each in estimates for number in each.places}) > 30
    assert not any(each.loop for each in estimates)


@pytest.mark.parametrize("mode", ["mono", "stereo"])
@pytest.mark.slow
def test_backing_out_of_that_corridor_constrains_each_place_to_the_right_one(mode):
    need("gtsam")
    truth = [pose(z=0.25 * k) for k in [*range(70), *range(70, 0, -1)]]
    loops = [each.loop for each in track(film(truth, mode, scene=CORRIDOR), LOOPS) if each.loop]
    assert loops
    assert max(distance(truth[old], truth[new]) for old, new in loops) < 2.9  # The texture repeats after 3 m.
