"""Renders one drive into a ROS 2 bag, with the true poses beside it. It takes about three minutes and 1 GB."""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer

from benchmarks.robot import body
from benchmarks.robot.flat import Flat
from benchmarks.robot.kinematics import Motion, dead_reckoning, imu_readings, true_motion, wheel_readings
from benchmarks.robot.renderer import Renderer
from benchmarks.robot.scenario import Scenario, named
from voldor_ros import Camera
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.transforms import Link
from voldor_ros.recordings.bags.storage import typestore
from voldor_ros.results.result_bag import build
from voldor_ros.results.trajectory_file import write_tum

_EPOCH = 1_700_000_000 * 10**9  # Nanoseconds at which each drive begins.
_TRUTH_TICKS = 10  # 60 Hz.
_BASE = "base_link"

Entry = tuple[str, str, outgoing.Message]
"""A topic, its type and a message."""


def stamp_at(tick: int) -> int:
    """In nanoseconds."""
    return _EPOCH + round(tick * 1e9 / body.RATE)


def image_entries(
    camera: str, stamp: int, frame: str, pixels: np.ndarray, lens: Camera = body.CAMERA
) -> Iterator[Entry]:
    """An image and its calibration."""
    head = outgoing.header(stamp, frame)
    info = outgoing.camera_info(head, lens, baseline=body.BASELINE * (frame == body.RIGHT))
    yield f"/camera/{camera}/image_raw", "sensor_msgs/msg/Image", outgoing.image(head, pixels, camera == "depth")
    yield f"/camera/{camera}/camera_info", "sensor_msgs/msg/CameraInfo", info


def static_entry(stamp: int, extra_cameras: tuple[str, ...] = ()) -> Entry:
    """Where the sensors sit."""
    links = [Link(_BASE, frame, pose) for frame, pose in body.BASE_FROM.items()]
    links += [Link(_BASE, f"{name}_optical_frame", body.EXTRA_CAMERAS[name].base_from_camera) for name in extra_cameras]
    return "/tf_static", "tf2_msgs/msg/TFMessage", outgoing.transforms(stamp, links)


def wheel_entries(stamp: int, speed: float, turn_rate: float, pose: np.ndarray) -> Iterator[Entry]:
    """The base's own odometry, as a message and on tf."""
    covariance = 1e-3 * np.eye(6)
    message = outgoing.odometry(
        outgoing.header(stamp, "odom"),
        _BASE,
        pose=pose,
        covariance=covariance,
        twist=np.array([speed, 0, 0, 0, 0, turn_rate]),
        twist_covariance=covariance,
    )
    yield "/odom", "nav_msgs/msg/Odometry", message
    yield "/tf", "tf2_msgs/msg/TFMessage", outgoing.transforms(stamp, [Link("odom", _BASE, pose)])


def _entries(
    tick: int, motion: Motion, imu: np.ndarray, wheels: np.ndarray, renderer: Renderer, scenario: Scenario
) -> Iterator[Entry]:
    """`wheels` (N, 2 + 16) has each reading, and the pose that the robot itself makes of them."""
    stamp = stamp_at(tick)
    if tick == 0:
        yield static_entry(stamp, scenario.extra_cameras)
    if tick % body.IMU_TICKS == 0:
        message = outgoing.imu(outgoing.header(stamp, body.IMU), imu[tick // body.IMU_TICKS])
        yield "/imu/data_raw", "sensor_msgs/msg/Imu", message
    if tick % body.WHEEL_TICKS == 0:
        speed, turn_rate, *numbers = wheels[tick // body.WHEEL_TICKS]
        yield from wheel_entries(stamp, speed, turn_rate, np.reshape(numbers, (4, 4)))
    for name in scenario.extra_cameras:
        base_from_camera, period, phase = body.EXTRA_CAMERAS[name]
        if tick % period == phase:
            renderer.move_walkers(motion.times[tick], (motion.world_from_base[tick] @ body.BASE_FROM[body.LEFT])[:3, 3])
            image, _ = renderer.render(motion.world_from_base[[tick]] @ base_from_camera, motion.turn_rate[tick], name)
            yield from image_entries(name, stamp, f"{name}_optical_frame", image)
    if tick % body.FRAME_TICKS == 0:
        reach = round(scenario.readout * body.RATE / 2)
        ticks = np.clip(np.arange(tick - reach, tick + reach + 1), 0, len(motion.times) - 1)
        left, right = (motion.world_from_base[ticks] @ body.BASE_FROM[frame] for frame in (body.LEFT, body.RIGHT))
        renderer.move_walkers(motion.times[tick], left[reach, :3, 3])
        if scenario.is_fisheye:
            image = renderer.render_fisheye(left[reach], motion.turn_rate[tick])
            yield from image_entries("left", stamp, body.LEFT, image, body.FISHEYE)
            return
        image, depth = renderer.render(left, motion.turn_rate[tick])
        yield from image_entries("left", stamp, body.LEFT, image)
        yield from image_entries("depth", stamp, body.LEFT, depth)
        if scenario.has_right_camera:
            yield from image_entries("right", stamp, body.RIGHT, renderer.render(right, motion.turn_rate[tick])[0])


def record(scenario: Scenario, clips: Path, folder: Path) -> None:
    """`folder` gets `bag`, the left camera's `groundtruth.txt`, and the base's `base_truth.txt`, which comes last."""
    random = np.random.default_rng(scenario.seed)
    motion = true_motion(scenario, random)
    imu = imu_readings(motion, random)
    twists = wheel_readings(motion, scenario, random)
    wheels = np.hstack([twists, dead_reckoning(*twists.T, body.WHEEL_TICKS / body.RATE).reshape(-1, 16)])
    renderer = Renderer(Flat(clips, scenario).model(), scenario, random)
    store = typestore(False)
    connections = {}
    shutil.rmtree(folder / "bag", ignore_errors=True)  # What an interrupted recording has left.
    with contextlib.closing(renderer), Writer(folder / "bag", version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        for tick in range(len(motion.times)):
            for topic, kind, message in _entries(tick, motion, imu, wheels, renderer, scenario):
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=store)
                writer.write(connections[topic], stamp_at(tick), store.serialize_cdr(build(store, kind, message), kind))
    ticks = range(0, len(motion.times), _TRUTH_TICKS)
    for name, base_from_frame in (("groundtruth", body.BASE_FROM[body.LEFT]), ("base_truth", np.eye(4))):
        poses = motion.world_from_base[::_TRUTH_TICKS] @ base_from_frame
        write_tum(folder / f"{name}.txt", [stamp_at(tick) for tick in ticks], poses)


def recorded(clips: Path, drives: Path, names: list[str]) -> list[Path]:
    """The folders of these drives. Those that are missing are recorded, each in a process with its own graphics."""

    def folder_of(name: str) -> Path:
        if not (drives / name / "base_truth.txt").exists():
            command = [sys.executable, "-m", "benchmarks.robot.record", str(clips), name, str(drives / name)]
            subprocess.run(command, check=True, env={"MUJOCO_GL": "osmesa", **os.environ})
        return drives / name

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(folder_of, names))


def main() -> None:
    """Record."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help="the folder of clips, whose photographs serve as textures")
    parser.add_argument("name", help="a seed, 0 for the tour, and any variants, as in 7-shaking-rolling")
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    record(named(arguments.name), arguments.clips, arguments.output)


if __name__ == "__main__":
    main()
