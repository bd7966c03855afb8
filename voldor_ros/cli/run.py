"""`voldor run`: every frame of a recording through the odometry, and the result files."""

import contextlib
import logging
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from voldor_ros import __version__
from voldor_ros.config import Config
from voldor_ros.errors import CalibrationError, FrameError, InputError
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline.source_of_scale import ARBITRARY
from voldor_ros.pipeline.warmup import warm_up
from voldor_ros.recordings.ground_truth import write_tum
from voldor_ros.recordings.interface import Capture, Recording
from voldor_ros.results import folder as results
from voldor_ros.results.fused_cloud import FusedCloud, write_ply
from voldor_ros.results.history import History
from voldor_ros.results.result_bag import ResultBag
from voldor_ros.results.scoring import describe, score

INTERRUPTED = 130
_CLOUD_POINTS = 400_000
_LOGGED_SKIPS = 10
_CALIBRATION_PATIENCE = 100  # Frames for which a bag's camera_info may still be all zeros.

logger = logging.getLogger(__name__)


class Run:
    """Takes captures one by one. Nothing is written before the first of them has proved usable."""

    def __init__(self, recording: Recording, config: Config, folder: Path, save_depth: bool, write_bag: bool) -> None:
        results.check_folder(folder)
        self._recording, self._config = recording, replace(config, mode=recording.mode)
        self._folder, self._saves_depth, self._writes_bag = folder, save_depth, write_bag
        self._odometry: Odometry | None = None
        self._bag: ResultBag | None = None
        self._history, self._cloud = History(config.lidar.register), FusedCloud(_CLOUD_POINTS)
        self._stamps: list[int] = []
        self._latencies: list[float] = []
        self._counts: Counter[str] = Counter()
        self._cpu_seconds, self._problem = 0.0, "it has no frames"
        self.last: Estimate | None = None
        self._keyframe: Keyframe | None = None
        self._shown: Keyframe | None = None

    def add(self, capture: Capture) -> None:
        """Process one frame, or skip and count it."""
        self._stamps.append(capture.stamp)
        try:
            shot = capture.load()
            if self._odometry is None:
                self._odometry = Odometry(shot.rig, self._config)
                logger.info("preparing the kernels; the first start compiles them, which takes about a minute")
                warm_up(self._config)
            wall, cpu = time.perf_counter(), time.process_time()
            estimate = shot.feed(self._odometry, capture.stamp)
            self._latencies.append(time.perf_counter() - wall)
            self._cpu_seconds += time.process_time() - cpu
        except (FrameError, CalibrationError) as error:
            is_waiting = self.last is None and isinstance(error, CalibrationError)
            if is_waiting and self._counts["skipped"] >= _CALIBRATION_PATIENCE:
                raise
            self._history.repeat()
            self._counts["skipped"] += 1
            self._problem = str(error)
            if self._counts["skipped"] <= _LOGGED_SKIPS and not is_waiting:
                logger.warning("skipping frame %d: %s", len(self._stamps) - 1, error)
            return
        except BaseException:
            self._stamps.pop()
            raise
        self._record(estimate, capture.stamp)

    def _record(self, estimate: Estimate, stamp: int) -> None:
        if self.last is None:
            results.claim_folder(self._folder)
            self._bag = ResultBag(self._folder / "bag", self._config) if self._writes_bag else None
        self.last, keyframe, index = estimate, estimate.keyframe, len(self._stamps) - 1
        self._history.add(estimate)
        self._counts[estimate.placed_by or "lost"] += 1
        if self._bag:
            self._bag.add(estimate, stamp)
        if keyframe is not None and keyframe is not self._keyframe:
            self._keyframe = keyframe
            self._counts["keyframes"] += 1
            self._cloud.add(keyframe, estimate.pose, estimate.map_pose)
            if self._shown is None or index <= 0.75 * (self._recording.length or 2 * index):
                self._shown = keyframe
            if self._saves_depth:
                (self._folder / "depth").mkdir(exist_ok=True)
                np.save(self._folder / "depth" / f"{index * self._recording.stride:06d}.npy", keyframe.depth)

    def finish(self, is_complete: bool) -> dict[str, Any]:
        """Write the result files, and return the summary."""
        from voldor_ros.results.report import Views, write_report  # matplotlib is slow to import.

        if self.last is None or self._odometry is None:
            raise InputError(f"no frame of the input can be used: {self._problem}")
        self._odometry.close()
        paths = {"online": self._history.online(), "refined": self._history.refined()}
        write_tum(self._folder / "trajectory.txt", self._stamps, paths["online"])
        write_tum(self._folder / "trajectory_refined.txt", self._stamps, paths["refined"])
        if self._bag:
            self._bag.close()
        self._cloud.move({number: paths["refined"][self._history.row(number)] for number in self._cloud.poses})
        write_ply(self._folder / "cloud.ply", *self._cloud.points())
        errors, paths = score(self._stamps, paths, self._recording.truth, self.last.metric)
        summary = self._summary(self._odometry, self.last, is_complete) | errors | {"settings": self._config.as_dict()}
        results.write_summary(self._folder, summary)
        unit = "m" if errors or self.last.metric else "arbitrary"
        views = Views.of(self._shown) if self._shown else None
        write_report(self._folder / "report.png", headline(summary), paths, views, unit, self._history.loops())
        return summary

    def _summary(self, odometry: Odometry, last: Estimate, is_complete: bool) -> dict[str, Any]:
        counts = self._counts
        return {
            "version": __version__,
            "complete": is_complete,
            "input": self._recording.kind,
            "mode": self._recording.mode,
            "frames": len(self._stamps),
            "tracked_frames": len(self._stamps) - counts["lost"] - counts["skipped"],
            "placed_by": {name: counts[name] for name in ("tracker", "voldor", "lidar")},
            "lost_frames": counts["lost"],
            "skipped_frames": counts["skipped"],
            "keyframes": counts["keyframes"],
            "flow_backend": odometry.flow_backend,
            "flow_fallback": odometry.flow_fallback,
            "metric": last.metric,
            "scale": last.scale_source if last.metric else ARBITRARY,
            "registered_scans": last.registered_scans,
            "loops": len(self._history.loops()),
            "cpu_ms_per_frame": round(1e3 * self._cpu_seconds / len(self._latencies), 2),
            "latency_ms": round(1e3 * float(np.median(self._latencies)), 2),
        }


def headline(summary: dict[str, Any]) -> str:
    """The run in a line or two."""
    text = f"{summary['input']}, {summary['mode']}, {summary['flow_backend'].upper()} flow: "
    text += f"{summary['tracked_frames']} of {summary['frames']} frames tracked"
    for key, name in (("skipped_frames", "skipped"), ("registered_scans", "scans registered"), ("loops", "loops")):
        text += f", {summary[key]} {name}" if summary[key] else ""
    return text + (f"\n{describe(summary['errors'])}" if "errors" in summary else "")


@contextlib.contextmanager
def _stop_request() -> Iterator[threading.Event]:
    """Ctrl-C lets the frame in hand finish. A second one does not."""
    requested = threading.Event()

    def request(*_: object) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    before = {number: signal.signal(number, request) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run(recording: Recording, config: Config, folder: Path, save_depth: bool = False, write_bag: bool = False) -> int:
    """The exit status. Whatever ends the run, the results so far are written."""
    state = Run(recording, config, folder, save_depth, write_bag)
    with _stop_request() as stop:
        try:
            for capture in tqdm(recording.captures, total=recording.length, unit="frame", leave=False, disable=None):
                state.add(capture)
                if stop.is_set():
                    break
        except BaseException:
            if state.last is not None:
                state.finish(is_complete=False)
            raise
        summary = state.finish(is_complete=not stop.is_set())
    print(headline(summary))
    print(f"{'results' if summary['complete'] else 'interrupted; the results so far are'} in {folder}")
    return 0 if summary["complete"] else INTERRUPTED
