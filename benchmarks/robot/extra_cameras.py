"""Cameras that look backwards and sideways, on simulated drives with no wheels or IMU. Prints Markdown."""

import itertools
import math
import multiprocessing
from dataclasses import replace
from multiprocessing.pool import Pool
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.robot.drive import drive_through, true_base_poses
from benchmarks.robot.grids import parser_for
from benchmarks.robot.record import recorded
from benchmarks.robot.trial import Setup, Trial, run
from benchmarks.table import print_head, print_row, with_worst
from voldor_ros.config import Mode
from voldor_ros.geometry.lie import invert, rigid, so3_exp
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.pipeline.frame import Extras

_COVERED = (30.0, 50.0)  # Seconds.
_OFF = rigid(so3_exp(math.radians(2) * np.array([0.6, 0.64, 0.48])))
_STARTS = (0.0, 12.0, 24.0, 36.0, 48.0)  # Seconds into the second drive.
_PATIENCE = 10.0  # Seconds for being localised.


def _setup(mode: Mode, *cameras: str) -> Setup:
    topics = " ".join(f"/camera/{name}/image_raw" for name in cameras)
    return Setup(mode, settings=(f"extra_images={topics}", *["camera_height=0.3"] * (mode is Mode.MONO)))


def _covered(sensor_frame: SensorFrame, time: float) -> SensorFrame:
    """The first camera sees black, and measures no depth."""
    if not _COVERED[0] <= time < _COVERED[1]:
        return sensor_frame
    depth = sensor_frame.extras.depth
    extras = Extras(depth=None if depth is None else 0 * depth, extra_images=sensor_frame.extras.extra_images)
    return sensor_frame._replace(image=0 * sensor_frame.image, extras=extras)


def _turned(sensor_frame: SensorFrame, _: float) -> SensorFrame:
    """The extra cameras are 2 degrees off their transforms."""
    rig = sensor_frame.rig
    cameras = tuple(replace(each, camera_from_extra=each.camera_from_extra @ _OFF) for each in rig.extra_cameras)
    return sensor_frame._replace(rig=replace(rig, extra_cameras=cameras))


_ROWS = {
    "alone": ((), None),
    "rear": (("rear",), None),
    "slow": (("slow_rear",), _turned),
    "covered": (("rear",), _covered),
}


def _print_odometry(pool: Pool, drives: list[Path], modes: list[Mode], rows: list[str]) -> None:
    titles = ["ATE m", "ATE, % of the way", "Frames lost", "False seconds", "CPU ms", "Each drive's ATE m"]
    print_head(["Median (worst)", *titles])
    for mode in modes:
        trials = [Trial(each, _setup(mode, *_ROWS[row][0]), change=_ROWS[row][1]) for row in rows for each in drives]
        results = pool.imap(run, trials)
        for row in rows:
            outcomes = [next(results) for _ in drives]
            print_row(
                [
                    f"{mode}, {row}",
                    with_worst((each.ate for each in outcomes), ".3f"),
                    with_worst((100 * each.ate / each.way for each in outcomes), ".2f"),
                    with_worst((each.lost for each in outcomes), ".0f"),
                    with_worst((len(each.false_seconds) for each in outcomes), ".0f"),
                    f"{median(each.cpu_ms for each in outcomes):.1f}",
                    ", ".join(f"{each.ate:.3f}" for each in outcomes),
                ]
            )


def _print_cost(pool: Pool, drives: list[Path], modes: list[Mode]) -> None:
    rigs = [(), ("rear",), ("rear", "port", "starboard")]
    pool.map(run, [Trial(drives[0], _setup(mode)) for mode in modes])  # The first runs compile or load the kernels.
    cases = list(itertools.product(drives, rigs, modes))
    results = pool.imap(run, [Trial(drive, _setup(mode, *rig)) for drive, rig, mode in cases])
    outcomes = dict(zip(cases, results, strict=True))
    print_head(["", "Cameras", "CPU ms", "Over one camera's", "ATE m", "Frames lost", "False seconds"])
    for (drive, rig, mode), each in outcomes.items():
        ratio = each.cpu_ms / outcomes[drive, (), mode].cpu_ms
        errors = f"{each.ate:.3f}", each.lost, len(each.false_seconds)
        print_row([f"{drive.name}, {mode}", 1 + len(rig), f"{each.cpu_ms:.1f}", f"{ratio:.2f}", *errors])


class _Return(NamedTuple):
    """A drive that is mapped with both cameras, and another that goes the other way round."""

    mapped: Path
    drive: Path
    map_file: Path


def _localise(revisit: _Return) -> list[tuple[float, float]]:
    """From each start: the seconds until it is localised, and its error then in metres; infinite if it never is."""
    setup = _setup(Mode.RGBD, "rear")
    revisit.map_file.unlink(missing_ok=True)
    *_, last = (step.odometry for step in drive_through(revisit.mapped, setup, f"map.save={revisit.map_file}"))
    last.close()
    map_from_plan = invert(true_base_poses(revisit.mapped)[0])
    results = []
    for start in _STARTS:
        results.append((math.inf, math.nan))
        first_stamp = None
        steps = drive_through(revisit.drive, setup, f"map.load={revisit.map_file}", start=start, duration=_PATIENCE)
        for odometry, each, _ in steps:
            first_stamp = first_stamp or each.stamp
            if each.localised:
                truth = map_from_plan @ true_base_poses(revisit.drive, np.array([each.stamp]))[0]
                pose = odometry.upright_from_map @ each.map_pose @ odometry.camera_from_base
                results[-1] = (each.stamp - first_stamp, float(np.linalg.norm((pose - truth)[:2, 3])))
                break
        odometry.close()
    return results


def _print_localization(pool: Pool, revisits: list[_Return]) -> None:
    print_head(["The other way round", "Seconds until it is localised, from each start", "Error then, m"])
    for revisit, results in zip(revisits, pool.imap(_localise, revisits), strict=True):
        seconds, errors = np.transpose(results)
        print_row([revisit.mapped.name, ", ".join(f"{x:.1f}" for x in seconds), ", ".join(f"{x:.2f}" for x in errors)])


def main() -> None:
    """Record the drives that are missing, run, and print."""
    parts = ["odometry", "cost", "localization"]
    parser = parser_for(__doc__)
    parser.set_defaults(seeds=["0", "146", "147", "148", "149"])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--modes", nargs="+", type=Mode, default=[Mode.RGBD, Mode.MONO])
    parser.add_argument("--rows", nargs="+", choices=_ROWS, default=list(_ROWS))
    arguments = parser.parse_args()

    def drives(variant: str) -> list[Path]:
        return recorded(arguments.clips, arguments.drives, [f"{seed}-{variant}" for seed in arguments.seeds])

    with multiprocessing.get_context("spawn").Pool() as pool:
        if "odometry" in arguments.parts:
            _print_odometry(pool, drives("rear"), arguments.modes, arguments.rows)
        if "cost" in arguments.parts:
            _print_cost(pool, drives("around"), arguments.modes)
        if "localization" in arguments.parts:
            arguments.maps.mkdir(parents=True, exist_ok=True)
            pairs = zip(drives("rear"), drives("reversed-rear"), strict=True)
            _print_localization(pool, [_Return(*pair, arguments.maps / f"{pair[0].name}.map") for pair in pairs])


if __name__ == "__main__":
    main()
