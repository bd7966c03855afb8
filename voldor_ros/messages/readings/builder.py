"""From the messages of an IMU and of wheels, as their drivers send them, to readings."""

import logging
from collections.abc import Mapping
from typing import Any

from voldor_ros.geometry.lie import adjoint
from voldor_ros.messages.readings.reading import Reading, imu_values, lacks_rates, twist_values
from voldor_ros.messages.readings.split_imu import SplitImu
from voldor_ros.messages.readings.wheel_poses import WheelPoses
from voldor_ros.messages.roles import Role
from voldor_ros.messages.tf.transforms import Transforms, pose_from
from voldor_ros.sensors.buffer import holds_numbers

_ALONE = 1_000_000_000  # Nanoseconds for which an accelerometer may send before its gyroscope does.

logger = logging.getLogger(__name__)


class ReadingBuilder:
    """Makes readings of messages. An IMU on one topic is preferred to one on two.

    `topics` has each role's name, for warnings.
    """

    def __init__(self, base_frame: str, topics: Mapping[Role, str], transforms: Transforms) -> None:
        self._base_frame = base_frame
        self._topics = topics
        self._transforms = transforms
        self.imu_frame: str | None = None
        self._has_whole_imu = False
        self._first_acceleration: int | None = None
        self._split = SplitImu()
        self._wheel_poses = WheelPoses()
        self._told: set[tuple[Role, str]] = set()

    def readings(self, role: Role, message: Any, stamp: int) -> list[Reading]:
        """The readings that this message completes."""
        values = twist_values(message) if role is Role.WHEELS else imu_values(message)
        if role in (Role.GYRO, Role.ACCEL):
            values[slice(3, 6) if role is Role.GYRO else slice(3)] = 0.0
        if role in (Role.IMU, Role.GYRO) and lacks_rates(message):
            self._tell(role, "has no angular velocity, by its covariance, so it is not used")
            return []
        if not holds_numbers(values):
            self._tell(role, "held %s: readings that hold NaN are left out", values.tolist())
            return []
        if role is Role.WHEELS:
            return self._of_wheels(Reading(role, stamp, values), message)
        reading = Reading(Role.IMU, stamp, values)
        self._has_whole_imu |= role is Role.IMU
        if self._has_whole_imu and role is not Role.IMU:
            return []
        if role is Role.ACCEL:
            return self._of_accelerometer(reading, message.header.frame_id)
        self.imu_frame = message.header.frame_id
        return [reading] if role is Role.IMU else self._split.add_rate(reading)

    def _of_accelerometer(self, reading: Reading, frame: str) -> list[Reading]:
        self._first_acceleration = self._first_acceleration or reading.stamp
        if self.imu_frame is None and reading.stamp - self._first_acceleration > _ALONE:
            self._tell(Role.ACCEL, "is not used, because no gyroscope sends beside it")
        link = self._transforms.find(self.imu_frame, frame) if self.imu_frame and frame else None
        if link is not None:
            reading.values[3:] = link[:3, :3] @ reading.values[3:]
        return self._split.add_acceleration(reading)

    def _of_wheels(self, own: Reading, message: Any) -> list[Reading]:
        reading: Reading | None = own
        if not self._wheel_poses.has_twist:
            pose = pose_from(message.pose.pose.position, message.pose.pose.orientation)
            reading = self._wheel_poses.reading_for(own, pose, self._topics[Role.WHEELS])
        if reading is None:
            return []
        if self._transforms.is_carried_by(message.child_frame_id, self._base_frame):
            base_from_child = self._transforms.find(self._base_frame, message.child_frame_id)
            if base_from_child is not None:
                reading = reading._replace(values=adjoint(base_from_child) @ reading.values)
        return [reading]

    def _tell(self, role: Role, problem: str, *values: object) -> None:
        if (role, problem) not in self._told:
            self._told.add((role, problem))
            logger.warning("%s %s", self._topics[role], problem % values)
