"""Rendered places to come back to, and runs that save and load their maps."""

import numpy as np

from test.support import QUICK, distance, film, pose, stamp
from voldor_ros import Camera, Config, Odometry, Rig
from voldor_ros.demo.scene import Box, Scene

CORRIDOR = Scene([Box((-2, -1.5, -200), (2, 1.2, 200))], period=3.0)
BLOCK = Scene([Box((-4, -2.5, -10), (16, 1.2, 10)), Box((3, -2.5, -3), (9, 1.2, 3))])
LAP = 130


def round_the_block(frames, radius=6.0):
    """The poses at these frames of the circuit, which need not be whole numbers."""
    turns = 2 * np.pi * np.array(frames) / LAP
    return np.array([pose(6 - radius * np.cos(each), 0, radius * np.sin(each), yaw=each) for each in turns])


def drifting(truth, mode):
    """With noise and a focal length that is 1 % off, so that there is drift to remove."""
    sensor_frames, wrong = film(truth, mode, scene=BLOCK, noise=5), Camera(320, 200, 232.3, 232.3, 159.5, 99.5)
    rig = Rig(wrong, sensor_frames[0].rig.right and wrong, sensor_frames[0].rig.right_from_left)
    return [sensor_frame._replace(rig=rig) for sensor_frame in sensor_frames]


def visit(sensor_frames, load="", save="", settings=(), before=lambda odometry, index: None):
    """The estimates of one run, from switching on to switching off."""
    config = Config().update(QUICK | {"map.load": load, "map.save": save} | dict(settings))
    odometry, estimates = Odometry(sensor_frames[0].rig, config), []
    for index, sensor_frame in enumerate(sensor_frames):
        before(odometry, index)
        estimates.append(sensor_frame.feed(odometry, stamp(index)))
    odometry.close()
    return estimates


def found(estimates):
    return [index for index, each in enumerate(estimates) if each.localised]


def misses(estimates, truth):
    """Of the localised frames, in a map whose frame is the truth's."""
    return np.array([distance(estimates[index].map_pose, truth[index]) for index in found(estimates)])
