"""The occupancy grid and the obstacles' cloud on simulated drives, against the floor plan. Prints Markdown.

Each drive's map is kept, for `benchmarks.robot.localization` and `benchmarks.robot.closed_loop`.
"""

import argparse
import itertools
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.robot import body
from benchmarks.robot.drive import Step, drive_through, true_base_poses
from benchmarks.robot.flat import Flat
from benchmarks.robot.record import recorded
from benchmarks.robot.scenario import named
from benchmarks.robot.trial import Setup
from benchmarks.table import print_head, print_row, ranged
from voldor_ros.config import Mode
from voldor_ros.geometry.lie import transform
from voldor_ros.mapping.grid.occupancy_grid import OccupancyGrid, write_grid

SETUPS = {mode.value: Setup(mode, has_wheels=True, has_imu=True) for mode in (Mode.RGBD, Mode.STEREO, Mode.MONO)}
_NEAR_A_THING = 0.1  # Metres.
_WITHIN_A_THING = 0.04
_LANE = 0.2  # Metres to each side of the path that was driven.
_NEAR_FLOOR = 1.0
_CLOUD_PERIOD = 3  # Frames: 5 Hz.
_AHEAD = (2.0, 0.3)  # Metres ahead of the base and to each side, in which an obstacle stops the robot.
_HEIGHTS = (0.08, 1.5)
_PHANTOM = 0.2  # Metres, seen from above, from anything that is in view.
_PHANTOM_POINTS = 5
_UNDER_FLOOR = -0.1


class Scores(NamedTuple):
    """In percent, but for the last."""

    occupied_near_a_thing: float
    things_called_free: float
    lane_blocked: float
    near_floor_free: float
    clouds_with_phantoms: float
    points_under_the_floor: float
    longest_gap_between_clouds_s: float


def map_file(maps: Path, drive: Path, setup: Setup) -> Path:
    """Where a drive's map is kept."""
    return maps / f"{drive.name}-{setup.mode}.map"


def grid_scores(grid: OccupancyGrid, flat: Flat, path: np.ndarray) -> list[float]:
    """The first four of `Scores`. `path` (N, 4, 4) has the base's true poses, the first of which is `map`."""
    rows, columns = np.indices(grid.cells.shape).reshape(2, -1)
    middles = np.column_stack([columns + 0.5, rows + 0.5, 0 * rows]) * grid.resolution
    positions = transform(path[0] @ grid.origin, middles)[:, :2]
    clearance = flat.clearance(positions)
    from_path = cKDTree(path[:, :2, 3]).query(positions)[0]
    is_occupied, is_free = grid.cells.ravel() > 0, grid.cells.ravel() == 0
    fractions = (
        clearance[is_occupied] < _NEAR_A_THING,
        is_free[clearance < -_WITHIN_A_THING],
        is_occupied[from_path < _LANE],
        is_free[(from_path < _NEAR_FLOOR) & (clearance > _NEAR_A_THING)],
    )
    return [100 * float(np.mean(each)) for each in fractions]


def _has_phantoms(points: np.ndarray, true_depth: np.ndarray) -> bool:
    """For a cloud (N, 3) in the base's frame."""
    x, y, z = points.T
    ahead = points[(x < _AHEAD[0]) & (np.abs(y) < _AHEAD[1]) & (z > _HEIGHTS[0]) & (z < _HEIGHTS[1])]
    if len(ahead) < _PHANTOM_POINTS:
        return False
    real = transform(body.BASE_FROM[body.LEFT], body.CAMERA.rays(body.CAMERA.grid) * true_depth[..., None])
    real = np.unique(
        real[(real[..., 2] > _HEIGHTS[0] / 2) & (real[..., 2] < _HEIGHTS[1] + _PHANTOM), :2].round(2), axis=0
    )
    return np.count_nonzero(cKDTree(real).query(ahead[:, :2])[0] > _PHANTOM) >= _PHANTOM_POINTS


def _cloud(step: Step) -> np.ndarray | None:
    current = step.odometry.current_depth()
    return transform(body.BASE_FROM[body.LEFT], current.points()) if current and current.metric else None


def _run(clips: Path, drive: Path, setup: Setup, maps: Path) -> Scores:
    file = map_file(maps, drive, setup)
    file.unlink(missing_ok=True)
    stamps, phantoms, heights = [], [], []
    for step in drive_through(drive, setup, f"map.save={file}"):
        if step.estimate.number % _CLOUD_PERIOD == 0 and (points := _cloud(step)) is not None:
            stamps.append(step.estimate.stamp)
            heights.append((np.count_nonzero(points[:, 2] < _UNDER_FLOOR), len(points)))
            phantoms.append(np.nan if step.true_depth is None else _has_phantoms(points, step.true_depth))
    step.odometry.close()
    grid = step.odometry.grid()
    assert grid is not None
    write_grid(file.with_suffix(".yaml"), grid)
    under, total = np.sum(heights, axis=0)
    of_grid = grid_scores(grid, Flat(clips, named(drive.name)), true_base_poses(drive))
    return Scores(*of_grid, 100 * float(np.mean(phantoms)), 100 * under / total, np.diff(stamps).max())


def parser_for(description: str) -> argparse.ArgumentParser:
    """With the arguments that the benchmarks of navigation share."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path, help="the folder of clips, whose photographs serve as textures")
    parser.add_argument("drives", type=Path, help="a folder that keeps the drives, 1 GB each")
    parser.add_argument("maps", type=Path, help="a folder that keeps their maps and grids")
    parser.add_argument("--seeds", nargs="+", default=["0", "125", "126", "127"])
    return parser


def _run_packed(arguments: tuple[Path, Path, Setup, Path]) -> Scores:
    return _run(*arguments)


def main() -> None:
    """Record the drives that are missing, run, and print."""
    parser = parser_for(__doc__)
    parser.add_argument("--modes", nargs="+", choices=SETUPS, default=list(SETUPS))
    arguments = parser.parse_args()
    drives = recorded(arguments.clips, arguments.drives, arguments.seeds)
    arguments.maps.mkdir(parents=True, exist_ok=True)
    trials = [(arguments.clips, drive, SETUPS[mode], arguments.maps) for mode in arguments.modes for drive in drives]
    print_head(["With wheels and an IMU", *(name.replace("_", " ") for name in Scores._fields)])
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = pool.imap(_run_packed, trials)
        for mode in arguments.modes:
            scores = list(itertools.islice(results, len(drives)))
            for drive, each in zip(drives, scores, strict=True):
                print_row([f"seed {drive.name}", *(f"{value:.2f}" for value in each)])
            print_row([mode, *(ranged(values, ".2f") for values in zip(*scores, strict=True))])


if __name__ == "__main__":
    main()
