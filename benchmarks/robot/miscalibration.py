"""What a robot that differs from its drawing would send."""

import math
from typing import NamedTuple

import numpy as np

from benchmarks.robot import body
from voldor_ros import Imu
from voldor_ros.geometry.lie import invert, rigid, so3_exp
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.roles import Role

_ANGLE = math.radians(5)
_SHIFT = 0.05  # Metres, along the floor.
LAG = 0.1  # Seconds.
_ROTATION_GAIN = 1.1


class Miscalibration(NamedTuple):
    """The camera is 5 degrees and 5 cm off, the IMU is rotated by 90 degrees, and the wheels lag and turn too far."""

    base_from_camera: np.ndarray
    base_from_imu: np.ndarray

    @classmethod
    def drawn(cls, seed: int) -> "Miscalibration":
        """The directions depend on the seed."""
        random = np.random.default_rng([seed, 1])
        axis, shift = random.normal(size=3), np.append(random.normal(size=2), 0.0)
        true = body.BASE_FROM[body.LEFT]
        rotation = so3_exp(_ANGLE * axis / np.linalg.norm(axis)) @ true[:3, :3]
        camera = rigid(rotation, true[:3, 3] + _SHIFT * shift / np.linalg.norm(shift))
        quarter = so3_exp(np.eye(3)[seed % 3] * math.pi / 2)
        return cls(camera, body.BASE_FROM[body.IMU] @ rigid(quarter))

    def sensor_frame(self, sensor_frame: SensorFrame) -> SensorFrame:
        """With the transforms of the drawing."""
        camera_from_base = invert(self.base_from_camera)
        return sensor_frame._replace(camera_from_base=camera_from_base, imu=Imu(camera_from_base @ self.base_from_imu))

    def reading(self, reading: Reading) -> Reading:
        """As the wheels would send it."""
        if reading.role is not Role.WHEELS:
            return reading
        return Reading(reading.role, reading.stamp + round(LAG * 1e9), reading.values * (1, 1, 1, 1, 1, _ROTATION_GAIN))
