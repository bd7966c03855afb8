"""Most tests take the renderer for the truth."""

import cv2
import numpy as np

from test.support import CAMERA, STILL_HALL, pose
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.geometry.lie import transform


def test_depth_is_exact_and_a_moving_box_is_marked():
    room = Box((-50, -50, -1), (50, 50, 10))
    crate = Box((-0.5, -0.5, 4), (0.5, 0.5, 5), velocity=(0, 0, 1))
    view = Scene([room, crate]).render(CAMERA, pose(z=1), time=2.0)
    assert view.moving.sum() == 46 * 46  # One metre, from five away, at a focal length of 230.
    assert np.allclose(view.depth[view.moving], 5)
    assert np.allclose(view.depth[~view.moving], 9)


def test_two_views_agree_where_depth_and_pose_say_that_they_should():
    old_from_new = pose(0.2, 0.05, 0.3, yaw=0.05)
    old = STILL_HALL.render(CAMERA, pose())
    new = STILL_HALL.render(CAMERA, old_from_new)
    pixels = CAMERA.project(transform(old_from_new, CAMERA.rays(CAMERA.grid) * new.depth[..., None]))
    warped = cv2.remap(old.image, pixels.astype(np.float32), None, cv2.INTER_LINEAR)
    assert np.median(cv2.absdiff(warped, new.image)[CAMERA.contains(pixels)]) <= 3
    assert np.median(cv2.absdiff(old.image, new.image)) > 9
