"""What the depth's topics cost the real node, and how soon they show an obstacle."""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.depth_truth import captures_of
from benchmarks.live import Bench, running, values_of
from benchmarks.table import print_head, print_row
from test.ros.robot import until
from test.support import CAMERA, film, pose, stamp
from voldor_ros.config import Mode
from voldor_ros.demo.hall import HALL
from voldor_ros.demo.scene import Box, Scene
from voldor_ros.messages.capture import Capture
from voldor_ros.messages.decoding.point_cloud import decode_cloud
from voldor_ros.messages.tf.transforms import stamp_of
from voldor_ros.ros.publishers import OUTPUTS, Output

_TURNS = 3  # Runs without and with subscribers take turns, for the cores' speed wanders.
_FRAMES = 200  # Of a clip, at most.
_LEAD_IN = 6  # Frames that each wait for the last one's answer, so that what is measured is not the start.
_DISCOVERY = 1.0  # Seconds for the node to learn of a subscriber.
_LAST_ANSWERS = 1.0  # Seconds for them to arrive.
_PERIOD = 0.1  # Seconds between the still robot's frames.
_BOX_POINTS = 20  # In a cloud that counts as showing the box.
_POINTS = Output.DEPTH_POINTS.replace("~", "voldor")


class Run(NamedTuple):
    """Of one clip."""

    latency_ms: float
    """The median of those that the node has reported, once a second."""
    answered: float
    clouds_per_second: float
    age_ms: float
    """The median time from a frame's odometry to its cloud."""


def subscribe(bench: Bench) -> None:
    """To the depth and its points."""
    for topic in (Output.DEPTH, Output.DEPTH_POINTS):
        bench.heard.listen(topic.replace("~", "voldor"), OUTPUTS[topic])
    time.sleep(_DISCOVERY)


def play(captures: list[Capture], settings: dict[str, Any], wants_depth: bool) -> Run:
    """In real time, once the map has begun."""
    with running(captures[0].load(), settings) as bench:
        if wants_depth:
            subscribe(bench)
        for count, capture in enumerate(captures[:_LEAD_IN], start=1):
            bench.player.publish(capture.load(), capture.stamp)
            until(lambda count=count: len(bench.heard.messages["odom"]) >= count)
        bench.heard.messages["/diagnostics"].clear()
        bench.player.play(captures[_LEAD_IN:])
        reports = [values_of(each) for each in list(bench.heard.messages["/diagnostics"])]
        time.sleep(_LAST_ANSWERS)
    poses = _arrivals(bench, "odom")
    clouds = _arrivals(bench, _POINTS) if wants_depth else {}
    return Run(
        latency_ms=np.median([float(each["latency_ms"]) for each in reports]),
        answered=len(poses) / len(captures),
        clouds_per_second=1e9 / np.mean(np.diff(list(clouds))) if clouds else 0.0,
        age_ms=1e3 * np.median([clouds[each] - poses[each] for each in clouds]) if clouds else 0.0,
    )


def _arrivals(bench: Bench, topic: str) -> dict[int, float]:
    return dict(zip(map(stamp_of, bench.heard.messages[topic]), bench.heard.arrivals[topic], strict=True))


def clip(path: Path, mode: Mode, **settings: float) -> None:
    """One row, of medians over the turns."""
    captures = captures_of(path, mode)[:_FRAMES]
    turns = [[play(captures, {"mode": mode, **settings}, wanted) for wanted in (False, True)] for _ in range(_TURNS)]
    plain, wanted = (Run(*each) for each in np.median(turns, axis=0))
    cells = [
        f"`{path.name}` {mode}",
        f"{plain.latency_ms:.1f}, {wanted.latency_ms:.1f} ({wanted.latency_ms / plain.latency_ms:.2f})",
        f"{plain.answered:.1%}, {wanted.answered:.1%}",
        f"{wanted.clouds_per_second:.1f}",
        f"{wanted.age_ms:.0f}",
    ]
    print_row(cells)


def box_delay(start: float) -> float:
    """Seconds from sending a still stereo robot's first frame with a box that comes from `start`, to its cloud."""
    scene = Scene([*HALL, Box((start, -0.3, 3.0), (start + 0.8, 1.2, 3.4), velocity=(-1.0, 0.0, 0.0))])
    sensor_frames = film([pose()] * 35, "stereo", scene=scene)
    entered = next(k for k in range(len(sensor_frames)) if scene.render(CAMERA, pose(), k * _PERIOD).moving.any())
    with running(sensor_frames[0], {}) as bench:
        subscribe(bench)
        began = time.monotonic()
        for index, sensor_frame in enumerate(sensor_frames):
            bench.player.publish(sensor_frame, stamp(index))
            time.sleep(max(0.0, began + (index + 1) * _PERIOD - time.monotonic()))
    for cloud, arrival in zip(bench.heard.messages[_POINTS], bench.heard.arrivals[_POINTS], strict=True):
        x, y, z = decode_cloud(cloud, 0)[0].T
        if np.count_nonzero((x > 1) & (y < 1) & (z < 3.6)) >= _BOX_POINTS:
            return float(arrival - began - entered * _PERIOD)
    return np.inf


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with kitti_09, kitti_raw_0013 and tum_fr1_xyz")
    data = parser.parse_args().data
    print_head(["Clip", "Latency ms: without, with (ratio)", "Answered", "Clouds per second", "Cloud after pose, ms"])
    clip(data / "kitti_09", Mode.MONO, camera_height=1.65)
    clip(data / "kitti_raw_0013", Mode.STEREO)
    clip(data / "tum_fr1_xyz", Mode.RGBD)
    delays = [box_delay(start) for start in (4.0, 4.1, 4.25, 4.35)]
    print(f"\nA box that enters a still stereo robot's view is in the cloud after {np.round(delays, 2)} s")


if __name__ == "__main__":
    main()
