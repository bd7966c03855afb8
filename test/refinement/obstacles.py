"""Rendered robots, and what their depth makes of an obstacle."""

from typing import NamedTuple

import numpy as np

from test.support import pose, render_frame, stamp
from voldor_ros import Camera, Odometry
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.geometry.lie import transform

CAMERA = Camera(480, 300, 330.0, 330.0, 239.5, 149.5)
BOX_SIDE = 0.15
BOX_FRONT = 3.0
ABOVE_FLOOR = 0.05
SEEN_FROM = 1.5
SEEN_TO = 0.8
BESIDE_BOX = 0.1


class Approach(NamedTuple):
    """Over the frames at which the box is between `SEEN_FROM` and `SEEN_TO` away."""

    fewest_box_points: int
    """Of the points in the box that stand clear of the floor."""
    raised_floor: float
    """The fraction of the floor's points that do so."""


def drive_at_a_box(config, height=0.3, speed=0.5, pitch=0.0):
    """A monocular camera, in a room of 5 by 8 m."""
    half = BOX_SIDE / 2
    box = Box((-half, height - BOX_SIDE, BOX_FRONT), (half, height, BOX_FRONT + BOX_SIDE), (0.7, 0.9, 1.1))
    scene = Scene([Box((-2.5, height - 2.5, -1), (2.5, height, 7)), box], period=5.0)
    odometry = Odometry(CAMERA, config.update({"camera_height": height}))
    odometry.set_down((0, np.cos(pitch), -np.sin(pitch)))
    box_points, floor_heights = [], []
    for index, z in enumerate(np.arange(0, BOX_FRONT - SEEN_TO, speed / 10)):
        camera_pose = pose(z=z, pitch=pitch)
        render_frame(camera_pose, time=index / 10, scene=scene, camera=CAMERA).feed(odometry, stamp(index))
        current = odometry.current_depth()
        if BOX_FRONT - z > SEEN_FROM + 1e-6:
            continue
        assert current.metric
        seen = current.points()
        points = transform(camera_pose, seen)
        heights = height - points[:, 1]
        is_at_box = np.all(np.abs(points[:, [0, 2]] - (0, BOX_FRONT + half)) < half + BESIDE_BOX, axis=1)
        box_points.append(np.count_nonzero(is_at_box & (heights > ABOVE_FLOOR)))
        true_points = transform(camera_pose, seen * scene.cast(camera_pose, seen, 0.0)[:, :1])
        floor_heights.append(heights[true_points[:, 1] > height - 1e-4])
    return Approach(int(min(box_points)), float(np.mean(np.concatenate(floor_heights) > ABOVE_FLOOR)))
