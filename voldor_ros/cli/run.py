"""`voldor run`: every frame of a recording through the odometry, and the result files."""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from voldor_ros.calibration.checks import described
from voldor_ros.cli.stop_request import stop_request
from voldor_ros.config import Config
from voldor_ros.errors import INTERRUPTED, CalibrationError, FrameError, InputError, one_line
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.geometry.base_plane import flattened_path
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.placement import PlacedBy
from voldor_ros.geometry.similarity import rigid_part, scale_of, similarity
from voldor_ros.messages.capture import Capture, Shot
from voldor_ros.messages.readings import Reading
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline import warmup
from voldor_ros.pipeline.equipment import Equipment
from voldor_ros.pipeline.front_end import checked_image
from voldor_ros.pipeline.levels import Levels
from voldor_ros.recordings.interface import Recording
from voldor_ros.results.failure import likely_reason
from voldor_ros.results.folder import check_folder, claim_folder, write_summary
from voldor_ros.results.fused_cloud import FusedCloud, write_ply
from voldor_ros.results.history import History
from voldor_ros.results.result_bag import ResultBag
from voldor_ros.results.scoring import score
from voldor_ros.results.summary import Tally, headline
from voldor_ros.results.timeline import Timeline
from voldor_ros.results.trajectory_file import write_tum
from voldor_ros.results.viewer import Viewer, import_rerun
from voldor_ros.results.warning_list import WarningList
from voldor_ros.runtime.once import once

_CLOUD_POINTS = 400_000  # 6 MB of cloud.ply, which any viewer turns smoothly.
_CLOUD_PERIOD = 3  # Keyframes to each one in it. Neighbours show much the same, and each costs a refinement.
_LOGGED_SKIPS = 10  # Frames. Any more are only counted, so that the log stays readable.
_CALIBRATION_PATIENCE = 100  # Frames for which a bag's camera_info may still be all zeros.
_SHOWN = 0.75  # Of the way through the input: the report's keyframe. At the very end, a camera is often put down.

logger = logging.getLogger(__name__)


class Wanted(NamedTuple):
    """The results beyond the usual ones."""

    depth: bool = False
    bag: bool = False
    view: bool = False


class Run:
    """Takes captures one by one. Nothing is written before the first of them has proved usable."""

    def __init__(
        self, recording: Recording, config: Config, folder: Path, warnings: WarningList, wanted: Wanted
    ) -> None:
        check_folder(folder)
        if wanted.view:
            import_rerun()
        self._recording = recording
        self._config = replace(config, mode=recording.mode)
        self._folder = folder
        self._wanted = wanted
        self._odometry: Odometry | None = None
        self._bag: ResultBag | None = None
        self._viewer: Viewer | None = None
        self._history = History(is_registered=config.lidar.register)
        self._cloud = FusedCloud(_CLOUD_POINTS)
        self._stamps: list[int] = []
        self._mounts: list[np.ndarray] = []
        """camera_from_base at each stamp."""
        self._tally = Tally()
        self._timeline = Timeline()
        self._warnings = warnings
        self._last_shot: Shot | None = None
        self._readings: deque[Reading] = deque()
        """They outlast a frame that cannot be used."""
        self._problem = "it has no frames"
        self.last: Estimate | None = None
        self.save_error: InputError | None = None
        self._keyframe: Keyframe | None = None
        self._shown: Keyframe | None = None

    def add(self, capture: Capture) -> None:
        """Process one frame, or skip and count it."""
        try:
            estimate = self._process(capture)
        except (FrameError, CalibrationError) as error:
            self._skip(capture, error)
        else:
            self._record(estimate, capture)

    def finish(self, is_complete: bool) -> dict[str, Any]:
        """Write the result files, and return the summary. Those that matter most come first."""
        if self.last is None or self._odometry is None:
            raise InputError(f"no frame of the input can be used: {self._problem}")
        paths = {"online": self._history.online()}
        write_tum(self._folder / "trajectory.txt", self._stamps, paths["online"])
        if self._config.map.load:
            self._write_map_path()
        try:
            self._odometry.close()
        except InputError as error:  # The other results are still written.
            self.save_error = error
        similarities = self._history.refined_similarities()
        paths["refined"] = rigid_part(similarities)
        if self._config.planar:
            mounts = self._mounts[:1] * (len(self._stamps) - len(self._mounts)) + self._mounts
            paths["refined"] = flattened_path(paths["refined"], np.array(mounts))
        write_tum(self._folder / "trajectory_refined.txt", self._stamps, paths["refined"])
        summary = self._tally.summary(self._recording, self._odometry, self.last, is_complete)
        self._write_summary(summary)
        with _may_fail("the scoring"):
            errors, aligned = self._score(paths, self.last.metric)
            summary |= errors
            self._write_summary(summary)
        for name, output in (("the bag", self._bag), ("the view", self._viewer)):
            with _may_fail(name):
                if output is not None:
                    output.close()
        with _may_fail("cloud.ply"):
            self._move_cloud(paths["refined"], similarities)
            write_ply(self._folder / "cloud.ply", *self._cloud.points())
        with _may_fail("report.png"):
            if self._tally.localised:  # Both paths are drawn in the odometry's frame and unit.
                paths["refined"] = rigid_part(invert(similarities[0]) @ similarities)
            self._write_report(summary, aligned if "errors" in summary else paths, self._odometry.down)
        self._write_summary(summary)
        return summary

    def why_nothing_was_tracked(self) -> str:
        """The likely reason."""
        assert self._last_shot is not None
        shot = self._last_shot
        image = Levels().to_8_bits(checked_image(shot.image, shot.rig.camera.size, "the image"))
        return likely_reason(image, bool(self._config.image.mask))

    def _write_map_path(self) -> None:
        rows, poses = self._history.localised()
        write_tum(self._folder / "trajectory_map.txt", [self._stamps[row] for row in rows], poses)
        if not rows:
            logger.warning("never localised in %s: is it a map of this place?", self._config.map.load)

    def _move_cloud(self, path: np.ndarray, similarities: np.ndarray) -> None:
        rows = {number: self._history.row(number) for number in self._cloud.poses}
        self._cloud.move({number: similarity(path[row], scale_of(similarities[row])) for number, row in rows.items()})

    def _score(self, paths: dict[str, np.ndarray], is_metric: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        truth = self._recording.truth
        errors, aligned = score(self._stamps, paths, truth, is_metric)
        if is_metric and (first := self._tally.metric_from):
            later, _ = score(self._stamps[first:], {"online": paths["online"][first:]}, truth, is_metric=True)
            errors |= {f"{key}_in_metres": value for key, value in later.items()}
        return errors, aligned

    def _write_summary(self, summary: dict[str, Any]) -> None:
        write_summary(self._folder, summary | {"warnings": self._warnings.texts, "settings": self._config.as_dict()})

    def _write_report(self, summary: dict[str, Any], paths: dict[str, np.ndarray], down: np.ndarray) -> None:
        from voldor_ros.results.report import Paths, Views, write_report  # matplotlib is slow to import.

        unit = "m" if summary["metric"] else "arbitrary units"
        write_report(
            self._folder / "report.png",
            headline(summary),
            paths=Paths(paths, unit="m" if "errors" in summary else unit, down=down, loops=self._history.loops()),
            timeline=self._timeline,
            views=Views.of(self._shown) if self._shown else None,
            unit=unit,
        )

    @once
    def _equipment(self) -> Equipment:
        logger.info(warmup.NOTICE)
        return Equipment.load(self._config, background=False, meanwhile=partial(warmup.warm_up, Odometry, self._config))

    def _process(self, capture: Capture) -> Estimate:
        self._readings += capture.readings
        shot = capture.load()
        if self._odometry is None:
            self._odometry = Odometry(shot.rig, self._config, _equipment=self._equipment)
            logger.info(described(shot.rig))
        wall_before = time.perf_counter()
        cpu_before = time.process_time()
        while self._readings:
            self._readings.popleft().feed(self._odometry)
        estimate = shot.feed(self._odometry, capture.stamp)
        self._tally.latencies.append(time.perf_counter() - wall_before)
        self._tally.cpu_seconds += time.process_time() - cpu_before
        self._last_shot = shot
        return estimate

    def _skip(self, capture: Capture, error: FrameError | CalibrationError) -> None:
        self._problem = capture.complaint(error)
        awaits_calibration = self.last is None and isinstance(error, CalibrationError)
        if awaits_calibration and self._tally.skipped >= _CALIBRATION_PATIENCE:
            raise CalibrationError(self._problem) from error
        self._add_row(capture.stamp)
        self._history.repeat()
        self._tally.skipped += 1
        if self._tally.skipped <= _LOGGED_SKIPS and not awaits_calibration:
            logger.warning("skipping frame %d: %s", len(self._stamps) - 1, self._problem)

    def _add_row(self, stamp: int) -> None:
        self._stamps.append(stamp)
        if self._odometry is not None:
            self._mounts.append(self._odometry.camera_from_base)

    def _record(self, estimate: Estimate, capture: Capture) -> None:
        if self.last is None:
            claim_folder(self._folder)
            loaded = self._equipment.corrections.loaded
            self._bag = ResultBag(self._folder / "bag", self._config, loaded) if self._wanted.bag else None
            self._viewer = Viewer(self._folder) if self._wanted.view else None
        self.last = estimate
        self._add_row(capture.stamp)
        self._history.add(estimate)
        self._cloud.rescale(estimate.rescaled)
        speed = float(np.linalg.norm(estimate.twist[:3]))
        self._timeline.add(estimate.stamp, speed, is_lost=not estimate.placed_by, is_doubtful=bool(estimate.doubt))
        if estimate.metric and self._tally.metric_from is None:
            self._tally.metric_from = len(self._stamps) - 1
        self._tally.doubtful += bool(estimate.doubt)
        self._tally.localised += estimate.localised
        self._tally.placed_by[PlacedBy(estimate.placed_by)] += 1
        if estimate.loop is not None:
            self._tally.loops += 1
        if self._bag:
            self._bag.add(estimate, capture.stamp)
        if self._viewer:
            self._viewer.add(estimate)
        if estimate.keyframe is not None and estimate.keyframe is not self._keyframe:
            self._record_keyframe(estimate.keyframe, estimate, capture)

    def _record_keyframe(self, keyframe: Keyframe, estimate: Estimate, capture: Capture) -> None:
        index = len(self._stamps) - 1
        length = self._recording.length
        self._keyframe = keyframe
        joins_cloud = self._tally.keyframes % _CLOUD_PERIOD == 0
        if joins_cloud:
            self._cloud.add(keyframe, estimate.pose, estimate.map_pose)
        if self._viewer:
            self._viewer.add_keyframe(keyframe, estimate, joins_cloud)
        self._tally.keyframes += 1
        if self._shown is None or not length or index <= _SHOWN * length:
            self._shown = keyframe
        if self._wanted.depth:
            (self._folder / "depth").mkdir(exist_ok=True)
            number = index if capture.number is None else capture.number
            np.save(self._folder / "depth" / f"{number:06d}.npy", keyframe.depth)


@contextlib.contextmanager
def _may_fail(name: str) -> Iterator[None]:
    """Around the making of a lesser result, whose failure must not cost the others."""
    try:
        yield
    except Exception as error:
        logger.warning("%s could not be finished, and the other results stand: %s", name, one_line(error))


def run(recording: Recording, config: Config, folder: Path, warnings: WarningList, wanted: Wanted) -> int:
    """The exit status. Whatever ends the run, the results so far are written."""
    running = Run(recording, config, folder, warnings, wanted)
    with stop_request() as stop:
        try:
            for capture in tqdm(recording.captures, total=recording.length, unit="frame", leave=False, disable=None):
                running.add(capture)
                if stop.is_set():
                    break
        except BaseException:
            if running.last is not None:
                running.finish(is_complete=False)
            raise
        summary = running.finish(is_complete=not stop.is_set())
    print(headline(summary))
    if running.save_error and summary["tracked_frames"] > 1:
        raise InputError(f"{running.save_error}. The other results are in {folder}")
    if not summary["complete"]:
        print(f"interrupted; the results so far are in {folder}")
        return INTERRUPTED
    print(f"results in {folder}")
    if summary["tracked_frames"] < min(2, summary["frames"] - summary["skipped_frames"]):  # One only begins a map.
        raise InputError(f"nothing was tracked. Most likely {running.why_nothing_was_tracked()}")
    return 0
