"""The robot's true motion under a controller like Nav2's, and what its IMU and its wheels read of it."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from benchmarks.robot.body import BASE_FROM, IMU, IMU_TICKS, RATE, TRACK, WHEEL_TICKS
from benchmarks.robot.scenario import Scenario

_SPEED = 0.5  # m/s.
_TURN_RATE = 1.0  # rad/s.
_ACCELERATION = 0.8  # m/s².
_TURN_ACCELERATION = 2.5  # rad/s².
_COMMAND_RATE = 20  # Hz.
_LOOKAHEAD = 55  # Centimetres along the path.
_SWAY = (0.02, 0.08)  # Metres and radians, of a hand.


def _wrapped(angle: float) -> float:
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Controller:
    """Turns to the heading, and then follows the path by pure pursuit."""

    def __init__(self, start: tuple[float, float, float], random: np.random.Generator) -> None:
        self._random = random
        self.states = [(start[0], start[1], np.radians(start[2]), 0.0, 0.0)]
        """At each tick: x, y, yaw, speed and rate of turn."""

    def wait(self, seconds: float) -> None:
        """Stand."""
        for _ in range(round(seconds * _COMMAND_RATE)):
            self.command(0, 0)

    def face(self, degrees: float) -> None:
        """Turn on the spot."""
        while abs(error := _wrapped(np.radians(degrees) - self.states[-1][2])) > 0.04:
            self.command(0, np.sign(error) * min(_TURN_RATE, np.sqrt(2.0 * abs(error))))

    def back(self, metres: float) -> None:
        """Reverse in a straight line."""
        start = self._position
        while np.linalg.norm(self._position - start) < metres - 0.04:
            self.command(-_SPEED / 2, 0)
        self.wait(0.5)

    def go(self, *points: tuple[float, float]) -> None:
        """Drive through the points, and stop at the last."""
        corners = np.array([self._position, *points])
        path = np.vstack([np.linspace(a, b, int(np.linalg.norm(b - a) * 100)) for a, b in itertools.pairwise(corners)])
        self.face(np.degrees(np.arctan2(*(corners[1] - corners[0])[::-1])))
        while (left := len(path) - 1 - (near := np.linalg.norm(path - self._position, axis=1).argmin())) > 3:
            carrot = path[min(near + _LOOKAHEAD, len(path) - 1)] - self._position
            bearing = _wrapped(np.arctan2(carrot[1], carrot[0]) - self.states[-1][2])
            curvature = 2 * np.sin(bearing) / max(np.linalg.norm(carrot), 0.4)
            speed = min(_SPEED, 0.7 / max(abs(curvature), 1e-3), np.sqrt(_ACCELERATION * left / 100))
            self.command(speed, speed * curvature + self._random.normal(0, 0.03))
        self.wait(0.3)

    @property
    def _position(self) -> np.ndarray:
        return np.array(self.states[-1][:2])

    def command(self, speed: float, turn_rate: float, ticks: int = RATE // _COMMAND_RATE) -> None:
        """Approach this velocity for so many ticks."""
        for _ in range(ticks):
            x, y, yaw, v, w = self.states[-1]
            v += np.clip((speed - v) * 15, -_ACCELERATION, _ACCELERATION) / RATE
            w += np.clip((turn_rate - w) * 15, -_TURN_ACCELERATION, _TURN_ACCELERATION) / RATE
            self.states.append((x + v * np.cos(yaw) / RATE, y + v * np.sin(yaw) / RATE, yaw + w / RATE, v, w))


class Motion(NamedTuple):
    """At each tick."""

    times: np.ndarray
    world_from_base: np.ndarray
    speed: np.ndarray
    turn_rate: np.ndarray


def true_motion(scenario: Scenario, random: np.random.Generator) -> Motion:
    """The body nods when it speeds up, and shakes a little while it rolls."""
    controller = Controller(scenario.start, random)
    for name, *arguments in scenario.commands:
        getattr(controller, name)(*arguments)
    x, y, yaw, speed, turn_rate = np.array(controller.states).T
    shake = gaussian_filter1d(random.normal(size=(3, len(x))), RATE / 30)
    shake *= gaussian_filter1d(np.abs(speed) / _SPEED + 0.3 * np.abs(turn_rate), RATE / 10) / shake.std()
    shake *= scenario.vibration
    nod = -0.006 * gaussian_filter1d(np.gradient(speed) * RATE, RATE / 15)
    poses = np.tile(np.eye(4), (len(x), 1, 1))
    angles = np.column_stack([0.0012 * shake[0], 0.0015 * shake[1] + nod, yaw])
    poses[:, :3, :3] = Rotation.from_euler("xyz", angles).as_matrix()
    poses[:, :3, 3] = np.column_stack([x, y, 0.0003 * shake[2]])
    if scenario.is_hand_held:
        sway = gaussian_filter1d(random.normal(size=(6, len(x))), RATE / 5)
        sway *= np.repeat(_SWAY, 3)[:, None] / sway.std()
        poses[:, :3, :3] = poses[:, :3, :3] @ Rotation.from_rotvec(sway[3:].T).as_matrix()
        poses[:, :3, 3] += sway[:3].T
    return Motion(np.arange(len(x)) / RATE, poses, speed, turn_rate)


def imu_readings(motion: Motion, random: np.random.Generator) -> np.ndarray:
    """(N, 6) of a cheap MEMS part: white noise, a bias that walks, and a gain that is 0.3 % off."""
    poses = motion.world_from_base @ BASE_FROM[IMU]
    rotations = Rotation.from_matrix(poses[:, :3, :3])
    ends = ((1, 1), (0, 0))
    rates = np.pad((rotations[:-2].inv() * rotations[2:]).as_rotvec() * RATE / 2, ends, "edge")
    accelerations = np.pad(np.diff(poses[:, :3, 3], 2, axis=0) * RATE**2, ends, "edge")

    def measured(true: np.ndarray, density: float, bias: float, walk: float) -> np.ndarray:
        true = gaussian_filter1d(true, 1.5, axis=0)[::IMU_TICKS]
        root = np.sqrt(RATE / IMU_TICKS)
        noisy = true * random.normal(1, 0.003, 3) + random.normal(0, density * root, true.shape)
        return noisy + random.normal(0, bias, 3) + random.normal(0, walk / root, true.shape).cumsum(axis=0)

    forces = rotations.inv().apply(accelerations + np.array([0, 0, 9.81]))
    return np.hstack([measured(rates, 2e-4, 0.005, 3e-5), measured(forces, 2e-3, 0.05, 5e-4)])


def wheel_readings(motion: Motion, scenario: Scenario, random: np.random.Generator) -> np.ndarray:
    """(N, 2) the speed and the rate of turn, with the slips, the wrong radii, and 1 % of noise on each wheel."""
    times = motion.times[::WHEEL_TICKS]
    rims = (motion.speed[:, None] + np.outer(motion.turn_rate, (-TRACK / 2, TRACK / 2)))[::WHEEL_TICKS]
    for slip in scenario.slips:
        rims[(times >= slip.start) & (times < slip.start + slip.seconds)] += (slip.left, slip.right)
    rims *= scenario.wheel_gains * random.normal(1, 0.01, rims.shape)
    return np.column_stack([rims.mean(axis=1), (rims[:, 1] - rims[:, 0]) / TRACK])


def dead_reckoning(speeds: np.ndarray, turn_rates: np.ndarray, periods: np.ndarray | float) -> np.ndarray:
    """The base's poses (N, 4, 4) on a plane."""
    yaw = np.cumsum(turn_rates * periods)
    poses = np.tile(np.eye(4), (len(yaw), 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("z", yaw[:, None]).as_matrix()
    poses[:, :2, 3] = np.cumsum(poses[:, :2, 0] * (speeds * periods)[:, None], axis=0)
    return poses
