"""What each stage costs, on one thread: flow, the window, place search, large images, and a profile of a whole run."""

import argparse
import cProfile
import logging
import os
import pstats
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import cv2
import numpy as np
import torch

from benchmarks.systems import configured
from voldor_ros import Odometry, Rig
from voldor_ros.flow.backend import open_backend
from voldor_ros.flow.weights import load_model
from voldor_ros.mapping.places import describe
from voldor_ros.mapping.vocabulary import Vocabulary
from voldor_ros.pipeline.front_end import to_gray
from voldor_ros.pipeline.warmup import warm_up
from voldor_ros.recordings.interface import Options, Shot
from voldor_ros.recordings.recognise import open_recording

STAGES = {  # The file and the function whose time, with all that it calls, is the stage's.
    "Check, rectify, pyramid": ("frame.py", "prepare"),
    "Tracker": ("tracker.py", "track"),
    "RAFT, encoding": ("raft.py", "encode"),
    "RAFT, flow": ("raft.py", "flow"),
    "Dense polish": ("polish.py", "__call__"),
    "VOLDOR window": ("window.py", "advance"),
    "Matching points in keyframes": ("local_map.py", "_seek"),
    "Bundle adjustment": ("local_map.py", "adjust"),
    "Whole": ("odometry.py", "process"),
}


def load(path: Path, mode: str, count: int) -> list[Shot]:
    """The first frames."""
    captures = list(open_recording(path, Options(configured("default", mode, []))).captures)
    return [capture.load() for capture in captures[:count]]


def milliseconds(call: Callable[[], object], repeats: int = 15) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return 1e3 * median(times)


def profile(
    shots: list[Shot], variant: str = "default", settings: tuple[str, ...] = ()
) -> dict[tuple[str, str], tuple[int, float]]:
    """Calls and milliseconds, by file and function."""
    odometry, profiler = Odometry(shots[0].rig, configured(variant, "auto", list(settings))), cProfile.Profile()
    for index, shot in enumerate(shots):
        profiler.runcall(shot.feed, odometry, index * 10**8)
    rows = pstats.Stats(profiler).stats.items()
    return {(Path(file).name, name): (row[0], 1e3 * row[3]) for (file, _, name), row in rows}


def flow_and_window(shots: list[Shot], weights: Path) -> float:
    """Returns the milliseconds of the streamed call."""
    odometry = Odometry(shots[0].rig, configured("default", "mono", []))
    old, new = (odometry._front.rectifier.to_working(to_gray(shot.image)) for shot in shots[:2])
    model, pair = load_model(weights), [(torch.tensor(each) / 127.5 - 1).expand(1, 3, -1, -1) for each in (new, old)]
    with torch.inference_mode():
        stock = milliseconds(lambda: model(*pair))
    print(f"At {new.shape[1]}x{new.shape[0]}, torchvision's default call takes {stock:.0f} ms.")
    for variant in ("float32", "default"):
        raft = open_backend(configured(variant, "mono", []).flow)[0]
        anchor = raft.encode(old)
        guess = raft.flow(raft.encode(new), anchor, None)
        streamed = milliseconds(lambda: raft.flow(raft.encode(new), anchor, guess))  # noqa: B023
        print(f"Streamed RAFT, {variant}: {streamed:.1f} ms, {stock / streamed:.1f} times faster.")
    found = profile(shots)
    calls, total = found["window.py", "advance"]
    print(f"One window update: {total / calls:.1f} ms, {total / calls / streamed:.2f} of the streamed call.")
    terms = new.size * 5  # Four flows and the carried depth. A sweep tries two candidates, or three if it is fresh.
    for name, key, count in (
        ("Depth sweep", ("depth.py", "_sweep"), 2.5),
        ("Rigidness", ("rigidness.py", "_measure"), 1),
        ("Smoothing", ("rigidness.py", "_smooth"), 1),
    ):
        print(f"{name}: {1e6 * found[key][1] / found[key][0] / terms / count:.1f} ns per evaluation.")
    return streamed


def place_search(shots: list[Shot], raft: float) -> None:
    """The places are random mixtures of real frames' descriptors."""
    usable, camera = np.ones(shots[0].image.shape[:2], bool), shots[0].rig.camera
    real = [describe(to_gray(shot.image), camera, usable, None).descriptors for shot in shots]
    pool, random, vocabulary = np.concatenate(real), np.random.default_rng(0), Vocabulary()
    for count in range(1, 10_001):
        vocabulary.add(vocabulary.bag(pool[random.integers(len(pool), size=500)]))
        if count in (1000, 10_000):
            took = milliseconds(lambda: np.argsort(vocabulary.scores(vocabulary.bag(real[0]))))
            print(f"Place search among {count:,}: {took:.1f} ms, {took / raft:.2f} of the streamed RAFT call.")


def large_images(shots: list[Shot]) -> None:
    """The same frames, enlarged."""
    for size in ((944, 531), (1920, 1080), (3840, 2160)):
        rig = Rig(shots[0].rig.camera.resized(*size))
        found = profile([Shot(rig, cv2.resize(shot.image, size, interpolation=cv2.INTER_CUBIC)) for shot in shots])
        resizing = found["frame.py", "prepare"][1] + found["rectify.py", "preview"][1]
        rest = found["odometry.py", "process"][1] - resizing
        print(
            f"{size[0]}x{size[1]}: {resizing / len(shots):.1f} ms a frame to convert and resize, "
            f"{rest / len(shots):.1f} ms for the rest."
        )


def latency_beside_stages(shots: list[Shot]) -> None:
    """Live, at 10 Hz. The two take turns, for the machine's speed wanders."""
    times: dict[str, list[float]] = {"false": [], "true": []}
    for is_on in list(times) * 3:
        config = configured("default", "lidar", [f"lidar.register={is_on}", f"loop_closure.enabled={is_on}"])
        odometry = Odometry(shots[0].rig, config, background=True)
        for index, shot in enumerate(shots):
            times[is_on].append(milliseconds(lambda: shot.feed(odometry, index * 10**8), 1))  # noqa: B023
            time.sleep(max(0.0, 0.1 - times[is_on][-1] / 1e3))
        odometry.close()
    off, on = map(median, times.values())
    print(f"Tracker latency: {off:.1f} ms with both stages off, {on:.1f} ms with both on, {on / off:.2f} times.")


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with kitti_09, kitti_raw_0013, tsukuba and tum_fr1_xyz")
    parser.add_argument("weights", type=Path, help="a RAFT-small checkpoint")
    arguments = parser.parse_args()
    os.environ["VOLDOR_RAFT_WEIGHTS"] = str(arguments.weights)
    logging.disable(logging.WARNING)
    warm_up(configured("default", "mono", []))
    kitti = load(arguments.data / "kitti_09", "mono", 100)
    place_search(kitti, flow_and_window(kitti[:60], arguments.weights))
    large_images(load(arguments.data / "tsukuba", "mono", 40))
    latency_beside_stages(load(arguments.data / "kitti_raw_0013", "lidar", 60))
    runs = [profile(shots) for shots in (kitti, load(arguments.data / "tum_fr1_xyz", "rgbd", 100))]
    print("\n| Stage, ms per frame | `kitti_09` mono | `tum_fr1_xyz` rgbd |\n|---|---|---|")
    for name, key in STAGES.items():
        print(f"| {name} |", " | ".join(f"{run[key][1] / 100:.1f}" for run in runs), "|")


if __name__ == "__main__":
    main()
