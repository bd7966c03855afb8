"""RAFT beside DIS where flow is hard: long steps, plain rooms, a real robot and simulated drives. Prints Markdown."""

import argparse
import logging
import multiprocessing
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

import numpy as np

from benchmarks import robustness
from benchmarks.inertial import track
from benchmarks.measure import Case
from benchmarks.robot import trial
from benchmarks.robot.record import recorded
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row, with_worst
from voldor_ros.config import FlowMethod, Mode
from voldor_ros.estimate import TrackingState
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.history import History

_METHODS = (FlowMethod.RAFT, FlowMethod.DIS)
_CLIPS = [
    Case("kitti_09", Mode.MONO, stride=4),
    Case("kitti_06", Mode.STEREO, stride=4),
    Case("tum_fr1_rpy", Mode.RGBD, stride=4),
    Case("hololens", Mode.MONO, stride=2),
    Case("hololens", Mode.RGBD, stride=4),
    Case("tiles", Mode.MONO),
    Case("flat_steps", Mode.MONO),
    Case("flat_steps", Mode.RGBD, stride=2),
]
_STARTS = (0, 1, 2)  # Frames of a clip, and seconds of the real robot's.
_SETUPS = [trial.Setup(Mode.RGBD), trial.Setup(Mode.MONO, has_wheels=True)]


class _Outcome(NamedTuple):
    error: float
    lost: int
    false: int
    """Steps of a clip, or seconds of a drive."""


_Run = Callable[[str], _Outcome]
"""It is given the setting that chooses the flow."""


def _clip(case: Case, start: int, is_backwards: bool, setting: str) -> _Outcome:
    found = robustness.run(robustness.Trial(case._replace(settings=(setting,)), start, is_backwards))
    return _Outcome(found.ate, found.lost, len(found.false_steps))


def _lap(bag: Path, start: float, setting: str) -> _Outcome:
    """It has no ground truth, but ends within about 0.2 m of its start. Only the refined path is all in metres."""
    logging.disable(logging.WARNING)
    config = configured(Mode.MONO, settings=("threads=1", setting))
    estimates = track(list(open_recording(bag, Options(config), start=start).captures), config)
    lost = sum(each.state == TrackingState.LOST for each in estimates)
    history = History()
    for each in estimates:
        history.add(each)
    path = history.refined()
    return _Outcome(float(np.linalg.norm((path[-1] - path[0])[:3, 3])), lost, 0)


def _drive(drive: Path, setup: trial.Setup, setting: str) -> _Outcome:
    found = trial.run(trial.Trial(drive, setup._replace(settings=(setting,))))
    return _Outcome(found.ate, found.lost, len(found.false_seconds))


def _rows(clips: Path, drives: list[Path]) -> dict[str, Sequence[_Run]]:
    rows: dict[str, Sequence[_Run]] = {}
    for case in (each._replace(path=str(clips / each.path)) for each in _CLIPS):
        rows[str(case)] = [partial(_clip, case, start, back) for start in _STARTS for back in (False, True)]
    rows["`lab_robot`, the gap at its end"] = [partial(_lap, clips / "lab_robot/robot.bag", each) for each in _STARTS]
    return rows | {f"Drives, {setup}": [partial(_drive, drive, setup) for drive in drives] for setup in _SETUPS}


def main() -> None:
    """Record the drives that are missing, run, and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help="the folder of clips")
    parser.add_argument("drives", type=Path, help="a folder that keeps the drives, 1 GB each")
    parser.add_argument("--names", nargs="+", default=[f"{seed}-rear" for seed in (0, 154, 155, 156, 157)])
    arguments = parser.parse_args()
    rows = _rows(arguments.clips, recorded(arguments.clips, arguments.drives, arguments.names))
    print_head(["Error m: median (worst)", "RAFT", "DIS", "Ratio", "Frames lost: RAFT, DIS", "False: RAFT, DIS"])
    ratios = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        pending = {
            (name, method): [pool.apply_async(run, (f"flow.backend={method}",)) for run in runs]
            for name, runs in rows.items()
            for method in _METHODS
        }
        for name in rows:
            both = [[each.get() for each in pending[name, method]] for method in _METHODS]
            errors, lost, false = zip(*(zip(*outcomes, strict=True) for outcomes in both), strict=True)
            ratios.append(median(errors[0]) / median(errors[1]))
            counts = (", ".join(str(sum(each)) for each in column) for column in (lost, false))
            print_row([name, *(with_worst(each, ".3g") for each in errors), f"{ratios[-1]:.2f}", *counts])
    print_row(["Geometric mean", "", "", f"{geometric_mean(ratios):.2f}"])


if __name__ == "__main__":
    main()
