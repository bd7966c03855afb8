"""Occupancy grids of real rooms, from one camera beside RGB-D's; and what a large grid costs. Prints Markdown."""

import argparse
import logging
import math
import threading
import time
import tracemalloc
from pathlib import Path
from statistics import median

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.stages import load
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row
from benchmarks.visits import Visit, visit
from test.support import stamp
from voldor_ros import Odometry
from voldor_ros.config import Mode
from voldor_ros.geometry.base_plane import planar_pose
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.mapping.grid.occupancy_grid import OccupancyGrid, composed, write_grid
from voldor_ros.mapping.storage.map_file import read_map, write_map
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.runtime.threads import lower_priority

_CLIPS = ("hololens", "kitchen")
_NEAR = 0.1  # Metres.
_COPIES = (16, 160)  # Of the kitchen's grid, side by side.
_SPACING = 6.0  # Metres between them.
_TURNS = 3  # That the two sizes take, for the machine's speed wanders.
_PERIOD = 0.1  # Seconds between frames.


def _grid_in(file: Path) -> OccupancyGrid:
    stored = read_map(file)
    assert stored.grid is not None, f"{file} has no grid"
    return composed(stored.grid, stored.upright_from_map)


def _middles(grid: OccupancyGrid, value: int, frame: OccupancyGrid) -> np.ndarray:
    """(N, 2) of the cells that have a value, in another grid's frame."""
    rows, columns = np.nonzero(grid.cells == value)
    middles = np.column_stack([columns + 0.5, rows + 0.5, 0 * rows]) * grid.resolution
    return transform(invert(frame.origin) @ grid.origin, middles)[:, :2]


def agreement(clip: Path, folder: Path) -> list[object]:
    """One camera's grid is built while it is localised in the RGB-D map, from which the grid was taken out."""
    sensed, bare, mono = (folder / f"{clip.name}-{name}.map" for name in ("rgbd", "bare", "mono"))
    for file in (sensed, mono):
        file.unlink(missing_ok=True)
    visit(Visit(clip, Mode.RGBD, settings=(f"map.save={sensed}",)))
    write_map(bare, read_map(sensed)._replace(grid=None))
    visit(Visit(clip, Mode.MONO, settings=(f"map.load={bare}", f"map.save={mono}")))
    grids = _grid_in(sensed), _grid_in(mono)
    for file, grid in zip((sensed, mono), grids, strict=True):
        write_grid(file.with_suffix(".yaml"), grid)
    (occupied, own_occupied), (free, own_free) = (
        [_middles(each, value, grids[0]) for each in grids] for value in (100, 0)
    )
    same_cell = grids[0].resolution / math.sqrt(2)
    pairs = (
        (own_occupied, occupied, _NEAR),
        (occupied, own_occupied, _NEAR),
        (own_free, free, same_cell),
        (free, own_free, same_cell),
    )
    return [clip.name, *(f"{np.mean(cKDTree(other).query(own)[0] <= near):.0%}" for own, other, near in pairs)]


def enlarge(small: Path, large: Path, copies: int) -> None:
    """Repeat a map's grid over a square."""
    stored = read_map(small)
    assert stored.grid is not None
    level, side = stored.grid.items[0].pose, math.ceil(math.sqrt(copies))
    shifts = [planar_pose(_SPACING * (k % side), _SPACING * (k // side), 0.0) for k in range(copies)]
    submaps = [each.moved(level @ shift @ invert(level)) for shift in shifts for each in stored.grid.items]
    write_map(large, stored._replace(grid=stored.grid._replace(items=submaps)))


def latencies(file: Path, sensor_frames: list[SensorFrame]) -> list[float]:
    """Milliseconds of each call, while the grid is extended, and composed once a second as the node does."""
    config = configured(Mode.RGBD).update({"map.load": file, "map.save": file.with_suffix(".unused")})
    odometry, is_over, calls = Odometry(sensor_frames[0].rig, config, background=True), threading.Event(), []

    def compose() -> None:
        lower_priority()
        while not is_over.wait(1.0):
            odometry.grid()

    composer = threading.Thread(target=compose)
    composer.start()
    for index, sensor_frame in enumerate(sensor_frames):
        start = time.perf_counter()
        sensor_frame.feed(odometry, stamp(index))
        calls.append(1e3 * (time.perf_counter() - start))
        time.sleep(max(0.0, _PERIOD - calls[-1] / 1e3))
    is_over.set()
    composer.join()
    odometry.close(_saves=False)
    return calls


def large_grids(clips: Path, folder: Path) -> None:
    """From the map that `agreement` has made of `kitchen`."""
    files = [folder / f"{copies}.map" for copies in _COPIES]
    for file, copies in zip(files, _COPIES, strict=True):
        enlarge(folder / "kitchen-rgbd.map", file, copies)
    sensor_frames = load(clips / "kitchen", Mode.RGBD, 100)
    calls: dict[Path, list[float]] = {file: [] for file in files}
    for file in files * _TURNS:
        calls[file] += latencies(file, sensor_frames)
    print_head(
        ["Known area, m²", "Submaps", "Composing, ms", "Peak memory, MB", "Latency, ms: median; 95th percentile"]
    )
    for file in files:
        tracemalloc.start()
        grid = _grid_in(file)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        stored, times = read_map(file), []
        for _ in range(5):
            start = time.perf_counter()
            composed(stored.grid, stored.upright_from_map)
            times.append(1e3 * (time.perf_counter() - start))
        area = np.count_nonzero(grid.cells >= 0) * grid.resolution**2
        latency = f"{median(calls[file]):.1f}; {np.quantile(calls[file], 0.95):.1f}"
        print_row([f"{area:.0f}", len(stored.grid.items), f"{median(times):.1f}", f"{peak:.1f}", latency])


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help="a folder with hololens and kitchen")
    parser.add_argument("maps", type=Path, help="a folder that gets the maps, and the grids to look at")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    arguments.maps.mkdir(parents=True, exist_ok=True)
    print_head(
        ["One camera's cells", "Occupied, near RGB-D's", "RGB-D's found", "Free, in RGB-D's too", "RGB-D's found"]
    )
    for name in _CLIPS:
        print_row(agreement(arguments.clips / name, arguments.maps))
    large_grids(arguments.clips, arguments.maps)


if __name__ == "__main__":
    main()
