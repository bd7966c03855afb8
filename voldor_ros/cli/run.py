"""`voldor run`: every frame of a recording through the odometry."""

import logging
import threading
import time
from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from voldor_ros.calibration.checks import described
from voldor_ros.cli.stop_request import stop_request
from voldor_ros.config import Config
from voldor_ros.errors import INTERRUPTED, CalibrationError, FrameError, InputError, SettingError, one_line
from voldor_ros.estimate import Estimate
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline import warmup
from voldor_ros.pipeline.preprocessing.frame_builder import checked_image
from voldor_ros.pipeline.preprocessing.tone_mapping import ToneMapper
from voldor_ros.pipeline.resources import Resources
from voldor_ros.recordings.interface import Recording
from voldor_ros.results.failure_cause import likely_reason
from voldor_ros.results.final_files import FinalFiles
from voldor_ros.results.folder import check_folder, locked
from voldor_ros.results.frame_table import SKIPPED, FrameRow
from voldor_ros.results.recorder import OptionalResults, Recorder
from voldor_ros.results.summary import headline
from voldor_ros.results.viewer import import_rerun
from voldor_ros.results.warning_list import WarningList
from voldor_ros.runtime.once import once

_LOGGED_SKIPS = 10  # Frames. Any more are only counted, so that the log stays readable.
MAX_UNCALIBRATED_FRAMES = 100  # Frames for which a bag's camera_info may still be all zeros.

logger = logging.getLogger(__name__)


class Run:
    """One run, which takes captures one by one. Nothing is written before the first of them has proved usable."""

    def __init__(
        self, recording: Recording, config: Config, folder: Path, warnings: WarningList, wanted: OptionalResults
    ) -> None:
        check_folder(folder, with_grid=config.grid.enabled, with_colmap=wanted.colmap)
        if wanted.colmap and not config.tracker.enabled:
            raise SettingError("--colmap writes the tracker's landmarks: leave tracker.enabled true")
        if wanted.view:
            import_rerun()
        self._recording = recording
        adjusts = config.tracker.enabled and (config.global_adjustment or wanted.colmap)
        self._config = replace(config, mode=recording.mode, global_adjustment=adjusts)
        self._warnings = warnings
        self.recorder = Recorder(self._config, folder, wanted, recording.truth)
        self._odometry: Odometry | None = None
        self._last_sensor_frame: SensorFrame | None = None
        self._readings: deque[Reading] = deque()
        """They outlast a frame that cannot be used."""
        self._problem = "it has no frames"
        self.save_error = ""
        """Why the map could not be saved."""

    def add(self, capture: Capture) -> None:
        """Process one frame, or skip and count it."""
        rows = self.recorder.rows
        frame = len(rows) if capture.number is None else capture.number
        row = FrameRow(frame, capture.stamp, (capture.stamp - rows[0].stamp) / 1e9 if rows else 0.0, state=SKIPPED)
        self._readings += capture.readings
        for reading in capture.readings:
            self.recorder.readings.add(reading)
        try:
            self._warnings.frame = row
            sensor_frame = capture.load()
            estimate = self._process(sensor_frame, row)
        except (FrameError, CalibrationError) as error:
            self._skip(row, capture.complaint(error), is_of_calibration=isinstance(error, CalibrationError))
        else:
            if self.recorder.last is None:
                self.recorder.begin(self._resources.corrections.loaded)
            self.recorder.add(row, sensor_frame, estimate)
        finally:
            self._warnings.frame = None

    def finish(self, stop: threading.Event) -> dict[str, Any]:
        """Save the map before anything else that may fail. Then write the result files, and return the summary."""
        last = self.recorder.last
        if last is None or self._odometry is None:
            raise InputError(f"no frame of the input can be used: {self._problem}")
        try:
            self._odometry.close()
        except Exception as error:  # The other results are still written.
            is_worded = isinstance(error, InputError)
            self.save_error = str(error) if is_worded else f"the map is not saved: {one_line(error)}"
            logger.error("%s", self.save_error)
        summary = self.recorder.statistics.summary(self._recording, self._odometry, last, not stop.is_set())
        FinalFiles(self.recorder, summary, self._warnings, stop).write(self._odometry)
        return summary

    def why_nothing_was_tracked(self) -> str:
        """The likely reason."""
        assert self._last_sensor_frame is not None
        sensor_frame = self._last_sensor_frame
        image = ToneMapper().to_8_bits(checked_image(sensor_frame.image, sensor_frame.rig.camera.size, "the image"))
        return likely_reason(image, bool(self._config.image.mask))

    @once
    def _resources(self) -> Resources:
        logger.info(warmup.NOTICE)
        loaded = Resources.load(
            self._config, background=False, meanwhile=partial(warmup.warm_up, Odometry, self._config)
        )
        adjustment = self.recorder.adjustment
        return loaded._replace(archive=adjustment.archive) if adjustment else loaded

    def _process(self, sensor_frame: SensorFrame, row: FrameRow) -> Estimate:
        if self._odometry is None:
            self._warnings.frame = None  # What the start has to say is of no frame.
            self._odometry = Odometry(sensor_frame.rig, self._config, _resources=self._resources)
            logger.info(described(sensor_frame.rig))
            self._warnings.frame = row
        wall_before = time.perf_counter()
        cpu_before = time.process_time()
        while self._readings:
            self._readings.popleft().feed(self._odometry)
        estimate = sensor_frame.feed(self._odometry, row.stamp)
        self.recorder.statistics.latencies.append(time.perf_counter() - wall_before)
        self.recorder.statistics.cpu_seconds += time.process_time() - cpu_before
        self._last_sensor_frame = sensor_frame
        return estimate

    def _skip(self, row: FrameRow, problem: str, is_of_calibration: bool) -> None:
        self._problem = problem
        skipped = self.recorder.statistics.skipped
        awaits_calibration = self.recorder.last is None and is_of_calibration
        if awaits_calibration and skipped >= MAX_UNCALIBRATED_FRAMES:
            raise CalibrationError(problem)
        self.recorder.skip(row._replace(fault=problem))
        if skipped < _LOGGED_SKIPS and not awaits_calibration:
            logger.warning("skipping frame %d: %s", row.frame, problem)


def run(recording: Recording, config: Config, folder: Path, warnings: WarningList, wanted: OptionalResults) -> int:
    """Run, and return the exit status. Whatever ends the run, the map is saved and the results so far are written."""
    with locked(folder), stop_request() as stop:
        running = Run(recording, config, folder, warnings, wanted)
        try:
            for capture in tqdm(recording.captures, total=recording.length, unit="frame", leave=False, disable=None):
                running.add(capture)
                if stop.is_set():
                    break
        except BaseException:
            if running.recorder.last is not None:
                _finish_after_a_failure(running, stop)
            raise
        summary = running.finish(stop)
    print(headline(summary))
    if running.save_error and summary["tracked_frames"] > 1:
        raise InputError(f"{running.save_error}. The other results are in {folder}")
    if not summary["complete"]:
        print(f"interrupted; the results so far are in {folder}")
        return INTERRUPTED
    print(f"results in {folder}")
    if summary["tracked_frames"] < min(2, summary["frames"] - summary["skipped_frames"]):  # One only begins a map.
        raise InputError(f"nothing was tracked. Most likely {running.why_nothing_was_tracked()}")
    if wanted.colmap and "colmap" not in summary:
        raise InputError("there is no COLMAP model: the warning above says why")
    return 0


def _finish_after_a_failure(running: Run, stop: threading.Event) -> None:
    """Write what there is. A second failure must not hide the first."""
    stop.set()
    try:
        running.finish(stop)
    except Exception as error:
        logger.warning("the results so far could not be finished: %s", one_line(error))
