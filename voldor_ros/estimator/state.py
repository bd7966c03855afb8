"""The estimator's variables.

The body frame is the first camera's rectified view. A pose is world_from_body and is perturbed on the right; every
other variable is a vector. Positions and velocities are in map units, each of which is exp(`LOG_SCALE`) metres.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert, per_axis, scaled_about, se3_exp, se3_log

_POSE = "pose"
_VELOCITY = "velocity"
_OFFSET = "offset"


class Key(NamedTuple):
    """The name of a variable."""

    kind: str
    node: int | None = None
    """A frame's number; None for what all nodes share."""
    camera: int = 0
    """The index of a camera that has its own."""

    def of_camera(self, camera: int) -> "Key":
        """The same variable of another camera."""
        return Key(self.kind, self.node, camera)


Values = dict[Key, np.ndarray]
"""The arrays are never written to, so another thread can be handed a shallow copy."""

LOG_SCALE = Key("log scale")
"""(1,)."""
GRAVITY_VECTOR = Key("gravity")
"""(3,) m/s², along the world's axes."""
BIAS = Key("bias")
"""(6,) of the gyroscope and the accelerometer, along the body's axes by the IMU's given extrinsics."""
TIME_OFFSET = Key("time offset")
"""(1,) the IMU's stamp minus the camera's."""
WHEEL_GAINS = Key("wheel gains")
"""(3,) logarithms of the measured over the true travel, and rotation; and the radians that unequal radii add to each
metre."""
GROUND_GAIN = Key("ground gain")
"""(1,) the same for `camera_height`."""
WHEEL_TIME_OFFSET = Key("wheel time offset")
"""(1,) the wheels' stamp minus the camera's."""
BASE_EXTRINSICS = Key("base extrinsics")
"""(6,) the translation and the rotation that the body's given pose on the base lacks, along the base's axes."""
IMU_EXTRINSICS = Key("IMU extrinsics")
"""(6,) the translation and the rotation that the IMU's given extrinsics lack, along the body's axes."""
CAMERA_EXTRINSICS = Key("camera extrinsics")
"""(6,) the same for each camera but the first."""
INTRINSICS = Key("intrinsics")
"""(3,) of each camera: see `Intrinsics`."""
INVERSE_DEPTHS = Key("inverse depths")
"""(M,) of each camera's landmarks. They are eliminated before each solution."""


def pose_key(node: int) -> Key:
    """(4, 4)."""
    return Key(_POSE, node)


def velocity_key(node: int) -> Key:
    """(3,) of the IMU, along the body's axes."""
    return Key(_VELOCITY, node)


def tilt_key(node: int) -> Key:
    """(2,) x and y of the floor's normal in the base's frame. The suspension moves it."""
    return Key("tilt", node)


def offset_key(node: int, camera: int) -> Key:
    """(6,) the twist by which a camera has moved from a keyframe's instant to the stamp of its own image."""
    return Key(_OFFSET, node, camera)


class Node(NamedTuple):
    """A frame at which the state is estimated."""

    number: int
    stamp: float
    body_from_base: np.ndarray
    """As it was given: see `BASE_EXTRINSICS`."""


def dimension(key: Key, value: np.ndarray) -> int:
    """Of the variable's perturbation."""
    return 6 if key.kind == _POSE else len(value)


def retracted(key: Key, value: np.ndarray, perturbation: np.ndarray) -> np.ndarray:
    """The value after a perturbation."""
    return value @ se3_exp(perturbation) if key.kind == _POSE else value + perturbation


def differences(keys: Iterable[Key], origin: Values, values: Values) -> np.ndarray:
    """The perturbations that lead from `origin` to `values`, one after the other."""
    parts = (
        se3_log(invert(origin[key]) @ values[key]) if key.kind == _POSE else values[key] - origin[key] for key in keys
    )
    return np.concatenate([np.zeros(0), *parts])


def rescaled(values: Values, factor: float, centre: np.ndarray) -> Values:
    """The same state in a map that is `factor` times as large around a point. In metres, nothing changes."""

    def converted(key: Key, value: np.ndarray) -> np.ndarray:
        if key.kind == _POSE:
            return scaled_about(value, factor, centre)
        if key.kind == _VELOCITY:
            return value * factor
        if key.kind == _OFFSET:
            return value * per_axis(factor, 1.0)
        return value - math.log(factor) if key == LOG_SCALE else value

    return {key: converted(key, value) for key, value in values.items()}


def rescaling_jacobian(values: Values, factor: float) -> np.ndarray:
    """The diagonal that takes perturbations of these values to those of `rescaled` ones."""
    parts = (
        per_axis(factor, 1.0)
        if key.kind in (_POSE, _OFFSET)
        else np.full(len(value), factor if key.kind == _VELOCITY else 1.0)
        for key, value in values.items()
    )
    return np.concatenate([np.zeros(0), *parts])


def rescaling_direction(values: Values, centre: np.ndarray) -> np.ndarray:
    """The derivative of `rescaled` by the factor's logarithm. A monocular camera cannot observe this direction."""
    step = 1e-4
    return differences(values, values, rescaled(values, math.exp(step), centre)) / step
