"""Where the simulated robot's sensors sit, and how often they measure."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros import Camera
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import rigid

CAMERA = Camera(424, 240, fx=225.0, fy=225.0, cx=211.5, cy=119.5)  # 87 degrees wide, like a RealSense D455.
FISHEYE = Camera(480, 480, 145.5, 145.5, 240.8, 238.3, (-0.004, 0.002, -0.0007, 0.0), "equidistant")
FISHEYE_ANGLE = np.radians(95)  # From its axis to the rim of its image circle.
BASELINE = 0.075  # Metres.
TRACK = 0.40  # Metres between the wheels.
RADIUS = 0.22  # Metres, of its round footprint.
RATE = 600  # Ticks of the simulation in a second.
FRAME_TICKS = 40  # 15 Hz.
IMU_TICKS = 3  # 200 Hz.
WHEEL_TICKS = 12  # 50 Hz.


def pose(xyz: tuple[float, ...], rpy_degrees: tuple[float, ...] = (0, 0, 0)) -> np.ndarray:
    """(4, 4) from a position, and from roll, pitch and yaw."""
    return rigid(Rotation.from_euler("xyz", rpy_degrees, degrees=True).as_matrix(), xyz)


LEFT = "camera_optical_frame"
RIGHT = "right_optical_frame"
IMU = "imu_link"
_CAMERA_LINK = pose((0.18, 0.03, 0.30), (0, 4, 0))
BASE_FROM = {
    LEFT: _CAMERA_LINK @ LOOKING_FORWARD,
    RIGHT: _CAMERA_LINK @ pose((0, -BASELINE, 0)) @ LOOKING_FORWARD,
    IMU: pose((0.05, -0.02, 0.12), (0, 0, 90)),
}


class ExtraCamera(NamedTuple):
    """A further camera like the first, without depth."""

    base_from_camera: np.ndarray
    period: int = FRAME_TICKS
    phase: int = 0
    """The tick of its first image."""


_REAR = pose((-0.20, 0, 0.30), (0, 4, 180)) @ LOOKING_FORWARD
EXTRA_CAMERAS = {
    "rear": ExtraCamera(_REAR),
    "slow_rear": ExtraCamera(_REAR, period=60, phase=11),  # 10 Hz, and never at the first camera's instant.
    "port": ExtraCamera(pose((0, 0.20, 0.30), (0, 4, 90)) @ LOOKING_FORWARD),
    "starboard": ExtraCamera(pose((0, -0.20, 0.30), (0, 4, -90)) @ LOOKING_FORWARD),
}
