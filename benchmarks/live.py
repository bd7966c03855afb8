"""The real node over DDS, with the player on the same machine: real clips, overload, start-up and a long run."""

import argparse
import contextlib
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from std_srvs.srv import Trigger

from benchmarks.measure import Case, measure, memory_mb
from test.ros.robot import pose_of, until
from test.support import dark, distance, drive, film, stamp
from voldor_ros import Config
from voldor_ros.messages.assembler import stamp_of
from voldor_ros.recordings.interface import Options, Shot
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.evaluation import trajectory_errors
from voldor_ros.ros import round_trip
from voldor_ros.ros.outputs import OUTPUTS
from voldor_ros.ros.player import Player


class Rig(NamedTuple):
    """A running node, and both ends of its topics."""

    process: subprocess.Popen[bytes]
    player: Player
    heard: round_trip.Listener

    def status(self) -> dict[str, str]:
        """The next diagnostics."""
        time.sleep(1.5)
        return {pair.key: pair.value for pair in self.heard.messages["/diagnostics"][-1].status[0].values}


@contextlib.contextmanager
def running(first: Shot, settings: dict[str, Any], is_watched: bool = False, kept: int | None = None) -> Iterator[Rig]:
    """A node with RAFT, ready for frames like this one. A watched one has a subscriber on every output."""
    domain = round_trip.private_domain()
    process = round_trip.node_process({"flow.backend": "raft"} | settings, domain, log=subprocess.DEVNULL)
    with process as node, round_trip.listener(domain, kept=kept) as heard:
        heard.listen("odom", Odometry)
        heard.listen("/diagnostics", DiagnosticArray)
        for topic in list(OUTPUTS)[1:] if is_watched else ():
            heard.node.create_subscription(OUTPUTS[topic], topic.replace("~", "voldor"), lambda _: None, 1, raw=True)
        player = Player(heard.node)
        player.advertise(first)
        player.wait_until_heard(lambda: node.poll() is None)
        yield Rig(node, player, heard)


def clip(path: Path, mode: str, is_watched: bool) -> None:
    """One row of the table."""
    recording, started = open_recording(path, Options(Config(mode=mode))), time.monotonic()
    captures = list(recording.captures)
    with running(captures[0].load(), {"mode": mode}, is_watched) as rig:
        rig.player.play(captures)
        status, odometry = rig.status(), list(rig.heard.messages["odom"])
    covered, truth = recording.truth.at(np.array([stamp_of(each) for each in odometry]) / 1e9)
    live = trajectory_errors(np.array([pose_of(each) for each in odometry])[covered], truth, mode == "mono")["ate_m"]
    offline = measure("default", Case(str(path), mode))["ate_m"]
    cells = [
        f"`{path.name}` {mode}" + ", every output subscribed" * is_watched,
        f"{len(odometry) / len(captures):.1%}",
        f"{live:.3g} ({live / offline:.2f})",
        f"{status['latency_ms']}, {status['latency_p99_ms']}",
        f"{rig.heard.arrivals['odom'][0] - started:.1f}",
    ]
    print("|", " | ".join(cells), "|", flush=True)


def overload(shots: list[Shot]) -> None:
    """VOLDOR alone is slow enough for this process to send five times what the node can take."""
    with running(shots[0], {"tracker.enabled": False}) as rig:
        sent = []
        for index in range(3000):
            sent.append(time.monotonic())
            rig.player.publish(shots[abs(index % 100 - 50)], stamp(index))
            time.sleep(max(0.0, sent[0] + (index + 1) / 100 - time.monotonic()))
        status = rig.status()
    answers = zip(rig.heard.messages["odom"], rig.heard.arrivals["odom"], strict=True)
    latencies = np.array([arrival - sent[(stamp_of(each) - stamp(0)) // 10**8] for each, arrival in answers])
    thirds = ", ".join(f"{1e3 * np.median(part):.0f}" for part in np.array_split(latencies, 3))
    print(
        f"\nOverload: {len(sent)} frames sent, {status['frames_received']} received, {len(latencies)} answered, "
        f"{status['frames_dropped']} counted as dropped. Median latency in each third: {thirds} ms; "
        f"at most {1e3 * latencies.max():.0f} ms."
    )


def soak(shots: list[Shot], frames: int) -> None:
    """To and fro, each frame once the last is answered, with resets, dark spells and clock jumps."""
    with running(shots[0], {}, is_watched=True, kept=1) as rig:
        reset, odometry = rig.heard.node.create_client(Trigger, "voldor/reset"), rig.heard.messages["odom"]
        last, longest, unanswered, broken, memory = np.eye(4), (0.0, 0), 0, 0, []
        for index in range(frames):
            if index % 700 == 350:
                until(reset.call_async(Trigger.Request()).done)
            shot, now = shots[abs(index % 100 - 50)], stamp(index % 900)
            rig.player.publish(dark(shot) if index % 500 >= 480 else shot, now)
            try:
                until(lambda: odometry and stamp_of(odometry[-1]) == now, 2.0)  # noqa: B023
            except AssertionError:
                unanswered += 1
                continue
            pose, twist = pose_of(odometry[-1]), odometry[-1].twist
            numbers = [*odometry[-1].pose.covariance, *twist.covariance, twist.twist.linear.x, twist.twist.angular.z]
            if pose is None or not np.isfinite(numbers).all():
                broken += 1
                continue
            last, longest = pose, max(longest, (distance(last, pose), index))
            if index % 100 == 99:
                memory.append(memory_mb("VmRSS", rig.process.pid))
        status = rig.status()
    early, true_step = memory[min(19, len(memory) - 1)], max(map(distance, drive(51), drive(51)[1:]))
    print(
        f"\nLong run of {frames:,} frames: {early:.0f} MB at frame 2,000, at most {max(memory[19:] or memory):.0f} MB "
        f"after; {broken} with NaN; longest step {longest[0]:.3f} m, at frame {longest[1]:,}, "
        f"the true one being {true_step:.3f} m; "
        f"{unanswered} unanswered, {status['frames_late']} late, {status['failures']} failures."
    )


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with kitti_09 and tum_fr1_xyz")
    parser.add_argument("--parts", nargs="+", choices=(parts := ["clips", "overload", "soak"]), default=parts)
    parser.add_argument("--frames", type=int, default=20_000, help="of the long run")
    arguments, shots = parser.parse_args(), film(drive(51), "rgbd")
    if "clips" in arguments.parts:
        print("| Clip | Answered | ATE m (over offline) | Latency ms: median, 99 % | Start to first pose s |")
        print("|---|---|---|---|---|")
        for name, mode, is_watched in (
            ("kitti_09", "mono", False),
            ("tum_fr1_xyz", "rgbd", False),
            ("tum_fr1_xyz", "rgbd", True),
        ):
            clip(arguments.data / name, mode, is_watched)
    if "overload" in arguments.parts:
        overload(shots)
    if "soak" in arguments.parts:
        soak(shots, arguments.frames)


if __name__ == "__main__":
    main()
