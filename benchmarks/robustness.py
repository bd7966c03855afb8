"""Every clip at several strides and start frames, forwards and backwards, mono and metric. Prints Markdown."""

import argparse
import itertools
import json
import logging
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import Case
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row, with_worst
from voldor_ros import Config, Odometry, VoldorError
from voldor_ros.config import Mode
from voldor_ros.estimate import TrackingState
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.consistency import false_steps, twist_mismatch
from voldor_ros.results.metrics.evaluation import trajectory_errors
from voldor_ros.results.warning_list import collected_warnings

_MODES = (Mode.MONO, Mode.STEREO, Mode.RGBD, Mode.LIDAR)


class Trial(NamedTuple):
    """One run of a case."""

    case: Case
    start: int
    is_backwards: bool


class Outcome(NamedTuple):
    """Its figures."""

    frames: int
    lost: int
    doubtful: int
    false_steps: list[int]
    """The clip's frames at which they end."""
    ate: float
    twist_mismatch: float
    warnings: list[str]


def run(trial: Trial) -> Outcome:
    """Backwards, the images come in reverse with their stamps mirrored."""
    case = trial.case
    recording = open_recording(Path(case.path), Options(Config(mode=case.mode)))
    numbered = list(enumerate(recording.captures))[:: -1 if trial.is_backwards else 1][trial.start :: case.stride]
    numbers = np.array([number for number, _ in numbered])
    true_stamps = np.array([capture.stamp for _, capture in numbered])
    stamps = true_stamps[0] + np.abs(true_stamps - true_stamps[0])
    logging.getLogger("voldor_ros").propagate = False
    estimates = []
    with collected_warnings() as warnings:
        odometry = Odometry(numbered[0][1].load().rig, configured(case.mode, settings=("threads=1", *case.settings)))
        for (_, capture), stamp in zip(numbered, stamps, strict=True):
            sensor_frame = capture.load()
            if trial.is_backwards and sensor_frame.extras.point_times is not None:
                sensor_frame = sensor_frame._replace(
                    extras=sensor_frame.extras._replace(point_times=-sensor_frame.extras.point_times)
                )
            estimates.append(sensor_frame.feed(odometry, int(stamp)))

    assert recording.truth is not None
    covered, truth = recording.truth.at(true_stamps / 1e9)
    poses = np.array([each.pose for each in estimates])
    covariances = np.array([each.covariance for each in estimates])
    is_lost = np.array([each.state == TrackingState.LOST for each in estimates])
    fit_scale = not estimates[-1].metric
    errors = trajectory_errors(poses[covered], truth, fit_scale)
    is_false = false_steps(poses[covered], covariances[covered], truth, fit_scale) & ~is_lost[covered][:-1]
    twists = np.array([each.twist for each in estimates])
    return Outcome(
        frames=len(estimates),
        lost=int(is_lost.sum()),
        doubtful=sum(bool(each.doubt) for each in estimates),
        false_steps=numbers[covered][1:][is_false].tolist(),
        ate=errors["ate_m"],
        twist_mismatch=twist_mismatch(stamps / 1e9, poses, twists, metres_per_unit=errors["scale"]),
        warnings=warnings.texts,
    )


def find_cases(paths: list[Path], strides: list[int], settings: tuple[str, ...]) -> list[Case]:
    """Each mode that a clip with ground truth offers, at each stride."""
    cases = []
    for path, mode in itertools.product(paths, _MODES):
        try:
            recording = open_recording(path, Options(Config(mode=mode)))
        except VoldorError:
            continue
        if recording.truth:
            cases += [Case(str(path), mode, stride, settings) for stride in strides]
    return cases


def _cells(outcomes: list[Outcome]) -> list[object]:
    frames = sum(each.frames for each in outcomes)
    return [
        f"{sum(each.lost for each in outcomes)} of {frames}",
        f"{sum(each.doubtful for each in outcomes) / frames:.1%}",
        sum(len(each.false_steps) for each in outcomes),
        f"{max(each.twist_mismatch for each in outcomes):.2f}",
        sum(bool(each.warnings) for each in outcomes),
    ]


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of sequences")
    parser.add_argument("--clips", nargs="+", help="only these of them")
    parser.add_argument("--strides", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--starts", nargs="+", type=int, default=[0, 1, 2], help="frames that are left out first")
    parser.add_argument("--directions", nargs="+", choices=["forwards", "backwards"], default=["forwards", "backwards"])
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    parser.add_argument("--json", type=Path, help="also write each run's figures here")
    arguments = parser.parse_args()
    paths = [arguments.data / name for name in arguments.clips] if arguments.clips else sorted(arguments.data.iterdir())
    variants = list(itertools.product(arguments.starts, [name == "backwards" for name in arguments.directions]))
    cases = find_cases(paths, arguments.strides, tuple(arguments.set))
    trials = [Trial(case, start, is_backwards) for case in cases for start, is_backwards in variants]

    titles = ["Lost", "In doubt", "False steps", "Twist's miss over its limit", "Runs that warn"]
    print_head(["Sequence", "ATE m: median (worst)", *titles])
    outcomes: list[Outcome] = []
    with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool:
        results = pool.imap(run, trials)
        for case in cases:
            own = list(itertools.islice(results, len(variants)))
            print_row([case, with_worst((each.ate for each in own), ".3g"), *_cells(own)])
            outcomes += own
    if outcomes:
        print_row(["All", "", *_cells(outcomes)])
    if arguments.json:
        rows = [
            {"case": str(trial.case), "start": trial.start, "backwards": trial.is_backwards} | outcome._asdict()
            for trial, outcome in zip(trials, outcomes, strict=True)
        ]
        arguments.json.write_text(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()
