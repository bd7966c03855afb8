import cv2
import numpy as np
import pytest

from test.support import CAMERA, QUICK, distance, drive, film, pose, poses_of, render_frame, track
from voldor_ros import Config, Rig
from voldor_ros.pipeline.frame import Extras
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor
from voldor_ros.tracking.semi_direct import Tracker

HALL = render_frame(pose(), noise=0).image[..., 1]


def still_since(images, period=0.1, is_standing=True):
    preprocessor, random = Preprocessor(Rig(CAMERA), Config().update(QUICK), None), np.random.default_rng(0)
    noisy = (np.clip(image + random.normal(0, 1.5, image.shape), 0, 255).astype(np.uint8) for image in images)
    frames = (preprocessor.prepare(k, period * k, image, Extras(), np.zeros(6)) for k, image in enumerate(noisy))
    return [preprocessor.inspect(frame, is_standing).still_since for frame in frames]


def moved(shift=0.0, zoom=1.0, degrees=0.0):
    motion = cv2.getRotationMatrix2D((CAMERA.cx, CAMERA.cy), degrees, zoom)
    motion[0, 2] += shift
    return cv2.warpAffine(HALL.astype(np.float32), motion, CAMERA.size, borderMode=cv2.BORDER_REPLICATE)


def test_noise_and_a_change_of_exposure_are_no_motion():
    assert still_since([HALL, HALL, 0.9 * HALL, 0.9 * HALL + 10]) == [None, 0, 0, 0]


def test_the_reference_is_renewed_each_second():
    assert still_since([HALL] * 6, period=0.4) == [None, 0, 0, None, 3, 3]


def test_nothing_is_sought_while_the_odometry_moves():
    assert still_since([HALL] * 3, is_standing=False) == [None] * 3


@pytest.mark.parametrize("motion", [{"shift": 0.12}, {"zoom": 1.002}, {"degrees": 0.1}, {"shift": 40}])
def test_the_first_frame_of_any_motion_is_not_still(motion):
    assert still_since([HALL, HALL, moved(**motion)]) == [None, 0, None]


def test_a_creep_that_no_single_frame_shows_adds_up():
    found = still_since([moved(shift=0.01 * k) for k in range(14)], period=0.01)
    assert found[1] == 0
    assert found[-1] != 0


def test_something_that_comes_into_view_ends_the_standstill():
    hidden = HALL.copy()
    hidden[:, :140] = 90
    assert still_since([HALL, hidden]) == [None, None]


def test_an_image_that_could_hide_a_motion_is_never_still():
    stripes = np.tile(np.repeat([60, 200] * 10, 10)[:, None], CAMERA.width)
    assert still_since([stripes] * 3) == still_since([np.full_like(HALL, 120)] * 3) == [None] * 3


@pytest.mark.parametrize("mode", ["mono", "rgbd"])
def test_a_pause_is_hardly_tracked_and_the_step_after_it_is_whole(mode, monkeypatch):
    path = drive(22)
    truth = [*path[:16], *[path[15]] * 30, *path[16:]]
    calls, real_track = [], Tracker.track
    monkeypatch.setattr(Tracker, "track", lambda *arguments: calls.append(1) or real_track(*arguments))
    estimates = track(film(truth, mode))
    poses = poses_of(estimates)
    assert len(calls) < len(truth) - 15
    assert {each.state for each in estimates[15:]} == {"tracking"}
    step_before = distance(poses[14], poses[15])
    assert max(distance(poses[16], each) for each in poses[16:46]) < 0.05 * step_before
    ratio = distance(truth[45], truth[46]) / distance(truth[14], truth[15])
    assert distance(poses[45], poses[46]) / step_before == pytest.approx(ratio, rel=0.15)
