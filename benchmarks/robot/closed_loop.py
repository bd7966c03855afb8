"""The simulated robot, under the real node, is steered to goals in a flat that `benchmarks.robot.grids` has mapped.

The planner sees only `map`, tf and `~/scan`. Each goal lies in another room than the last. The drive is in the other
light, at no more than its own pace. Prints Markdown.
"""

import contextlib
import multiprocessing
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nav_msgs.msg import OccupancyGrid, Odometry
from sensor_msgs.msg import LaserScan, PointCloud2

from benchmarks.robot import body
from benchmarks.robot.drive import true_base_poses
from benchmarks.robot.flat import room_of
from benchmarks.robot.grids import SETUPS, map_file, parser_for
from benchmarks.robot.live_robot import WALKER_RADIUS, LiveRobot
from benchmarks.robot.planner import Planner
from benchmarks.robot.record import stamp_at
from benchmarks.robot.scenario import named
from benchmarks.table import print_head, print_row, with_worst
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.messages.tf.transforms import Transforms, stamp_of
from voldor_ros.ros import round_trip
from voldor_ros.ros.conversion import LATCHED, TFMessage

_GOALS = 20
_GOAL_DISTANCES = (2.0, 4.5)  # Metres from the last one, in a straight line.
_GOAL_CLEARANCE = 0.35  # Metres from any fixed thing.
_REACHED = 0.15  # Metres.
_PATIENCE = 90.0  # Seconds for one goal.
_PERIOD = body.FRAME_TICKS / body.RATE
_REPLAN = 8  # Frames.
_STALE_SCAN = 1.0  # Seconds, after which the robot stops, as under config/nav2.yaml.
_START = 300.0  # Seconds for the node to start.
_ANSWER = 1.0  # Seconds for it to answer a frame.
_REMAPPINGS = {
    "image": "/camera/left/image_raw",
    "camera_info": "/camera/left/camera_info",
    "depth/image": "/camera/depth/image_raw",
    "imu": "/imu/data_raw",
    "wheel/odom": "/odom",
    "odom": "/vo",
}


class Errand(NamedTuple):
    """What is run."""

    clips: Path
    mapped: Path
    """The drive that the map is from."""
    map_file: Path
    goals: int
    is_camera_alone: bool
    domain: int
    """Of DDS. Errands that run at once must not hear each other."""


class _Navigator:
    """Steers the robot frame by frame, and notes what only the simulator knows."""

    def __init__(self, robot: LiveRobot, heard: round_trip.Listener) -> None:
        self._robot = robot
        self._messages = heard.messages
        self._tf = Transforms()
        self._map_holds_until = 0
        grids: list[OccupancyGrid] = []
        heard.node.create_subscription(OccupancyGrid, "/map", grids.append, LATCHED)
        heard.node.create_subscription(TFMessage, "/tf", self._hear_tf, 100)
        for topic, kind in (("/vo", Odometry), ("/voldor/scan", LaserScan)):
            heard.listen(topic, kind)
        self.cloud_stamps: list[float] = []
        heard.node.create_subscription(
            PointCloud2, "/voldor/depth/points", lambda cloud: self.cloud_stamps.append(stamp_of(cloud) / 1e9), 10
        )
        self.clearances: list[tuple[float, float]] = []
        """At each frame: metres from the robot's edge to any fixed thing, and to the walker."""
        self.frames_without_pose = 0
        self._due = 0.0
        self._scanned_at = 0
        deadline = time.monotonic() + _START
        while not (grids and self._messages["/voldor/scan"] and self._pose() is not None):
            assert time.monotonic() < deadline, "the node has given no grid, scan or pose"
            self._step(0.0, 0.0)
        info = grids[-1].info
        cells = np.array(grids[-1].data, np.int8).reshape(info.height, info.width)
        self._planner = Planner(cells, info.resolution, np.array([info.origin.position.x, info.origin.position.y]))

    def go_to(self, goal: np.ndarray) -> None:
        """Until the planner takes the robot to be there, or the patience is used up."""
        needs_plan = True
        for frame in range(round(_PATIENCE / _PERIOD)):
            self._read_scans()
            pose = self._pose()
            command: tuple[float, float] | None = (0.0, 0.0)
            self.frames_without_pose += pose is None
            needs_plan |= frame % _REPLAN == 0
            if pose is not None and (stamp_at(self._robot.tick) - self._scanned_at) / 1e9 < _STALE_SCAN:
                if needs_plan:
                    self._planner.plan(pose[:2, 3], goal)
                    needs_plan = False
                command = self._planner.command(pose)
            if command is None:
                break
            self._step(*command)
        for _ in range(_REPLAN):
            self._step(0.0, 0.0)

    def _hear_tf(self, message: TFMessage) -> None:
        self._tf.add(message, is_static=False)
        for each in message.transforms:
            if each.header.frame_id == "map":
                self._map_holds_until = stamp_of(each)

    def _pose(self) -> np.ndarray | None:
        """None too if the link to `map` is no longer sent."""
        stamp = stamp_at(self._robot.tick)
        return self._tf.find_at("map", "base_link", stamp) if self._map_holds_until >= stamp else None

    def _read_scans(self) -> None:
        scans = self._messages["/voldor/scan"]
        while scans:
            scan = scans.popleft()
            elapsed, self._scanned_at = (stamp_of(scan) - self._scanned_at) / 1e9, stamp_of(scan)
            azimuths = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
            pose = self._tf.find_at("map", scan.header.frame_id, self._scanned_at)
            self._planner.add_scan(azimuths, np.array(scan.ranges), pose, elapsed)

    def _step(self, speed: float, turn_rate: float) -> None:
        robot = self._robot
        time.sleep(max(0.0, self._due - time.monotonic()))
        self._due = time.monotonic() + _PERIOD
        robot.step(speed, turn_rate)
        answers = self._messages["/vo"]
        deadline = time.monotonic() + _ANSWER
        while not (answers and stamp_of(answers[-1]) == stamp_at(robot.tick)) and time.monotonic() < deadline:
            time.sleep(0.002)
        position = robot.pose[:2, 3]
        to_walker = np.linalg.norm(robot.walker - position) - WALKER_RADIUS
        self.clearances.append((robot.flat.clearance(position[None])[0] - body.RADIUS, to_walker - body.RADIUS))


def _goals(robot: LiveRobot, mapped_path: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Positions (2,) on the floor plan, where the robot has been while it mapped."""
    random = np.random.default_rng(0)
    candidates = mapped_path[robot.flat.clearance(mapped_path) > _GOAL_CLEARANCE]
    candidates = np.unique(candidates.round(1), axis=0)
    rooms = room_of(candidates)
    goal = mapped_path[0]
    for _ in range(count):
        distances = np.linalg.norm(candidates - goal, axis=1)
        is_elsewhere = (rooms >= 0) & (rooms != room_of(goal[None])[0]) & (distances > _GOAL_DISTANCES[0])
        is_near = distances <= max(_GOAL_DISTANCES[1], distances[is_elsewhere].min())
        goal = random.choice(candidates[is_elsewhere & is_near])
        yield goal


def _run(errand: Errand) -> list[object]:
    truth = true_base_poses(errand.mapped)
    map_from_plan = invert(truth[0])
    settings = {"mode": "rgbd", "flow.backend": "raft", "planar": True, "grid.enabled": True, "threads": 1}
    settings |= {"map.load": str(errand.map_file), "map.initial_pose": "0 0 0"}
    settings |= {"publish_tf": errand.is_camera_alone, "publish_map_tf": True}
    remappings = [word for name, topic in _REMAPPINGS.items() for word in ("-r", f"{name}:={topic}")]
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(errand.map_file.with_suffix(".log").open("w"))
        stack.enter_context(round_trip.node_process(settings, errand.domain, remappings, log))
        heard = stack.enter_context(round_trip.listener(errand.domain, kept=100))
        robot = LiveRobot(heard.node, errand.clips, named(f"{errand.mapped.name}-again"), errand.is_camera_alone)
        stack.callback(robot.close)
        navigator = _Navigator(robot, heard)
        start, errors = robot.tick, []
        for goal in _goals(robot, truth[:, :2, 3], errand.goals):
            navigator.go_to(transform(map_from_plan, np.append(goal, 0.0))[:2])
            errors.append(float(np.linalg.norm(robot.pose[:2, 3] - goal)))
    clearances = np.array(navigator.clearances)
    is_touching = (clearances < 0).any(axis=1)
    return [
        f"seed {errand.mapped.name}",
        f"{np.count_nonzero(np.array(errors) < _REACHED)} of {len(errors)}",
        with_worst(errors, ".3f"),
        np.count_nonzero(is_touching[1:] & ~is_touching[:-1]),
        "{:.2f}; {:.2f}".format(*clearances.min(axis=0)),
        f"{(robot.tick - start) / body.RATE:.0f}",
        navigator.frames_without_pose,
        f"{np.diff(navigator.cloud_stamps[1:]).max():.2f}",
    ]


def main() -> None:
    """Run and print. Each node's log goes beside its map."""
    parser = parser_for(__doc__)
    parser.add_argument("--goals", type=int, default=_GOALS)
    parser.add_argument("--camera-alone", action="store_true", help="without the wheels and the IMU")
    parser.add_argument("--at-once", type=int, default=1, metavar="N", help="flats at a time")
    arguments = parser.parse_args()
    drives = [arguments.drives / seed for seed in arguments.seeds]
    errands = [
        Errand(
            arguments.clips,
            drive,
            map_file(arguments.maps, drive, SETUPS["rgbd"]),
            arguments.goals,
            arguments.camera_alone,
            round_trip.private_domain(index),
        )
        for index, drive in enumerate(drives)
    ]
    titles = ["Goals reached", "Error, m: median (worst)", "Collisions", "Least clearance, m: things; the walker"]
    print_head(["", *titles, "Seconds", "Frames without a pose", "Longest gap between clouds, s"])
    with multiprocessing.get_context("spawn").Pool(arguments.at_once, maxtasksperchild=1) as pool:
        for cells in pool.imap(_run, errands):
            print_row(cells)


if __name__ == "__main__":
    main()
