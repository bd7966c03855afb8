"""Each set of sensors on simulated drives, beside the wheels and the gyroscope without a camera. Prints Markdown.

Seed 0 is the tour. docs/benchmarks.md says which seeds served for tuning.
"""

import argparse
import itertools
import multiprocessing
from pathlib import Path
from statistics import median

from benchmarks.robot.record import recorded
from benchmarks.robot.trial import Outcome, Setup, Trial, run
from benchmarks.table import print_head, print_row, with_worst
from voldor_ros.config import Mode

_SETUPS = {
    str(setup): setup
    for setup in (
        *(Setup(mode, has_wheels=True, has_imu=True) for mode in (Mode.RGBD, Mode.STEREO, Mode.MONO)),
        *(Setup(mode, has_wheels=True) for mode in (Mode.RGBD, Mode.MONO)),
        *(Setup(mode, has_imu=True) for mode in (Mode.STEREO, Mode.MONO)),
        Setup(Mode.RGBD),
        Setup(Mode.MONO, settings=("camera_height=0.3",)),
    )
}
_TITLES = [
    *("Median (worst)", "ATE m", "Wheels alone, m", "Wheels and gyroscope, m", "Over the robot's own sensors"),
    *("Frames lost", "False seconds", "Sharpness", "NEES", "Sound sensors blamed", "CPU ms", "Standing over driving"),
]


def _spread(values: list[float], form: str = ".3f") -> str:
    return with_worst(values, form) if len(values) > 1 else f"{values[0]:{form}}"


def _cells(setup: Setup, outcomes: list[Outcome]) -> list[object]:
    ratios = [each.ate / (each.wheels_and_gyroscope_ate if setup.has_imu else each.wheels_ate) for each in outcomes]
    sharpness = sorted(each.sharpness for each in outcomes)
    return [
        _spread([each.ate for each in outcomes]),
        _spread([each.wheels_ate for each in outcomes]),
        _spread([each.wheels_and_gyroscope_ate for each in outcomes]),
        _spread(ratios, ".2f") if setup.has_wheels else "",
        sum(each.lost for each in outcomes),
        sum(len(each.false_seconds) for each in outcomes),
        f"{sharpness[0]:.2f}" + (f" to {sharpness[-1]:.2f}" if len(outcomes) > 1 else ""),
        f"{median(each.nees for each in outcomes):.1f}",
        sum(len(each.blame) for each in outcomes),
        f"{median(each.cpu_ms for each in outcomes):.0f}",
        _spread([each.standing_over_driving for each in outcomes], ".2f"),
    ]


def main() -> None:
    """Record the drives that are missing, run, and print."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path, help="the folder of clips, whose photographs serve as textures")
    parser.add_argument("drives", type=Path, help="a folder that keeps the drives, 1 GB each")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 113, 114, 115, 116])
    parser.add_argument("--setups", nargs="+", choices=_SETUPS, default=list(_SETUPS))
    parser.add_argument("--each", action="store_true", help="also print each drive, its false seconds and its blame")
    parser.add_argument("--paths", type=Path, help="a folder that gets each run's poses and the true ones")
    arguments = parser.parse_args()
    drives = recorded(arguments.clips, arguments.drives, [str(seed) for seed in arguments.seeds])
    setups = [_SETUPS[name] for name in arguments.setups]
    print_head(_TITLES)
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = pool.imap(run, [Trial(drive, setup, arguments.paths) for setup in setups for drive in drives])
        for setup in setups:
            outcomes = list(itertools.islice(results, len(drives)))
            for drive, outcome in zip(drives, outcomes, strict=True) if arguments.each else ():
                details = [*(f"false at {time:.0f} s" for time in outcome.false_seconds), *outcome.blame]
                print_row([f"seed {drive.name}", *_cells(setup, [outcome]), "; ".join(details)])
            print_row([setup, *_cells(setup, outcomes)])


if __name__ == "__main__":
    main()
