"""What each stage costs, on one thread: flow, the window, place search, large images, and a profile of a whole run."""

import argparse
import cProfile
import logging
import os
import pstats
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import cv2
import numpy as np
import torch

from benchmarks.systems import DEFAULT, configured
from benchmarks.table import print_head, print_row
from voldor_ros import Config, Odometry, Rig
from voldor_ros.config import Mode
from voldor_ros.flow.backend import open_backend
from voldor_ros.flow.checkpoint import load_model
from voldor_ros.mapping.places.features import RectifiedImage, describe
from voldor_ros.mapping.places.vocabulary import Vocabulary
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.pipeline.preprocessing.frame_builder import FrameBuilder, to_gray
from voldor_ros.pipeline.warmup import warm_up
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

STAGES = {  # The file and the function whose time, with all that it calls, is the stage's.
    "Check, rectify, pyramid": ("frame_builder.py", "prepare"),
    "Tracker": ("semi_direct.py", "track"),
    "RAFT, encoding": ("raft.py", "encode"),
    "RAFT, flow": ("raft.py", "flow"),
    "Dense polish": ("polish.py", "__call__"),
    "VOLDOR window": ("window.py", "advance"),
    "Matching landmarks in keyframes": ("local_map.py", "_seek"),
    "The estimator's window": ("back_end.py", "optimize"),
    "Whole": ("odometry.py", "process"),
}
_PERIOD = 10**8  # Nanoseconds between frames: KITTI's 10 Hz.
_TERMS = 5  # For each pixel: four flows and the carried depth.
_SWEEP_CANDIDATES = 2.5  # Depths that a sweep tries: two, or three if it is fresh.


class Cost(NamedTuple):
    """Of one function, in a whole run."""

    calls: int
    ms: float


Profile = dict[tuple[str, str], Cost]
"""By file and function."""


def load(path: Path, mode: Mode, count: int) -> list[SensorFrame]:
    """The first frames."""
    captures = list(open_recording(path, Options(configured(mode))).captures)
    return [capture.load() for capture in captures[:count]]


def milliseconds(call: Callable[[], object], repeats: int = 15) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return 1e3 * median(times)


def profile(sensor_frames: list[SensorFrame]) -> Profile:
    """A run with the defaults."""
    odometry = Odometry(sensor_frames[0].rig, configured(Mode.AUTO))
    profiler = cProfile.Profile()
    for index, sensor_frame in enumerate(sensor_frames):
        profiler.runcall(sensor_frame.feed, odometry, index * _PERIOD)
    return costs_of(profiler)


def costs_of(profiler: cProfile.Profile) -> Profile:
    """Each function's, with all that it calls."""
    return {
        (Path(file).name, function): Cost(calls, ms=1e3 * seconds)
        for (file, _, function), (calls, _, _, seconds, _) in pstats.Stats(profiler).stats.items()
    }


def stock_raft(weights: Path, old: np.ndarray, new: np.ndarray) -> float:
    """Milliseconds of torchvision's default call."""
    model = load_model(weights)
    source, target = ((torch.tensor(image) / 127.5 - 1).expand(1, 3, -1, -1) for image in (new, old))
    with torch.inference_mode():
        return milliseconds(lambda: model(source, target))


def streamed_raft(variant: str, old: np.ndarray, new: np.ndarray) -> float:
    """Milliseconds to encode one image and refine a guessed flow."""
    raft = open_backend(configured(Mode.MONO, variant).flow)
    anchor = raft.encode(old)
    guess = raft.flow(raft.encode(new), anchor, None)
    return milliseconds(lambda: raft.flow(raft.encode(new), anchor, guess))


def place_search(sensor_frames: list[SensorFrame]) -> dict[str, float]:
    """The places are random mixtures of real frames' descriptors."""
    usable = np.ones(sensor_frames[0].image.shape[:2], bool)
    real = [
        describe(RectifiedImage(to_gray(sensor_frame.image), sensor_frame.rig.camera, np.eye(4), usable)).descriptors
        for sensor_frame in sensor_frames
    ]
    pool = np.concatenate(real)
    random = np.random.default_rng(0)
    vocabulary = Vocabulary()
    times = {}
    for count in range(1, 10_001):
        vocabulary.add(pool[random.integers(len(pool), size=500)])
        if count in (1000, 10_000):
            took = milliseconds(lambda: np.argsort(vocabulary.scores(real[0])))
            times[f"Place search among {count:,}"] = took
    return times


def single_calls(sensor_frames: list[SensorFrame], weights: Path) -> None:
    """RAFT, the window and its kernels, and place search."""
    rectifier = FrameBuilder(sensor_frames[0].rig, configured(Mode.MONO), mask=None).rectifier
    old, new = (rectifier.to_working(to_gray(sensor_frame.image)) for sensor_frame in sensor_frames[:2])
    streamed = streamed_raft(DEFAULT, old, new)
    costs = profile(sensor_frames[:60])
    window = costs["window.py", "advance"]
    times = {
        "RAFT, torchvision's default call": stock_raft(weights, old, new),
        "RAFT, streamed, on torch": streamed_raft("torch", old, new),
        "RAFT, streamed": streamed,
        "One update of the window": window.ms / window.calls,
        **place_search(sensor_frames),
    }
    print_head([f"One call at {rectifier.working.width}x{rectifier.working.height}", "ms", "Over streamed RAFT"])
    for name, took in times.items():
        print_row([name, f"{took:.1f}", f"{took / streamed:.2f}"])

    print_head(["Kernel", "ns per evaluation"])
    for name, cost, candidates in (
        ("Depth sweep", costs["depth.py", "sweep"], _SWEEP_CANDIDATES),
        ("Rigidness", costs["rigidness.py", "measure"], 1),
        ("Smoothing", costs["rigidness.py", "smooth"], 1),
    ):
        evaluations = cost.calls * new.size * _TERMS * candidates
        print_row([name, f"{1e6 * cost.ms / evaluations:.1f}"])


def large_images(sensor_frames: list[SensorFrame]) -> None:
    """The same frames, enlarged."""
    print_head(["Image size, ms per frame", "Convert and resize", "The rest"])
    for width, height in ((944, 531), (1920, 1080), (3840, 2160)):
        rig = Rig(sensor_frames[0].rig.camera.resized(width, height))
        images = [
            cv2.resize(sensor_frame.image, (width, height), interpolation=cv2.INTER_CUBIC)
            for sensor_frame in sensor_frames
        ]
        costs = profile([SensorFrame(rig, image) for image in images])
        resizing = costs["frame_builder.py", "prepare"].ms + costs["rectify.py", "preview"].ms
        rest = costs["odometry.py", "process"].ms - resizing
        print_row([f"{width}x{height}", f"{resizing / len(sensor_frames):.1f}", f"{rest / len(sensor_frames):.1f}"])


def live_latencies(sensor_frames: list[SensorFrame], has_corrections: bool) -> list[float]:
    """Milliseconds of each call, with the frames at their own pace."""
    config = configured(Mode.LIDAR).update({"lidar.register": has_corrections, "loop_closure.enabled": has_corrections})
    odometry = Odometry(sensor_frames[0].rig, config, background=True)
    latencies = []
    for index, sensor_frame in enumerate(sensor_frames):
        latencies.append(milliseconds(partial(sensor_frame.feed, odometry, index * _PERIOD), repeats=1))
        time.sleep(max(0.0, _PERIOD / 1e9 - latencies[-1] / 1e3))
    odometry.close()
    return latencies


def latency_beside_corrections(sensor_frames: list[SensorFrame]) -> None:
    """The two take turns, for the machine's speed wanders."""
    off = []
    on = []
    for _ in range(3):
        off += live_latencies(sensor_frames, has_corrections=False)
        on += live_latencies(sensor_frames, has_corrections=True)
    print_head(["Registration and loop closure", "The tracker's latency, ms"])
    print_row(["both off", f"{median(off):.1f}"])
    print_row(["both on", f"{median(on):.1f}"])


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with kitti_09, kitti_raw_0013, tsukuba and tum_fr1_xyz")
    parser.add_argument("weights", type=Path, help="a RAFT-small checkpoint")
    arguments = parser.parse_args()
    os.environ["VOLDOR_RAFT_WEIGHTS"] = str(arguments.weights)
    logging.disable(logging.WARNING)
    warm_up(Odometry, Config())
    frames = 100
    kitti = load(arguments.data / "kitti_09", Mode.MONO, frames)
    single_calls(kitti, arguments.weights)
    large_images(load(arguments.data / "tsukuba", Mode.MONO, 40))
    latency_beside_corrections(load(arguments.data / "kitti_raw_0013", Mode.LIDAR, 60))
    runs = [profile(kitti), profile(load(arguments.data / "tum_fr1_xyz", Mode.RGBD, frames))]
    print_head(["Stage, ms per frame", "`kitti_09` mono", "`tum_fr1_xyz` rgbd"])
    for name, key in STAGES.items():
        print_row([name, *(f"{run[key].ms / frames:.1f}" for run in runs)])


if __name__ == "__main__":
    main()
