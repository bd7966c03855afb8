"""An IMU's readings along the view's axes, with the noise that they really have."""

import copy

import numpy as np

from voldor_ros.geometry.lie import orthonormal
from voldor_ros.sensors.imu.parameters import Imu
from voldor_ros.sensors.imu.preintegration import Preintegrated, preintegrate
from voldor_ros.sensors.samples import Samples


def _per_sensor(gyroscope: float, accelerometer: float) -> np.ndarray:
    return np.repeat([gyroscope, accelerometer], 3)


_INFLATION = 2.0  # Of the stated noise, which is that of a part at rest on a table.
_LEAST_DENSITIES = _per_sensor(1e-4, 2e-3)  # No IMU agrees with a camera more closely, whatever its file says.
_LEAST_WALKS = _per_sensor(1e-5, 5e-4)  # The same for the biases' random walks.
_RATE_FRACTION = 0.003  # √s. Of the rate, for the errors of the gyroscope's gain and of the extrinsics.
_VIBRATION_FRACTION = 0.3  # Of the change from one reading to the next, which may hide more than the readings show.
_USUAL_SPACING = 0.025  # Seconds between readings. What happens in a longer gap is guessed.
_UNSEEN_CHANGE = _per_sensor(3.0, 10.0)  # rad/s² and m/s³, at which the readings may have changed in a gap.
_LONGEST_CHANGE = 0.5  # Seconds, over which such a change goes on.
_RATE_SPAN = 0.02  # Seconds to each side, over which an instant's angular rate is taken.


class ImuModel:
    """Rotates an IMU's readings into the view, and preintegrates them. Times are on the IMU's own clock."""

    def __init__(self, samples: Samples, imu: Imu, view_from_imu: np.ndarray) -> None:
        self.samples = samples
        self.first_node: float = 0
        """Links that begin before this frame were measured with other extrinsics, and have no IMU factor."""
        self.rotation = orthonormal(view_from_imu)[:3, :3]
        """view_from_imu."""
        self.lever = -view_from_imu[:3, 3]
        """From the IMU to the camera."""
        densities = _per_sensor(imu.gyroscope_noise_density, imu.accelerometer_noise_density)
        self.densities = _INFLATION * np.maximum(densities, _LEAST_DENSITIES)
        self.walks = np.maximum(_per_sensor(imu.gyroscope_random_walk, imu.accelerometer_random_walk), _LEAST_WALKS)
        """Of the biases."""

    def copy_from(self, start: float) -> "ImuModel":
        """With the readings from this time on, for another thread to read."""
        other = copy.copy(self)
        other.samples = self.samples.copy_from(start)
        return other

    def integrated(self, start: float, end: float, bias: np.ndarray) -> Preintegrated:
        """The motion from one time to a later one."""
        durations, values, spacings = self.samples.between(start, max(start, end))
        readings = self.rotated(values)
        changes = np.diff(readings, axis=0, prepend=readings[:1])
        unseen = _UNSEEN_CHANGE * np.clip(spacings - _USUAL_SPACING, 0.0, _LONGEST_CHANGE)[:, None]
        variances = self.densities**2 + ((_VIBRATION_FRACTION * changes) ** 2 + unseen**2) * spacings[:, None]
        variances[:, :3] += _RATE_FRACTION**2 * ((readings[:, :3] - bias[:3]) ** 2).sum(axis=1, keepdims=True)
        return preintegrate(durations, readings, np.sqrt(variances), bias)

    def reading_at(self, time: float) -> np.ndarray:
        """(6,) smoothed a little."""
        durations, values, _ = self.samples.between(time - _RATE_SPAN, time + _RATE_SPAN)
        return self.rotated(durations @ values / durations.sum())

    def reading_variances(self, motion: Preintegrated) -> np.ndarray:
        """(6,) of `reading_at`, during this motion."""
        return motion.covariance.diagonal()[3:] / (2.0 * _RATE_SPAN * max(motion.duration, _RATE_SPAN))

    def rotated(self, values: np.ndarray) -> np.ndarray:
        """Readings (..., 6) along the view's axes."""
        return (values.reshape(-1, 3) @ self.rotation.T).reshape(values.shape)
