"""A 190-degree fisheye on simulated drives: its whole lens, beside the middle of the same images. Prints Markdown."""

import argparse
import multiprocessing
from pathlib import Path
from statistics import median

from benchmarks.robot.record import recorded
from benchmarks.robot.trial import Setup, Trial, run
from benchmarks.table import print_head, print_row, with_worst
from voldor_ros.config import Mode

_LENSES = {"Whole lens": (), "Middle 110 degrees": ("image.whole_lens=false",)}


def main() -> None:
    """Record the drives that are missing, run, and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help="the folder of clips, whose photographs serve as textures")
    parser.add_argument("drives", type=Path, help="a folder that keeps the drives, 1 GB each")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 129, 130, 131, 132])
    arguments = parser.parse_args()
    drives = recorded(arguments.clips, arguments.drives, [f"{seed}-fisheye" for seed in arguments.seeds])
    print_head(["Mono, IMU: median (worst)", "ATE m", "Frames lost", "False seconds", "CPU ms", "Each drive's ATE m"])
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, settings in _LENSES.items():
            outcomes = pool.map(
                run, [Trial(drive, Setup(Mode.MONO, has_imu=True, settings=settings)) for drive in drives], 1
            )
            print_row(
                [
                    name,
                    with_worst((each.ate for each in outcomes), ".3f"),
                    sum(each.lost for each in outcomes),
                    sum(len(each.false_seconds) for each in outcomes),
                    f"{median(each.cpu_ms for each in outcomes):.0f}",
                    ", ".join(f"{each.ate:.3f}" for each in outcomes),
                ]
            )


if __name__ == "__main__":
    main()
