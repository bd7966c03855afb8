"""One reading of the IMU or the wheels, and the values in their messages."""

from typing import Any, NamedTuple

import numpy as np

from voldor_ros.messages.roles import Role
from voldor_ros.odometry import Odometry

LOOKAHEAD = 200_000_000  # Nanoseconds. A recorded frame comes with its readings up to so far ahead, for a time offset.
_LACKING = -1.0  # The first element of the covariance of a quantity that an IMU does not measure.


class Reading(NamedTuple):
    """One measurement of the IMU or the wheels, with its stamp in nanoseconds."""

    role: Role
    stamp: int
    values: np.ndarray
    """(6,) the IMU's angular velocity and acceleration; or the base's twist."""

    def feed(self, odometry: Odometry) -> None:
        """Hand it to the odometry."""
        add = odometry.add_imu if self.role is Role.IMU else odometry.add_wheels
        add(self.stamp / 1e9, self.values[:3], self.values[3:])


def imu_values(message: Any) -> np.ndarray:
    """Angular velocity and acceleration (6,) from a sensor_msgs/Imu. An acceleration that it lacks is zero."""
    values = _numbers(message.angular_velocity, message.linear_acceleration)
    if message.linear_acceleration_covariance[0] == _LACKING:
        values[3:] = 0.0
    return values


def lacks_rates(message: Any) -> bool:
    """Whether a sensor_msgs/Imu says that it has no angular velocity."""
    return bool(message.angular_velocity_covariance[0] == _LACKING)


def twist_values(message: Any) -> np.ndarray:
    """The twist (6,) in a nav_msgs/Odometry."""
    return _numbers(message.twist.twist.linear, message.twist.twist.angular)


def _numbers(first: Any, second: Any) -> np.ndarray:
    return np.array([first.x, first.y, first.z, second.x, second.y, second.z], float)
