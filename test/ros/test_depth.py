"""The depth's topics."""

import time

import numpy as np
import pytest

from test.support import CAMERA, drive, film, need, pose, stamp
from voldor_ros.demo import hall
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.messages.decoding.images import decode_image
from voldor_ros.messages.decoding.point_cloud import decode_cloud
from voldor_ros.messages.tf.transforms import stamp_of

need("rclpy")
from test.ros.robot import until


def test_a_still_stereo_robot_publishes_the_box_that_enters(start):
    scene = Scene([*hall.HALL, Box((2.7, -0.3, 3.0), (3.5, 1.2, 3.4), velocity=(-1.0, 0.0, 0.0))])
    sensor_frames = film([pose()] * 13, "stereo", scene=scene)
    robot = start({"depth.full_size": True})
    outputs = [robot.listen(f"~/depth/{name}") for name in ("image", "sigma", "camera_info", "points")]
    robot.connect(sensor_frames[0])
    for index, sensor_frame in enumerate(sensor_frames):
        robot.step([sensor_frame], index)
        until(lambda: all(len(each) > index // 2 for each in outputs))
    assert [[stamp_of(each) for each in output] for output in outputs] == [[stamp(k) for k in range(0, 13, 2)]] * 4
    depths, sigmas, infos, clouds = outputs
    assert (infos[-1].width, infos[-1].height) == CAMERA.size
    assert depths[-1].header == sigmas[-1].header == clouds[-1].header
    assert clouds[-1].header.frame_id == "camera"
    view = scene.render(CAMERA, pose(), time=1.2)
    errors = np.abs(decode_image(depths[-1]) - view.depth)
    assert np.mean(errors[view.moving] < 0.15) > 0.7
    assert np.mean(errors > 3 * decode_image(sigmas[-1])) < 0.05
    first, last = (decode_cloud(each, 0)[0] for each in (clouds[0], clouds[-1]))
    assert np.isfinite(last).all()
    in_box = [np.count_nonzero((each[:, 2] < 3.5) & (each[:, 1] < 1.0) & (each[:, 0] > 1.4)) for each in (first, last)]
    assert in_box[0] < 20 < 200 < in_box[1]


@pytest.mark.slow
@pytest.mark.parametrize("height", [0.0, hall.CAMERA_HEIGHT])
def test_a_monocular_camera_publishes_points_only_in_metres_and_depth_while_it_stands(start, height):
    path = drive(20)
    sensor_frames = film([*path, *[path[-1]] * 5])
    robot = start({"camera_height": height, "depth.rate": 10.0})
    clouds, depths = robot.listen("~/depth/points"), robot.listen("~/depth/image")
    robot.connect(sensor_frames[0])
    for index, sensor_frame in enumerate(sensor_frames):
        robot.step([sensor_frame], index)
        time.sleep(0.1)
    until(lambda: depths and stamp_of(depths[-1]) == stamp(len(sensor_frames) - 1))
    assert np.isfinite(decode_image(depths[-1])).mean() > 0.5
    if height:
        assert np.quantile(decode_cloud(until(lambda: clouds)[-1], 0)[0][:, 1], 0.9) == pytest.approx(height, rel=0.1)
    else:
        assert not clouds
