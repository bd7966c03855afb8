"""The real node over DDS, with the player on the same machine: real clips, overload, start-up and a long run."""

import argparse
import contextlib
import itertools
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import OccupancyGrid, Odometry
from std_srvs.srv import Trigger

from benchmarks.inertial import track
from benchmarks.measure import memory_mb
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row
from test.ros.robot import pose_of, until
from test.support import dark, distance, drive, film, stamp
from voldor_ros import Config
from voldor_ros.config import Mode
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.tf.transforms import stamp_of
from voldor_ros.pipeline.output.motion import LOST_VARIANCE
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.evaluation import trajectory_errors
from voldor_ros.ros import round_trip
from voldor_ros.ros.player import Player
from voldor_ros.ros.publishers import OUTPUTS, Output

_IMU_START = 3 * 10**9  # Nanoseconds. With an IMU no scale is fitted, so the frames before metres are not scored.
_SWING = 50  # Frames after which the rendered camera turns back.
_STEADY_FRAMES = 3000  # As many as the node's percentile covers, and enough for a queue to show, if one grows.
_CAMERA_RATE = 30.0  # Hz.
_LAST_ANSWER = 2.0  # Seconds for which it is awaited.
_OVERLOAD_RATE = 100.0  # Hz: many times what VOLDOR alone can take.
_SETTLED = 2000  # Frames of the long run, after which the path and the cloud are full.
_MEMORY_PERIOD = 100  # Frames between two looks at the memory.


class Bench(NamedTuple):
    """A running node, and both ends of its topics."""

    process: subprocess.Popen[bytes]
    player: Player
    heard: round_trip.Listener

    def status(self) -> dict[str, str]:
        """The next diagnostics."""
        time.sleep(1.5)
        return values_of(self.heard.messages["/diagnostics"][-1])


def values_of(diagnostics: DiagnosticArray) -> dict[str, str]:
    """The node's, by their keys."""
    return {pair.key: pair.value for pair in diagnostics.status[0].values}


@contextlib.contextmanager
def running(
    first: SensorFrame,
    settings: dict[str, Any],
    is_watched: bool = False,
    kept: int | None = None,
    readings: tuple[Reading, ...] = (),
) -> Iterator[Bench]:
    """A node with RAFT, ready for frames like this one. A watched one has a subscriber on every output."""
    domain = round_trip.private_domain()
    process = round_trip.node_process({"flow.backend": "raft"} | settings, domain, log=subprocess.DEVNULL)
    with process as node, round_trip.listener(domain, kept=kept) as heard:
        heard.listen("odom", Odometry)
        heard.listen("/diagnostics", DiagnosticArray)
        for topic, kind in OUTPUTS.items():
            if is_watched and topic is not Output.ODOM:
                heard.node.create_subscription(kind, topic.replace("~", "voldor"), lambda _: None, 1, raw=True)
        player = Player(heard.node)
        player.advertise(first, readings)
        player.wait_until_heard(lambda: node.poll() is None)
        yield Bench(node, player, heard)


def to_and_fro(sensor_frames: list[SensorFrame], index: int) -> SensorFrame:
    """The frame of an endless run."""
    swing = len(sensor_frames) - 1
    return sensor_frames[abs(index % (2 * swing) - swing)]


def send_steadily(bench: Bench, sensor_frames: list[SensorFrame], frames: int, rate: float) -> np.ndarray:
    """The milliseconds from sending to receiving, for each frame that is answered."""
    sent = {}
    start = time.monotonic()
    for index in range(frames):
        now = stamp(0) + round(1e9 * index / min(rate, _CAMERA_RATE))
        sent[now] = time.monotonic()
        bench.player.publish(to_and_fro(sensor_frames, index), now)
        time.sleep(max(0.0, start + (index + 1) / rate - time.monotonic()))
    time.sleep(_LAST_ANSWER)
    answers = zip(list(bench.heard.messages["odom"]), list(bench.heard.arrivals["odom"]), strict=True)
    return 1e3 * np.array([arrival - sent[stamp_of(each)] for each, arrival in answers])


def latency(path: Path) -> None:
    """A real RGB-D clip to and fro, decoded beforehand, with every output subscribed."""
    sensor_frames = [capture.load() for capture in open_recording(path, Options(Config(mode=Mode.RGBD))).captures]
    with running(sensor_frames[0], {"mode": Mode.RGBD}, is_watched=True) as bench:
        latencies = send_steadily(bench, sensor_frames, _STEADY_FRAMES, _CAMERA_RATE)
        status = bench.status()
        peak = memory_mb(process=bench.process.pid)
    print_head([f"`{path.name}` at {_CAMERA_RATE:.0f} Hz", "Result"])
    print_row(["Frames sent, answered", f"{_STEADY_FRAMES}, {len(latencies)}"])
    print_row(["Latency, 99th percentile, ms", status["latency_p99_ms"]])
    shown = ", ".join(f"{each:.1f}" for each in np.quantile(latencies, [0.5, 0.99, 1.0]))
    print_row(["The same with the transport both ways: median, 99 %, longest", shown])
    print_row(["The node's peak memory, MB", f"{peak:.0f}"])


def start_up(path: Path) -> None:
    """From the node's start to its first pose, with empty caches and then with warm ones."""
    print_head(["Start to first pose, s", "First start", "Later ones: median of three"])
    for mode in (Mode.AUTO, Mode.RGBD):
        sensor_frame = next(iter(open_recording(path, Options(Config(mode=Mode.RGBD))).captures)).load()
        with tempfile.TemporaryDirectory() as caches, mock.patch.dict(os.environ):
            os.environ.update(NUMBA_CACHE_DIR=caches, XDG_CACHE_HOME=caches)
            first, *later = (_seconds_to_pose(sensor_frame, mode) for _ in range(4))
        print_row([f"`mode` {mode}", f"{first:.1f}", f"{np.median(later):.1f}"])


def _seconds_to_pose(sensor_frame: SensorFrame, mode: Mode) -> float:
    started = time.monotonic()
    with running(sensor_frame, {"mode": mode}) as bench:
        for index in itertools.takewhile(lambda _: not bench.heard.arrivals["odom"], range(_STEADY_FRAMES)):
            bench.player.publish(sensor_frame, stamp(index))
            time.sleep(1 / _CAMERA_RATE)
        return bench.heard.arrivals["odom"][0] - started


def clip(path: Path, mode: Mode, is_watched: bool = False) -> None:
    """One row of the table."""
    recording = open_recording(path, Options(Config(mode=mode)))
    captures = list(recording.captures)
    with running(captures[0].load(), {"mode": mode}, is_watched, readings=captures[0].readings) as bench:
        bench.player.play(captures)
        status = bench.status()
        odometry = list(bench.heard.messages["odom"])
    has_imu = bool(captures[0].readings)
    scored_from = captures[0].stamp + _IMU_START * has_imu

    def error(poses: dict[int, np.ndarray]) -> float:
        stamps = [each for each in poses if each >= scored_from]
        covered, truth = recording.truth.at(np.array(stamps) / 1e9)
        fit_scale = mode is Mode.MONO and not has_imu
        return trajectory_errors(np.array([poses[each] for each in stamps])[covered], truth, fit_scale)["ate_m"]

    live = error({stamp_of(each): pose_of(each) @ LOOKING_FORWARD for each in odometry})
    estimates = track(captures, configured(mode))
    offline = error({capture.stamp: each.pose for capture, each in zip(captures, estimates, strict=True)})
    remark = ", every output subscribed" if is_watched else ""
    cells = [
        f"`{path.name}` {mode}{remark}",
        f"{len(odometry) / len(captures):.1%}",
        f"{live:.3g} ({live / offline:.2f})",
        f"{status['latency_ms']}, {status['latency_p99_ms']}",
    ]
    print_row(cells)


def overload(sensor_frames: list[SensorFrame]) -> None:
    """VOLDOR alone is slow enough for this process to send five times what the node can take."""
    with running(sensor_frames[0], {"tracker.enabled": False}) as bench:
        latencies = send_steadily(bench, sensor_frames, _STEADY_FRAMES, _OVERLOAD_RATE)
        status = bench.status()
    thirds = ", ".join(f"{np.median(part):.0f}" for part in np.array_split(latencies, 3))
    print_head(["Overload", "Result"])
    print_row(["Frames sent, received", f"{_STEADY_FRAMES}, {status['frames_received']}"])
    print_row(["Frames answered, counted as dropped", f"{len(latencies)}, {status['frames_dropped']}"])
    print_row(["Median latency in each third, ms", thirds])
    print_row(["Longest latency, ms", f"{latencies.max():.0f}"])


def soak(sensor_frames: list[SensorFrame], frames: int) -> None:
    """Each frame once the last is answered, with a reset every 700, a dark spell every 500, a clock jump every 900."""
    last = np.eye(4)
    last_tracked = 0
    longest_step = 0.0
    longest_at = 0
    lost_in_light = 0
    unanswered = 0
    broken = 0
    memory = []
    with running(sensor_frames[0], {"grid.enabled": True}, is_watched=True, kept=1) as bench:
        bench.heard.listen("map", OccupancyGrid)
        reset = bench.heard.node.create_client(Trigger, "voldor/reset")
        odometry = bench.heard.messages["odom"]
        for index in range(frames):
            if index % _MEMORY_PERIOD == 0:
                memory.append(memory_mb("VmRSS", bench.process.pid))
            if index % 700 == 350:
                until(reset.call_async(Trigger.Request()).done)
            sensor_frame = to_and_fro(sensor_frames, index)
            now = stamp(index % 900)
            is_dark = index % 500 >= 480
            bench.player.publish(dark(sensor_frame) if is_dark else sensor_frame, now)
            try:
                until(lambda: odometry and stamp_of(odometry[-1]) == now, timeout=2.0)  # noqa: B023
            except AssertionError:
                unanswered += 1
                continue
            pose = pose_of(odometry[-1])
            twist = odometry[-1].twist
            numbers = [*odometry[-1].pose.covariance, *twist.covariance, twist.twist.linear.x, twist.twist.angular.z]
            if pose is None or not np.isfinite(numbers).all():
                broken += 1
                continue
            step = distance(last, pose) / max(1, index - last_tracked)
            if step > longest_step:
                longest_step = step
                longest_at = index
            last = pose
            if is_dark or twist.covariance[0] != LOST_VARIANCE:  # A step may span lost frames, but no darkness.
                last_tracked = index
            else:
                lost_in_light += 1
        status = bench.status()
        cells = sum(np.count_nonzero(np.array(each.data) >= 0) for each in bench.heard.messages["map"])
    settled = memory[_SETTLED // _MEMORY_PERIOD :] or memory[-1:]
    true_step = max(distance(before, after) for before, after in itertools.pairwise(drive(_SWING + 1)))
    print_head([f"Long run of {frames:,} frames", "Result"])
    print_row(["Memory once settled, and at most after, MB", f"{settled[0]:.0f}, {max(settled):.0f}"])
    print_row(["Known cells in the last grid", cells])
    print_row(["Answers with NaN; failures", f"{broken}; {status['failures']}"])
    print_row(["Frames unanswered, counted as late", f"{unanswered}, {status['frames_late']}"])
    print_row(["Longest step for each frame elapsed, and the true one, m", f"{longest_step:.3f}, {true_step:.3f}"])
    print_row(["The frame of that step; frames lost in the light", f"{longest_at}; {lost_in_light}"])


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with kitti_09, tum_fr1_xyz and euroc_mh01_imu")
    parts = ["clips", "latency", "start", "overload", "soak"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--frames", type=int, default=20_000, help="of the long run")
    arguments = parser.parse_args()
    sensor_frames = film(drive(_SWING + 1), "rgbd")
    if "clips" in arguments.parts:
        print_head(["Clip", "Answered", "ATE m (over offline)", "Latency ms: median, 99 %"])
        clip(arguments.data / "kitti_09", Mode.MONO)
        clip(arguments.data / "tum_fr1_xyz", Mode.RGBD)
        clip(arguments.data / "tum_fr1_xyz", Mode.RGBD, is_watched=True)
        clip(arguments.data / "euroc_mh01_imu", Mode.MONO)
        clip(arguments.data / "euroc_mh01_imu", Mode.STEREO)
    if "latency" in arguments.parts:
        latency(arguments.data / "tum_fr1_xyz")
    if "start" in arguments.parts:
        start_up(arguments.data / "tum_fr1_xyz")
    if "overload" in arguments.parts:
        overload(sensor_frames)
    if "soak" in arguments.parts:
        soak(sensor_frames, arguments.frames)


if __name__ == "__main__":
    main()
