"""What a calibration says of an IMU."""

import math
from dataclasses import dataclass, fields

import numpy as np

from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import checked_transform

GRAVITY = 9.81  # m/s². It differs by 0.03 over the Earth, which the accelerometer's bias takes up.


@dataclass(frozen=True, eq=False)
class Imu:
    """An IMU's extrinsics and noise, under Kalibr's names. The defaults suit cheap parts."""

    camera_from_imu: np.ndarray | None = None
    """(4, 4), to the left camera's optical frame. Without it, the rotation is found from the motion."""
    gyroscope_noise_density: float = 4e-4
    """rad/s/√Hz."""
    gyroscope_random_walk: float = 4e-5
    """rad/s²/√Hz."""
    accelerometer_noise_density: float = 6e-3
    """m/s²/√Hz."""
    accelerometer_random_walk: float = 2e-3
    """m/s³/√Hz."""
    time_offset: float = 0.0
    """A guess at the IMU's stamp minus the camera's for one instant, in seconds."""

    def __post_init__(self) -> None:
        if self.camera_from_imu is not None:
            object.__setattr__(self, "camera_from_imu", checked_transform(self.camera_from_imu, "camera_from_imu"))
        for name in NOISE_NAMES:
            if not 0 <= getattr(self, name) < math.inf:
                raise CalibrationError(f"{name} must be a finite number that is not negative")
        if not math.isfinite(self.time_offset):
            raise CalibrationError("the IMU's time offset must be a finite number")

    def same_as(self, other: "Imu") -> bool:
        """Whether both say the same."""
        return all(np.array_equal(getattr(self, each.name), getattr(other, each.name)) for each in fields(self))


NOISE_NAMES = tuple(each.name for each in fields(Imu) if each.name.startswith(("gyroscope", "accelerometer")))
