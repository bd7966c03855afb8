"""A fisheye of 190 degrees, with black corners, through the whole odometry."""

from functools import cache

import cv2
import numpy as np
import pytest

from test.support import FISHEYE, QUICK, STILL_HALL, ate, distance, drive, film, stamp, track
from voldor_ros import Config, Odometry
from voldor_ros.geometry.distortion import fisheye_bearings
from voldor_ros.pipeline.frame import Extras
from voldor_ros.pipeline.preprocessing.image_circle import ImageCircle
from voldor_ros.pipeline.preprocessing.preprocessor import Preprocessor

ANGLES = np.degrees(np.arccos(fisheye_bearings(FISHEYE, FISHEYE.grid)[..., 2]))
LIT = ANGLES < 93
TRUTH = drive(30)


def in_circle(image):
    return image * LIT[..., None]


@cache
def sensor_frames(mode):
    return [
        each._replace(
            image=in_circle(each.image),
            extras=each.extras._replace(right=in_circle(each.extras.right)) if mode == "stereo" else each.extras,
        )
        for each in film(TRUTH, mode, camera=FISHEYE)
    ]


def circle_of(*images):
    circle = ImageCircle()
    for index, image in enumerate(images):
        circle.update(image, float(index))
    return circle.lit if circle.lit is None else cv2.resize(circle.lit.view(np.uint8), FISHEYE.size) > 0


@pytest.mark.parametrize("black", [0, 16])
def test_the_image_circle_is_found_at_once_even_where_something_dark_touches_it(black):
    image = np.maximum(sensor_frames("mono")[0].image, black)
    image[150:170, :40] = black
    lit = circle_of(np.zeros_like(image), image)
    assert not (lit & ~LIT).any()
    assert lit[ANGLES < 88].all()


def test_dim_ground_under_a_bright_sky_is_no_black_corner():
    image = np.full((320, 320), 50, np.uint8)
    image[:120] = 255
    assert circle_of(image) is None


def test_what_was_dark_at_first_is_taken_back():
    image = sensor_frames("mono")[0].image
    half = image * (np.arange(320) < 160)[:, None]
    assert not circle_of(half)[:, 200:].any()
    assert circle_of(half, image, image)[ANGLES < 85].all()


@pytest.mark.slow
def test_the_rim_carries_the_pose_while_the_middle_is_blank():
    shown = ((ANGLES > 68) | (np.arange(30) < 15)[:, None, None])[..., None]
    frames = [
        each._replace(image=np.where(seen, each.image, 110))
        for each, seen in zip(sensor_frames("mono"), shown, strict=True)
    ]
    whole = track(frames)
    assert all(each.state == "tracking" for each in whole[10:])
    assert ate(whole, TRUTH, fit_scale=True) < 0.01 * distance(TRUTH[0], TRUTH[-1])
    assert track(frames, {"image.whole_lens": False})[-1].state == "lost"


def test_the_robots_own_body_is_masked_where_only_the_rim_sees_it():
    frames = sensor_frames("mono")[:10]
    is_deck = (FISHEYE.grid[..., 1] > 260) & LIT
    deck = np.roll(frames[0].image, 110, axis=0)
    preprocessor = Preprocessor(frames[0].rig, Config().update(QUICK), None)
    for index, each in enumerate(frames):
        image = np.where(is_deck[..., None], deck, each.image)
        frame = preprocessor.inspect(preprocessor.prepare(index, index / 10, image, Extras(), np.zeros(6)), False)
    rectify = preprocessor.frame_builder.rectifier.wide.rectify
    on_deck, scene = (rectify(each.view(np.uint8), False) > 0 for each in (is_deck, (ANGLES < 80) & ~is_deck))
    assert frame.visible.for_tracker[on_deck].mean() < 0.02
    assert frame.visible.for_tracker[scene].mean() > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["stereo", "rgbd"])
def test_a_fisheye_with_depth_has_metres(mode):
    odometry = Odometry(sensor_frames(mode)[0].rig, Config().update(QUICK))
    estimates = [each.feed(odometry, stamp(index)) for index, each in enumerate(sensor_frames(mode))]
    current = odometry.current_depth()
    errors = np.abs(current.depth / STILL_HALL.render(current.camera, TRUTH[-1]).depth - 1)
    assert all(each.metric for each in estimates)
    assert ate(estimates, TRUTH) < 0.01 * distance(TRUTH[0], TRUTH[-1])
    assert np.nanmedian(errors) < 0.05
    assert np.isfinite(errors).mean() > 0.5
