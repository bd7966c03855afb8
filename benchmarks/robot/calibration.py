"""Self-calibration on simulated drives: wrong extrinsics, true ones, and a rolling shutter. Prints Markdown."""

import argparse
import multiprocessing
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.robot import body
from benchmarks.robot.miscalibration import LAG, Miscalibration
from benchmarks.robot.record import recorded
from benchmarks.robot.scenario import named
from benchmarks.robot.trial import Outcome, Setup, Trial, run
from benchmarks.table import print_head, print_row, with_worst
from voldor_ros.config import Mode
from voldor_ros.geometry.lie import invert, so3_log

_FUSED = [Setup(mode, has_wheels=True, has_imu=True) for mode in (Mode.RGBD, Mode.MONO)]
_FIXED = ("extrinsics.refine=false", "tracker.self_calibrate=false")
_SHUTTERS = [("shaking", _FUSED[1]), ("shaking", Setup(Mode.RGBD)), ("hand", Setup(Mode.RGBD))]

Runner = Callable[[list[Trial]], list[Outcome]]
Recorder = Callable[[str], list[Path]]
"""Gives the drives of all seeds in one variant."""


def _ratios(outcomes: list[Outcome], others: list[Outcome]) -> list[str]:
    ratios = (one.ate / other.ate for one, other in zip(outcomes, others, strict=True))
    return [*(with_worst((each.ate for each in row), ".3f") for row in (outcomes, others)), with_worst(ratios, ".2f")]


def _errors(outcome: Outcome) -> tuple[float, float, float]:
    """The camera's on the base, in degrees and in centimetres along the floor; and the IMU's beside it, in degrees."""
    found = outcome.calibration
    assert found.rig.camera_from_base is not None
    camera, true = invert(found.rig.camera_from_base), body.BASE_FROM[body.LEFT]
    imu = np.eye(4) if found.imu is None or found.imu.camera_from_imu is None else found.imu.camera_from_imu
    turns = (camera @ invert(true), true @ imu @ invert(body.BASE_FROM[body.IMU]))
    of_camera, of_imu = (float(np.degrees(np.linalg.norm(so3_log(each[:3, :3])))) for each in turns)
    return of_camera, 1e2 * float(np.abs(camera - true)[:2, 3].max()), of_imu


def _error_cells(outcomes: list[Outcome]) -> Iterator[str]:
    return (with_worst(column, ".2f") for column in zip(*map(_errors, outcomes), strict=True))


def _extrinsics(drives: Recorder, run_all: Runner) -> None:
    errors = [
        "Camera, degrees",
        "Camera, cm",
        "IMU, degrees",
        "Wheels' lag, ms",
        "False seconds",
        "Warnings of a mount",
    ]
    print_head(["Median (worst)", "ATE m", "Compared with, m", "Ratio", *errors])

    def row(title: str, outcomes: list[Outcome], others: list[Outcome], lag: float = 0.0) -> None:
        lags = (1e3 * abs(each.calibration.parameters["wheels.time_offset"].value - lag) for each in outcomes)
        false = sum(len(each.false_seconds) for each in outcomes)
        warned = sum("extrinsics" in text or "mount" in text for each in outcomes for text in each.warnings)
        print_row([title, *_ratios(outcomes, others), *_error_cells(outcomes), with_worst(lags, ".0f"), false, warned])

    for setup in _FUSED:
        fixed = setup._replace(settings=_FIXED)
        true = run_all([Trial(drive, setup) for drive in drives("")])
        wrong = run_all(
            [Trial(each, setup, miscalibration=Miscalibration.drawn(int(each.name))) for each in drives("")]
        )
        row(f"{setup}: wrong, over true", wrong, true, LAG)
        row(f"{setup}: true, over fixed", true, run_all([Trial(drive, fixed) for drive in drives("")]))
        straight = (run_all([Trial(drive, each) for drive in drives("-straight")]) for each in (setup, fixed))
        row(f"{setup}: straight, over fixed", *straight)


def _shutter(drives: Recorder, run_all: Runner) -> None:
    print_head(["Median (worst)", "ATE m", "With a global shutter, m", "Ratio", "Readout's error, ms", "Global, ms"])
    for variant, setup in _SHUTTERS:
        names = (f"-{variant}-rolling", f"-{variant}")
        rolling, plain = (run_all([Trial(drive, setup) for drive in drives(name)]) for name in names)
        errors = (
            with_worst(
                (1e3 * abs(each.calibration.rig.readout - named(f"0{name}").readout) for each in outcomes), ".1f"
            )
            for name, outcomes in zip(names, (rolling, plain), strict=True)
        )
        print_row([f"{variant}, {setup}", *_ratios(rolling, plain), *errors])


def main() -> None:
    """Record the drives that are missing, run, and print."""
    parts = {"extrinsics": _extrinsics, "shutter": _shutter}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help="the folder of clips, whose photographs serve as textures")
    parser.add_argument("drives", type=Path, help="a folder that keeps the drives, 1 GB each")
    parser.add_argument("--seeds", nargs="+", type=int, default=[117, 118, 119, 120])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()

    def drives(variant: str) -> list[Path]:
        return recorded(arguments.clips, arguments.drives, [f"{seed}{variant}" for seed in arguments.seeds])

    with multiprocessing.get_context("spawn").Pool() as pool:
        for part in arguments.parts:
            parts[part](drives, lambda trials: pool.map(run, trials, chunksize=1))


if __name__ == "__main__":
    main()
