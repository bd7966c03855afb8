"""The clips that have an IMU: metres, the time offset, darkness and the cost. No scale is fitted. Prints Markdown."""

import argparse
import itertools
import math
import multiprocessing
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import Case
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row, ranged
from test.sensors.simulated import fuse, imu_readings, sensor_frames_of, standing
from voldor_ros import Config, Estimate, Odometry
from voldor_ros.config import Mode
from voldor_ros.estimate import TrackingState
from voldor_ros.geometry.lie import invert
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.pipeline import warmup
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.consistency import false_steps
from voldor_ros.results.metrics.evaluation import align, trajectory_errors
from voldor_ros.results.warning_list import collected_warnings

_ONE_THREAD = ("threads=1",)
_CASES = {  # With the seconds at which their darkness begins.
    Case("euroc_mh01_imu", Mode.MONO): (3.0, 4.5, 6.0),
    Case("euroc_mh01_imu", Mode.STEREO): (3.0, 4.5, 6.0),
    Case("kitti_09_imu", Mode.MONO): (14.0, 22.0, 30.0),
    Case("room_imu", Mode.MONO): (),
}
_STARTS = (0, 7, 15)  # Frames.
_UPRIGHT = "euroc"  # The clips whose true world has z up.
_DARKNESS = 2.0  # Seconds.
_SETTLING = 0.5  # Seconds after the darkness, which still count as part of it.

Figures = dict[str, float]


class Trial(NamedTuple):
    """One run of a case."""

    case: Case
    start: int = 0
    dark_from: float = math.inf
    """Seconds after the first frame."""


def track(
    captures: list[Capture], config: Config, change: Callable[[float, SensorFrame], SensorFrame] | None = None
) -> list[Estimate]:
    """`change` gets the seconds since the first frame."""
    odometry = Odometry(captures[0].load().rig, config)
    estimates = []
    for capture in captures:
        for reading in capture.readings:
            reading.feed(odometry)
        sensor_frame = capture.load()
        if change:
            sensor_frame = change((capture.stamp - captures[0].stamp) / 1e9, sensor_frame)
        estimates.append(sensor_frame.feed(odometry, capture.stamp))
    return estimates


def run(trial: Trial) -> Figures:
    """The figures that the clip allows."""
    case = trial.case
    recording = open_recording(Path(case.path), Options(Config(mode=case.mode)), case.stride)
    captures = list(recording.captures)
    early = tuple(reading for capture in captures[: trial.start + 1] for reading in capture.readings)
    captures = [captures[trial.start]._replace(readings=early), *captures[trial.start + 1 :]]

    def darkened(seconds: float, sensor_frame: SensorFrame) -> SensorFrame:
        if not trial.dark_from <= seconds < trial.dark_from + _DARKNESS:
            return sensor_frame
        right = None if sensor_frame.extras.right is None else np.zeros_like(sensor_frame.extras.right)
        return sensor_frame._replace(
            image=np.zeros_like(sensor_frame.image), extras=sensor_frame.extras._replace(right=right)
        )

    with collected_warnings() as warnings:
        estimates = track(captures, configured(case.mode, settings=case.settings), darkened)
    stamps = np.array([each.stamp for each in estimates])
    first = next((index for index, each in enumerate(estimates) if each.metric), len(estimates) - 1)
    figures = {
        "metres_after": stamps[first] - stamps[0],
        "lost": sum(each.state == TrackingState.LOST for each in estimates),
        "doubtful": sum(bool(each.doubt) for each in estimates),
        "warnings": len(warnings.texts),
        "offset_ms": 1e3 * (estimates[-1].time_offset or 0.0),
    }
    if recording.truth is None:
        return figures
    covered, truth = recording.truth.at(stamps[first:])
    scored = list(itertools.compress(estimates[first:], covered))
    return figures | _against_truth(scored, truth, stamps[0] + trial.dark_from)


def _against_truth(estimates: list[Estimate], truth: np.ndarray, dark_from: float) -> Figures:
    """The true world's z is taken to point up."""
    poses = np.array([each.pose for each in estimates])
    covariances = np.array([each.covariance for each in estimates])
    figures = trajectory_errors(poses, truth, fit_scale=False)
    figures["size"] = 1.0 / align(poses, truth, fit_scale=True)[1]
    figures["false_steps"] = int(false_steps(poses, covariances, truth, fit_scale=False).sum())
    cosines = [
        -true_pose[2, :3] @ each.pose[:3, :3].T @ each.gravity
        for each, true_pose in zip(estimates, truth, strict=True)
        if each.gravity is not None
    ]
    figures["tilt"] = math.degrees(float(np.median(np.arccos(np.clip(cosines or [0.0], -1, 1)))))
    if math.isfinite(dark_from):
        before, after = np.searchsorted(
            [each.stamp for each in estimates], dark_from + np.array([0, _DARKNESS + _SETTLING])
        )
        step, true_step = (invert(path[before - 1]) @ path[after] for path in (poses, truth))
        figures["gained"] = float(np.linalg.norm(step[:3, 3] - true_step[:3, 3]))
        figures["size_after"] = 1.0 / align(poses[after:], truth[after:], fit_scale=True)[1]
    return figures


def _cell(runs: list[Figures], key: str, form: str) -> str:
    values = [each[key] for each in runs if key in each]
    return ranged(values, form) if values else ""


def _print_accuracy(cases: dict[Case, tuple[float, ...]]) -> None:
    columns = {
        "Metres after s": ("metres_after", ".1f"),
        "Size": ("size", ".3f"),
        "ATE m": ("ate_m", ".2g"),
        "Drift %": ("drift_percent", ".2f"),
        "Tilt, degrees": ("tilt", ".2f"),
        "Time offset ms": ("offset_ms", "+.0f"),
    }
    dark_columns = {"Error gained m": ("gained", ".2g"), "Size after": ("size_after", ".3f")}
    tables = (
        (columns, {case: [Trial(case, start) for start in _STARTS] for case in cases}),
        (dark_columns, {case: [Trial(case, 0, each) for each in times] for case, times in cases.items() if times}),
    )
    with multiprocessing.get_context("spawn").Pool() as pool:
        for shown, trials in tables:
            print_head(["Median (least to most)", *shown, "Lost; false steps; warnings"])
            results = pool.imap(
                run,
                [
                    each._replace(case=each.case._replace(settings=_ONE_THREAD))
                    for each in itertools.chain(*trials.values())
                ],
            )
            for case, own in trials.items():
                runs = list(itertools.islice(results, len(own)))
                if _UPRIGHT not in Path(case.path).name:
                    runs = [{key: value for key, value in each.items() if key != "tilt"} for each in runs]
                counts = (sum(each.get(key, 0) for each in runs) for key in ("lost", "false_steps", "warnings"))
                print_row([case, *(_cell(runs, *column) for column in shown.values()), "; ".join(map(str, counts))])


def _print_cost(cases: list[Case]) -> None:
    """The images are decoded beforehand. Each frame goes to two odometries in turn, so both meet the same noise."""
    print_head(["CPU ms per frame", "Without the IMU", "With it", "Ratio"])
    for case in cases:
        captures = list(open_recording(Path(case.path), Options(Config(mode=case.mode))).captures)
        warmup.warm_up(Odometry, Config())
        odometries = [Odometry(captures[0].load().rig, configured(case.mode)) for _ in range(2)]
        seconds = np.zeros(2)
        for capture in captures:
            sensor_frame = capture.load()
            for has_imu, odometry in enumerate(odometries):
                before = time.process_time()
                for reading in capture.readings * has_imu:
                    reading.feed(odometry)
                sensor_frame.feed(odometry, capture.stamp)
                seconds[has_imu] += time.process_time() - before
        print_row([case, *(f"{1e3 * each / len(captures):.0f}" for each in seconds), f"{seconds[1] / seconds[0]:.2f}"])


def _print_rest() -> None:
    print_head(["At rest for 1,000 frames", "Furthest from the start, mm", "Frames in metres"])
    readings = imu_readings(standing, 1000)
    for mode in (Mode.STEREO, Mode.MONO):
        estimates = fuse(sensor_frames_of(standing, 1000, mode), readings, configured(mode).as_dict())
        furthest = max(np.linalg.norm(each.pose[:3, 3]) for each in estimates)
        print_row([mode, f"{1e3 * furthest:.2f}", sum(each.metric for each in estimates)])


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with euroc_mh01_imu, kitti_09_imu and room_imu")
    parts = ["accuracy", "cost", "rest"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    cases = {case._replace(path=str(arguments.data / case.path)): times for case, times in _CASES.items()}
    if "accuracy" in arguments.parts:
        _print_accuracy(cases)
    if "cost" in arguments.parts:
        _print_cost(list(cases))
    if "rest" in arguments.parts:
        _print_rest()


if __name__ == "__main__":
    main()
