"""The simulated robot under a program's command, as its drivers would show it on ROS, and a person who walks about."""

from pathlib import Path

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, Imu

from benchmarks.robot import body
from benchmarks.robot.flat import Flat
from benchmarks.robot.kinematics import Controller
from benchmarks.robot.record import Entry, image_entries, stamp_at, static_entry, wheel_entries
from benchmarks.robot.renderer import Renderer
from benchmarks.robot.scenario import Scenario
from voldor_ros.geometry.base_plane import planar_pose
from voldor_ros.messages import outgoing
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill

WALKER_RADIUS = 0.2  # Metres.
_WALK = np.array([(0, 9.5, 4.4), (3, 9.5, 4.4), (5.5, 7.0, 4.3), (8, 4.6, 3.6), (11, 4.6, 3.6)])  # Seconds, x and y.
_POLITE = 0.6  # Metres. The walker takes no step that ends nearer to the robot, but does not make way for it either.
_WALKER_PATIENCE = 3.0  # Seconds, before the walker turns back.
_FAR_AWAY = np.full(3, 1e3)
_TYPES = {"Image": Image, "CameraInfo": CameraInfo, "Imu": Imu, "Odometry": Odometry, "TFMessage": TFMessage}
_GYROSCOPE = (2.8e-3, 0.005)  # The noise of one reading, and the bias: those of `imu_readings`.
_ACCELEROMETER = (2.8e-2, 0.05)


class LiveRobot:
    """With an RGB-D camera, and perhaps with wheels that publish their own `odom`, and an IMU. Close it."""

    def __init__(self, node: Node, clips: Path, scenario: Scenario, is_camera_alone: bool) -> None:
        self._node = node
        self._scenario = scenario = scenario._replace(walkers=[_WALK])
        self._is_camera_alone = is_camera_alone
        self._random = np.random.default_rng(scenario.seed)
        self.flat = Flat(clips, scenario)
        self._renderer = Renderer(self.flat.model(), scenario, self._random)
        self._controller = Controller(scenario.start, self._random)
        self._biases = self._random.normal(0, np.repeat([_GYROSCOPE[1], _ACCELEROMETER[1]], 3))
        self._odom_from_base = np.eye(4)
        self._publishers: dict[str, object] = {}
        self._walker_time = 0.0
        self._walker_pace = body.FRAME_TICKS / body.RATE
        self._walker_waited = 0.0
        self._send(static_entry(stamp_at(0)))

    @property
    def tick(self) -> int:
        """Of the last frame."""
        return len(self._controller.states) - 1

    @property
    def pose(self) -> np.ndarray:
        """The base's true one (4, 4), on the floor plan."""
        return planar_pose(*self._controller.states[-1][:3])

    @property
    def walker(self) -> np.ndarray:
        """The true position (2,)."""
        return _walker_at(self._walker_time)

    def step(self, speed: float, turn_rate: float) -> None:
        """Drive on for one frame, and publish what the sensors measure."""
        first = self.tick + 1
        self._controller.command(speed, turn_rate, body.FRAME_TICKS)
        for tick in range(first, self.tick + 1) if not self._is_camera_alone else ():
            if tick % body.IMU_TICKS == 0:
                self._send_imu(tick)
            if tick % body.WHEEL_TICKS == 0:
                self._send_wheels(tick)
        self._walk()
        self._renderer.move_walkers(self._walker_time, _FAR_AWAY)
        camera = self.pose @ body.BASE_FROM[body.LEFT]
        image, depth = self._renderer.render(camera[None], self._controller.states[-1][4])
        for name, pixels in (("depth", depth), ("left", image)):
            self._send(*image_entries(name, stamp_at(self.tick), body.LEFT, pixels))

    def close(self) -> None:
        """Free the graphics context."""
        self._renderer.close()

    def _walk(self) -> None:
        later = self._walker_time + self._walker_pace
        now, then = (np.linalg.norm(_walker_at(each) - self.pose[:2, 3]) for each in (self._walker_time, later))
        is_in_the_way = then < min(now, _POLITE)
        self._walker_waited = self._walker_waited + abs(self._walker_pace) if is_in_the_way else 0.0
        if self._walker_waited > _WALKER_PATIENCE or not 0 <= later <= _WALK[-1, 0]:
            self._walker_pace *= -1
        elif not is_in_the_way:
            self._walker_time = later

    def _send_imu(self, tick: int) -> None:
        before, (speed, turn_rate) = (np.array(self._controller.states[each][3:]) for each in (tick - 1, tick))
        acceleration, turn_acceleration = (np.array([speed, turn_rate]) - before) * body.RATE
        base_from_imu = body.BASE_FROM[body.IMU]
        rate, lever = np.array([0.0, 0.0, turn_rate]), base_from_imu[:3, 3]
        force = np.array([acceleration, speed * turn_rate, 9.81])
        force += np.cross((0, 0, turn_acceleration), lever) + np.cross(rate, np.cross(rate, lever))
        noise = self._random.normal(0, np.repeat([_GYROSCOPE[0], _ACCELEROMETER[0]], 3))
        values = (np.array([rate, force]) @ base_from_imu[:3, :3]).ravel() + self._biases + noise
        self._send(
            ("/imu/data_raw", "sensor_msgs/msg/Imu", outgoing.imu(outgoing.header(stamp_at(tick), body.IMU), values))
        )

    def _send_wheels(self, tick: int) -> None:
        speed, turn_rate = self._controller.states[tick][3:]
        rims = (speed + turn_rate * np.array([-0.5, 0.5]) * body.TRACK) * self._scenario.wheel_gains
        left, right = rims * self._random.normal(1, 0.01, 2)
        speed, turn_rate = (left + right) / 2, (right - left) / body.TRACK
        period = body.WHEEL_TICKS / body.RATE
        self._odom_from_base = self._odom_from_base @ planar_pose(speed * period, 0.0, turn_rate * period)
        self._send(*wheel_entries(stamp_at(tick), speed, turn_rate, self._odom_from_base))

    def _send(self, *entries: Entry) -> None:
        for topic, kind, message in entries:
            kind = _TYPES[kind.rpartition("/")[2]]
            if topic not in self._publishers:
                self._publishers[topic] = self._node.create_publisher(kind, topic, LATCHED if "static" in topic else 50)
            self._publishers[topic].publish(fill(kind(), message))


def _walker_at(time: float) -> np.ndarray:
    return np.array([np.interp(time, _WALK[:, 0], _WALK[:, axis]) for axis in (1, 2)])
