"""A rendered robot's IMU and wheels. A path is a function of the time in seconds; its world has y down."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from test.support import QUICK, dark, render_frame, stamp
from voldor_ros import Config, Imu, Odometry
from voldor_ros.demo.hall import pose_at
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert, rigid, se3_log
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.roles import Role

GRAVITY = np.array([0.0, 9.81, 0.0])
IMU = Imu(rigid(Rotation.from_euler("xyz", [80, -5, 95], degrees=True).as_matrix(), (0.05, -0.03, -0.08)))
CAMERA_FROM_BASE = invert(rigid(LOOKING_FORWARD[:3, :3], (0.3, 0.1, 1.2)))
BIAS = np.array([0.01, -0.02, 0.015, 0.08, -0.1, 0.05])
NOISE = np.repeat([0.004, 0.04], 3)


def swaying(time):
    """The demo's drive, with the sway of a hand."""
    rotation = Rotation.from_rotvec(0.06 * np.sin(np.array([2.9, 2.1, 3.7]) * time))
    return pose_at(time) @ rigid(rotation.as_matrix(), 0.12 * np.sin(np.array([3.1, 3.9, 2.3]) * time))


def driving(time):
    """A base that goes where it faces, along an arc."""
    base = rigid(
        Rotation.from_euler("z", 0.05 * time).as_matrix(), (30 * np.sin(0.05 * time), 30 - 30 * np.cos(0.05 * time), 0)
    )
    return CAMERA_FROM_BASE @ base @ invert(CAMERA_FROM_BASE)


def standing(time):
    return np.eye(4)


def cruising(time):
    return rigid(np.eye(3), (0.0, 0.0, 1.5 * time))


def imu_reading(path, time, camera_from_imu=IMU.camera_from_imu, step=1e-3):
    before, now, after = (path(time + shift) @ camera_from_imu for shift in (-step, 0, step))
    acceleration = (before - 2 * now + after)[:3, 3] / step**2
    return np.append(se3_log(invert(before) @ after)[3:] / (2 * step), now[:3, :3].T @ (acceleration - GRAVITY))


def nanoseconds(time):
    return stamp(0) + round(time * 1e9)


@cache
def imu_readings(path, frames, offset=0.0):
    random = np.random.default_rng(0)
    return tuple(
        Reading(Role.IMU, nanoseconds(time + offset), imu_reading(path, time) + BIAS + random.normal(0, NOISE))
        for time in np.arange(-0.3, frames / 10 + 0.3, 0.01)
    )


def wheel_readings(path, frames, gain=lambda time: 1.0):
    random = np.random.default_rng(0)
    readings = []
    for time in np.arange(-0.1, frames / 10 + 0.1, 0.02):
        before, after = (path(time + shift) @ CAMERA_FROM_BASE for shift in (-0.01, 0.01))
        twist = se3_log(invert(before) @ after) / 0.02 * random.normal(1, 0.02, 6) * (1, 0, 0, 0, 0, 1)
        readings.append(Reading(Role.WHEELS, nanoseconds(time), twist * gain(time)))
    return tuple(readings)


def truth_of(path, frames):
    return np.array([path(index / 10) for index in range(frames)])


@cache
def sensor_frames_of(path, frames, mode):
    sensor_frames = (render_frame(each, mode, index / 10) for index, each in enumerate(truth_of(path, frames)))
    return tuple(sensor_frame._replace(imu=IMU, camera_from_base=CAMERA_FROM_BASE) for sensor_frame in sensor_frames)


def darkened(sensor_frames, first, last):
    return [
        dark(sensor_frame) if first <= index < last else sensor_frame
        for index, sensor_frame in enumerate(sensor_frames)
    ]


def fuse(sensor_frames, readings, settings=(), ahead=0.0, arrivals=None):
    """Each frame comes after the readings up to its own stamp, and `ahead` seconds more."""
    odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK | dict(settings)))
    arrivals = arrivals or [reading.stamp for reading in readings]
    waiting = sorted(zip(arrivals, readings, strict=True), key=lambda pair: -pair[0])
    estimates = []
    for index, sensor_frame in enumerate(sensor_frames):
        while waiting and waiting[-1][0] <= stamp(index) + ahead * 1e9:
            waiting.pop()[1].feed(odometry)
        estimates.append(sensor_frame.feed(odometry, stamp(index)))
    return estimates


def size(estimates, truth):
    """Of the path, over the true one."""
    lengths = (
        np.linalg.norm(np.diff(np.array(poses)[::5, :3, 3], axis=0), axis=1).sum()
        for poses in ([each.pose for each in estimates], truth)
    )
    return np.divide(*lengths)
