import cv2
import numpy as np
import pytest

from test.support import CAMERA, angle, pose
from voldor_ros import Camera, Rig, VoldorError
from voldor_ros.geometry.lie import transform
from voldor_ros.geometry.rectify import Rectifier


@pytest.mark.parametrize("shift", [(-0.2, 0.01), (0.01, -0.2), (0.01, 0.2)], ids=["right", "below", "above"])
def test_a_rectified_pair_differs_only_along_its_baseline(shift):
    camera = Camera(640, 480, 400, 405, 320, 235, (-0.25, 0.07, 1e-3, -1e-3))
    right_from_left = pose(*shift, 0.005, yaw=0.03, pitch=0.02)
    rectifier = Rectifier(Rig(camera, camera, right_from_left), 10**6, 50_000)
    assert angle(rectifier.view_from_camera, np.eye(4)) < 0.1  # The depth stays upright.
    point = np.array([0.5, -0.4, 3.0])
    for lens, offset, in_camera in (
        (rectifier.left, 0.0, point),
        (rectifier.right, rectifier.baseline, transform(right_from_left, point)),
    ):
        raw = cv2.projectPoints(in_camera[None], np.zeros(3), np.zeros(3), camera.matrix, np.array(camera.distortion))[
            0
        ]
        x, y = rectifier.view.project(transform(rectifier.view_from_camera, point) - offset * rectifier.towards_right)
        assert np.allclose(lens.map[round(y), round(x)], raw.ravel(), atol=0.75)


def test_a_pair_whose_cameras_lie_behind_each_other_is_refused():
    with pytest.raises(VoldorError, match="behind"):
        Rectifier(Rig(CAMERA, CAMERA, pose(z=0.2)), 10**6, 50_000)


def test_resizing_keeps_the_rays():
    small, pixels = CAMERA.resized(107, 67), np.array([[0.0, 0.0], [319.0, 150.0]])
    assert np.allclose(small.rays(CAMERA.pixels_in(small, pixels)), CAMERA.rays(pixels))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((640, 480, 0, 0, 0, 0), "uncalibrated"),
        ((640, 480, np.nan, 1, 1, 1), "finite"),
        ((20_000, 480, 1, 1, 1, 1), "limits"),
        ((640, 480, 1, 1, 1, 1, (0.1,)), "coefficients"),
    ],
)
def test_impossible_cameras_are_refused(arguments, message):
    with pytest.raises(VoldorError, match=message):
        Camera(*arguments)
