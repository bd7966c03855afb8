"""The `accurate` preset beside the default, and what its global adjustment costs. Prints Markdown."""

import argparse
import ctypes
import logging
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from multiprocessing.pool import Pool
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from benchmarks.compare import MAIN
from benchmarks.measure import Case, memory_mb
from benchmarks.systems import DEFAULT, configured
from benchmarks.table import print_head, print_row
from voldor_ros import Config, Estimate, Odometry
from voldor_ros.geometry.similarity import rigid_part
from voldor_ros.mapping.global_adjustment.archive import KeyframeArchive
from voldor_ros.pipeline.resources import Resources
from voldor_ros.pipeline.warmup import warm_up
from voldor_ros.recordings.interface import Options, Recording
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.adjusted_path import PathAdjustment
from voldor_ros.results.history import History
from voldor_ros.results.metrics.evaluation import trajectory_errors

_ACCURATE = "accurate"
_AT_TRUTHS_ERROR = ("kitti_raw_0013", "euroc_mh01")  # Every system and every setting gives about one figure there.
_KEYFRAMES = (30, 300)


class _Run:
    """One recording through the odometry, as `voldor run` records it."""

    def __init__(self, recording: Recording, config: Config) -> None:
        logging.disable(logging.WARNING)
        warm_up(Odometry, config)
        self._recording, self._config = recording, config
        self.history = History()
        self.adjustment = PathAdjustment(KeyframeArchive(Path(tempfile.gettempdir()), False), is_registered=False)
        self.cpu_seconds = 0.0

    def estimates(self, start: int) -> Iterator[Estimate]:
        archive = self.adjustment.archive if self._config.global_adjustment else None
        resources = Resources.load(self._config, background=False)._replace(archive=archive)
        odometry = None
        for capture in list(self._recording.captures)[start:]:
            sensor_frame = capture.load()
            odometry = odometry or Odometry(sensor_frame.rig, self._config, _resources=resources)
            before = time.process_time()
            estimate = sensor_frame.feed(odometry, capture.stamp)
            self.cpu_seconds += time.process_time() - before
            self.history.add(estimate)
            self.adjustment.add(estimate)
            yield estimate

    def refined(self) -> np.ndarray:
        if not self._config.global_adjustment:
            return self.history.refined()
        return rigid_part(self.adjustment.run(self.history, check=lambda: None).similarities)


class _Figures(NamedTuple):
    online: float
    refined: float
    cpu_ms: float
    adjustment_ms: float


def _opened(case: Case, preset: str) -> tuple[Recording, _Run]:
    config = configured(case.mode, preset, ("threads=1",))
    recording = open_recording(Path(case.path), Options(config))
    return recording, _Run(recording, config)


def _measure(case: Case, preset: str, start: int) -> _Figures:
    recording, run = _opened(case, preset)
    stamps, is_metric = zip(*((each.stamp, each.metric) for each in run.estimates(start)), strict=True)
    before = time.process_time()
    refined = run.refined()
    seconds = time.process_time() - before
    assert recording.truth is not None
    covered, truth = recording.truth.at(np.array(stamps))
    online_ate, refined_ate = (
        trajectory_errors(poses[covered], truth, fit_scale=not is_metric[-1])["ate_m"]
        for poses in (run.history.online(), refined)
    )
    return _Figures(online_ate, refined_ate, 1e3 * run.cpu_seconds / len(stamps), 1e3 * seconds / len(stamps))


def _print_presets(pool: Pool, cases: list[Case], starts: list[int]) -> None:
    titles = ["Online ATE m", "Ratio", "Refined ATE m", "Ratio", "CPU ms for a frame", "The adjustment's"]
    print_head(["The default, and `accurate`", *titles])
    runs = {
        (case, preset): pool.starmap_async(_measure, [(case, preset, start) for start in starts], 1)
        for case in cases
        for preset in (DEFAULT, _ACCURATE)
    }
    ratios = {}
    for case in cases:
        usual, best = (_Figures(*np.median(runs[case, preset].get(), axis=0)) for preset in (DEFAULT, _ACCURATE))
        ratios[case] = best.online / usual.online, best.refined / usual.refined, best.cpu_ms / usual.cpu_ms
        online = f"{usual.online:.3g}, {best.online:.3g}", f"{ratios[case][0]:.2f}"
        refined = f"{usual.refined:.3g}, {best.refined:.3g}", f"{ratios[case][1]:.2f}"
        print_row([case, *online, *refined, f"{usual.cpu_ms:.0f}, {best.cpu_ms:.0f}", f"{best.adjustment_ms:.0f}"])
    counted = [each for case, each in ratios.items() if Path(case.path).name not in _AT_TRUTHS_ERROR]
    online_mean, refined_mean, cpu_mean = (f"{geometric_mean(column):.2f}" for column in zip(*counted, strict=True))
    print_row(
        [f"Geometric mean, without {' and '.join(_AT_TRUTHS_ERROR)}", "", online_mean, "", refined_mean, cpu_mean]
    )


def _cost_of_adjusting(case: Case, keyframes: int) -> tuple[int, float, float]:
    """The keyframes, the CPU seconds and the megabytes by which the memory peaks over that before."""
    _, run = _opened(case, _ACCURATE)
    for _ in run.estimates(0):
        if len(run.adjustment.archive.images) >= keyframes:
            break
    ctypes.CDLL(None).malloc_trim(0)  # What the run has freed would else be used again unseen.
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts anew.
    memory, before = memory_mb(), time.process_time()
    run.refined()
    return len(run.adjustment.archive.images), time.process_time() - before, memory_mb() - memory


def _print_scaling(case: Case) -> None:
    print_head([f"The adjustment of {case}", "Keyframes", "CPU s", "Further MB"])
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        few, many = np.array(pool.starmap(_cost_of_adjusting, [(case, count) for count in _KEYFRAMES], 1))
    for name, figures in (("Its start", few), ("Ten times that", many), ("Ratio", many / few)):
        print_row([name, *(f"{each:.1f}" for each in figures)])


def main() -> None:
    """Run and print."""
    parts = ["presets", "scaling"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help="the folder of clips")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--starts", nargs="+", type=int, default=[1, 5, 10], help="frames")
    arguments = parser.parse_args()
    cases = [case._replace(path=str(arguments.clips / case.path)) for case in MAIN]
    if "presets" in arguments.parts:
        with multiprocessing.get_context("spawn").Pool() as pool:
            _print_presets(pool, cases, arguments.starts)
    if "scaling" in arguments.parts:
        _print_scaling(cases[0])


if __name__ == "__main__":
    main()
