"""Rendered sequences of a rig with extra cameras."""

import math
from dataclasses import replace

import numpy as np

from test.support import CAMERA, STILL_HALL, film, pose, stamp
from voldor_ros import ExtraCamera
from voldor_ros.demo.hall import pose_at

REAR = ExtraCamera("/rear/image", CAMERA.resized(288, 180), pose(z=-0.4, yaw=math.pi))
_START = stamp(0) / 1e9


def film_rig(count, mode="mono", extras=(REAR,), delay=0.0, sends=lambda index: True, told=None, path=pose_at):
    """The extra cameras' images are `delay` seconds late. `told` is the rig's, if not the truth."""
    sensor_frames = []
    for index, sensor_frame in enumerate(film([path(index / 10) for index in range(count)], mode)):
        time = index / 10 + delay
        images = {
            each.name: (
                STILL_HALL.render(each.camera, path(time) @ each.camera_from_extra, time).image,
                _START + time,
            )
            for each in (extras if sends(index) else ())
        }
        sensor_frames.append(with_extras(sensor_frame, told or extras, images))
    return sensor_frames


def with_extras(sensor_frame, cameras, images):
    return sensor_frame._replace(
        rig=replace(sensor_frame.rig, extra_cameras=cameras), extras=sensor_frame.extras._replace(extra_images=images)
    )


def extras_covered(sensor_frame):
    images = {name: (np.zeros_like(image), time) for name, (image, time) in sensor_frame.extras.extra_images.items()}
    return with_extras(sensor_frame, sensor_frame.rig.extra_cameras, images)


def silent(sensor_frame):
    """Of the first camera and its depth."""
    return sensor_frame._replace(is_silent=True, extras=sensor_frame.extras._replace(depth=None))
