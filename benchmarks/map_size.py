"""How a map grows on known ground, and what a large one costs: loading, memory and the tracker's latency."""

import argparse
import logging
import multiprocessing
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.measure import memory_mb
from benchmarks.stages import load
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row
from benchmarks.visits import Visit, visit
from test.mapping.scenes import LAP, drifting, round_the_block
from test.support import stamp
from voldor_ros import Odometry
from voldor_ros.config import Mode
from voldor_ros.mapping.storage import serialization
from voldor_ros.mapping.storage.map_file import read_map, write_map
from voldor_ros.messages.capture import SensorFrame

_LAPS = 10
_SIZES = (1000, 10_000)  # Places.
_TURNS = 3  # That the two sizes take, for the machine's speed wanders.
_PERIOD = 0.1  # Seconds between frames.
_SPACING = 0.5  # Metres between the made-up places, which lie in a line that begins 100 m away.


def growth(file: Path, mode: Mode) -> list[object]:
    """Each lap is a run of its own, from another start, up to 0.4 m beside the first."""
    random = np.random.default_rng(0)
    sizes = []
    for lap in range(1 + _LAPS):
        start, radius = (random.uniform(0, LAP), random.uniform(5.6, 6.4)) if lap else (0.0, 6.0)
        sensor_frames = drifting(round_the_block(start + np.arange(LAP + 10), radius), mode.value)
        odometry = Odometry(
            sensor_frames[0].rig, configured(mode).update({"map.save": file, "map.load": file if lap else ""})
        )
        for index, sensor_frame in enumerate(sensor_frames):
            sensor_frame.feed(odometry, stamp(index))
        odometry.close()
        sizes.append(file.stat().st_size)
    return [mode, f"{sizes[0] / 1e6:.2f}", f"{sizes[-1] / 1e6:.2f}", f"{sizes[-1] / sizes[0] - 1:.1%}"]


def enlarge(small: Path, large: Path, count: int) -> None:
    """Add places that hold random mixtures of the real ones' points and words."""
    stored = read_map(small)
    random = np.random.default_rng(0)
    added = stored.places[random.integers(len(stored.places), size=count - len(stored.places))]
    added["pose"][:, 0, 3] = 100 + _SPACING * np.arange(len(added))
    points = random.integers(len(stored.points), size=added["points"].sum())
    rows = np.arange(len(stored.places), count)
    enlarged = stored._replace(
        places=np.concatenate([stored.places, added]),
        links=np.concatenate([stored.links, np.column_stack([rows - 1, rows])]),
        points=np.concatenate([stored.points, stored.points[points]]),
        words=np.concatenate([stored.words, stored.words[points]]),
    )
    enlarged.points["ray"][len(stored.points) :] = stored.points["ray"][random.permutation(points)]
    write_map(large, enlarged)


def loading(file: Path) -> tuple[float, float]:
    """Seconds, and the MB that stay taken."""
    before = memory_mb("VmRSS")
    start = time.perf_counter()
    opened = serialization.opened(file)
    took = time.perf_counter() - start, memory_mb("VmRSS") - before
    del opened
    return took


def live(file: Path, sensor_frames: list[SensorFrame]) -> tuple[list[float], int]:
    """The milliseconds of each call with the frames at their own pace, and how many were localised."""
    odometry = Odometry(sensor_frames[0].rig, configured(Mode.RGBD).update({"map.load": file}), background=True)
    latencies = []
    localised = 0
    for index, sensor_frame in enumerate(sensor_frames):
        start = time.perf_counter()
        localised += sensor_frame.feed(odometry, stamp(index)).localised
        latencies.append(1e3 * (time.perf_counter() - start))
        time.sleep(max(0.0, _PERIOD - latencies[-1] / 1e3))
    odometry.close()
    return latencies, localised


def large_maps(clips: Path, folder: Path) -> None:
    """`kitchen`'s start among made-up places; then its rest, and a clip in which the search never ends."""
    visit(Visit(clips / "kitchen", Mode.RGBD, slice(130), (f"map.save={folder / 'small'}",)))
    files = {count: folder / f"{count}.map" for count in _SIZES}
    for count, file in files.items():
        enlarge(folder / "small", file, count)
    runs = {
        "found": load(clips / "kitchen", Mode.RGBD, 200)[130:],
        "seeking": load(clips / "tum_fr1_xyz", Mode.RGBD, 70),
    }
    latencies: dict[tuple[int, str], list[float]] = {(count, name): [] for count in _SIZES for name in runs}
    localised = dict.fromkeys(_SIZES, 0)
    for _ in range(_TURNS):
        for count, name in latencies:
            calls, found = live(files[count], runs[name])
            latencies[count, name] += calls
            localised[count] += found
    print_head(
        ["Places", "File, MB", "Loading, s", "Memory, MB", "Latency, ms: localised, seeking", "Frames localised"]
    )
    for count, file in files.items():
        with multiprocessing.get_context("spawn").Pool(1) as fresh:  # This process has freed memory to reuse.
            seconds, memory = fresh.apply(loading, [file])
        calls = ", ".join(f"{median(latencies[count, name]):.2f}" for name in runs)
        found = f"{localised[count]} of {_TURNS * len(runs['found'])}"
        print_row([f"{count:,}", f"{file.stat().st_size / 1e6:.0f}", f"{seconds:.2f}", f"{memory:.0f}", calls, found])


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help="a folder with kitchen and tum_fr1_xyz")
    clips = parser.parse_args().clips
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        large_maps(clips, Path(name))
        print_head(["Circuit", "MB after one lap", f"After {_LAPS} more", "Growth"])
        for mode in (Mode.RGBD, Mode.MONO):
            print_row(growth(Path(name) / f"{mode}.map", mode))


if __name__ == "__main__":
    main()
