"""A Kalman filter that joins the IMU's motion with the pose that vision finds for each frame.

Velocity and gravity are kept along the view's own axes, in metres. So they outlive a map, and a map's drift or its
scale touches only the pose and `log_unit`.
"""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import rigid, skew, so3_exp, so3_log
from voldor_ros.inertial.imu import GRAVITY
from voldor_ros.inertial.preintegration import Preintegrated

# The errors' places in the covariance. The position's is along the world's axes, and the turn's on the right.
POSITION = slice(0, 3)
TURN = slice(3, 6)
VELOCITY = slice(6, 9)
DOWN = slice(9, 12)
BIAS = slice(12, 18)
UNIT = 18
OFFSET = 19
SIZE = 20

_SURPRISE = 16.8  # Variances, which one in a hundred true errors of six dimensions passes. A larger one counts less.


class Belief(NamedTuple):
    """The state at one time of the IMU's clock."""

    time: float
    world_from_view: np.ndarray
    velocity: np.ndarray
    """Of the IMU."""
    gravity: np.ndarray
    bias: np.ndarray
    log_unit: float
    """The logarithm of a metre's length in the map."""
    time_offset: float
    covariance: np.ndarray

    def sigma(self, part: slice | int) -> float:
        """The standard deviation of one of the errors; of a vector's length."""
        return math.sqrt(np.diag(self.covariance)[part].sum())

    def advanced(self, motion: Preintegrated, lever: np.ndarray, walks: np.ndarray) -> "Belief":
        """After a motion that was integrated with this belief's bias. `walks` (6,) are the biases' random walks."""
        elapsed = motion.duration
        to_world = math.exp(self.log_unit) * self.world_from_view[:3, :3]
        back = motion.rotation.T
        shift = self.velocity * elapsed + 0.5 * self.gravity * elapsed**2 + motion.position
        shift += motion.rotation @ lever - lever
        velocity = back @ (self.velocity + self.gravity * elapsed + motion.velocity)
        gravity = back @ self.gravity

        by_motion = np.zeros((SIZE, 9))
        by_motion[POSITION, :3] = to_world
        by_motion[POSITION, 3:6] = -to_world @ motion.rotation @ skew(lever)
        by_motion[TURN, 3:6] = np.eye(3)
        by_motion[VELOCITY, 3:6] = skew(velocity)
        by_motion[VELOCITY, 6:] = back
        by_motion[DOWN, 3:6] = skew(gravity)
        by_state = np.eye(SIZE)
        by_state[POSITION, TURN] = -to_world @ skew(shift)
        by_state[POSITION, VELOCITY] = to_world * elapsed
        by_state[POSITION, DOWN] = 0.5 * to_world * elapsed**2
        by_state[POSITION, UNIT] = to_world @ shift
        by_state[TURN, TURN] = by_state[VELOCITY, VELOCITY] = by_state[DOWN, DOWN] = back
        by_state[VELOCITY, DOWN] = back * elapsed
        by_state[:, BIAS] += by_motion @ motion.by_bias
        covariance = by_state @ self.covariance @ by_state.T + by_motion @ motion.covariance @ by_motion.T
        covariance[BIAS, BIAS] += np.diag(walks**2 * elapsed)
        pose = rigid(self.world_from_view[:3, :3] @ motion.rotation, self.world_from_view[:3, 3] + to_world @ shift)
        return self._replace(
            time=self.time + elapsed, world_from_view=pose, velocity=velocity, gravity=gravity, covariance=covariance
        )

    def camera_velocity(self, rate: np.ndarray, lever: np.ndarray) -> np.ndarray:
        """In m/s, along the view's axes, where the gyroscope reads `rate`."""
        return self.velocity + skew(rate - self.bias[:3]) @ lever

    def seen_at(
        self, world_from_view: np.ndarray, noise: np.ndarray, rate: np.ndarray, lever: np.ndarray, learns_unit: bool
    ) -> tuple["Belief", float]:
        """After vision's pose, whose `noise` (6, 6) is in the view's frame; and the surprise at it, in variances."""
        back = self.world_from_view[:3, :3].T
        shift = back @ (world_from_view[:3, 3] - self.world_from_view[:3, 3])
        error = np.concatenate([shift, so3_log(back @ world_from_view[:3, :3])])
        by_state = np.zeros((6, SIZE))
        by_state[:3, POSITION] = back
        by_state[3:, TURN] = np.eye(3)
        by_state[:3, OFFSET] = math.exp(self.log_unit) * self.camera_velocity(rate, lever)
        by_state[3:, OFFSET] = rate - self.bias[:3]
        return self._updated(error, by_state, noise, learns_unit)

    def moving_at(self, velocity: np.ndarray, noise: np.ndarray, rate: np.ndarray, lever: np.ndarray) -> "Belief":
        """After a measurement of `camera_velocity`, with its noise (3, 3)."""
        by_state = np.zeros((3, SIZE))
        by_state[:, VELOCITY] = np.eye(3)
        return self._updated(velocity - self.camera_velocity(rate, lever), by_state, noise, learns_unit=True)[0]

    def loosened(self, position: float = 0.0, turn: float = 0.0, unit: float = 0.0) -> "Belief":
        """After the map has drifted by these standard deviations."""
        variances = np.zeros(SIZE)
        variances[POSITION] = position**2
        variances[TURN] = turn**2
        variances[UNIT] = unit**2
        return self._replace(covariance=self.covariance + np.diag(variances))

    def moved(self, world_from_view: np.ndarray, growth: float) -> "Belief":
        """The same state in a world in which it has this pose, and that is `growth` times as large."""
        by_state = np.eye(SIZE)
        by_state[POSITION, POSITION] = growth * world_from_view[:3, :3] @ self.world_from_view[:3, :3].T
        return self._replace(
            world_from_view=world_from_view,
            log_unit=self.log_unit + math.log(growth),
            covariance=by_state @ self.covariance @ by_state.T,
        )

    def _updated(
        self, error: np.ndarray, by_state: np.ndarray, noise: np.ndarray, learns_unit: bool
    ) -> tuple["Belief", float]:
        """A unit that is not learnt keeps its value and its variance, and still counts for the rest (Schmidt)."""
        shared = by_state @ self.covariance
        expected = shared @ by_state.T + noise
        surprise = float(error @ np.linalg.solve(expected, error))
        gain = np.linalg.solve(expected * max(1.0, surprise / _SURPRISE), shared).T
        change = gain @ error
        gravity = self.gravity + change[DOWN]
        down = gravity / np.linalg.norm(gravity)
        keeps_length = np.eye(SIZE)
        keeps_length[DOWN, DOWN] -= np.outer(down, down)
        covariance = keeps_length @ (self.covariance - gain @ shared) @ keeps_length.T
        if not learns_unit:
            change[UNIT] = 0.0
            covariance[UNIT, UNIT] = self.covariance[UNIT, UNIT]
        pose = self.world_from_view
        updated = self._replace(
            world_from_view=rigid(pose[:3, :3] @ so3_exp(change[TURN]), pose[:3, 3] + change[POSITION]),
            velocity=self.velocity + change[VELOCITY],
            gravity=GRAVITY * down,
            bias=self.bias + change[BIAS],
            log_unit=self.log_unit + change[UNIT],
            time_offset=self.time_offset + change[OFFSET],
            covariance=0.5 * (covariance + covariance.T),
        )
        return updated, surprise
