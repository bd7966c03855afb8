"""What a run has counted, for summary.json and the headline."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from voldor_ros import __version__
from voldor_ros.estimate import Estimate
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline.source_of_scale import ARBITRARY_NOTICE
from voldor_ros.recordings.interface import Recording
from voldor_ros.results.metrics.scoring import describe
from voldor_ros.tracking.pose_measurement import PoseSource


@dataclass
class RunStatistics:
    """A run's counts and timings so far."""

    placed_by: Counter[PoseSource] = field(default_factory=Counter)
    skipped: int = 0
    doubtful: int = 0
    keyframes: int = 0
    loops: int = 0
    localised: int = 0
    metric_from: int | None = None
    latencies: list[float] = field(default_factory=list)
    """Seconds that each call of the odometry took."""
    cpu_seconds: float = 0.0

    def add(self, estimate: Estimate, row: int) -> None:
        """Count the estimate in this row of the trajectory."""
        if estimate.metric and self.metric_from is None:
            self.metric_from = row
        self.doubtful += bool(estimate.doubt)
        self.localised += estimate.localised
        self.loops += estimate.loop is not None
        self.placed_by[PoseSource(estimate.placed_by)] += 1

    def summary(self, recording: Recording, odometry: Odometry, last: Estimate, is_complete: bool) -> dict[str, Any]:
        """All of summary.json but the errors and the settings."""
        pose_sources = [pose_source for pose_source in PoseSource if pose_source is not PoseSource.NOTHING]
        lost = self.placed_by[PoseSource.NOTHING]
        tracked = self.placed_by.total() - lost
        return {
            "version": __version__,
            "complete": is_complete,
            "input": recording.kind,
            "mode": recording.mode.value,
            "frames": tracked + lost + self.skipped,
            "tracked_frames": tracked,
            "placed_by": {pose_source.value: self.placed_by[pose_source] for pose_source in pose_sources},
            "lost_frames": lost,
            "doubtful_frames": self.doubtful,
            "skipped_frames": self.skipped,
            "keyframes": self.keyframes,
            "flow_backend": odometry.flow_backend,
            "flow_engine": odometry.flow_engine,
            "flow_fallback": odometry.flow_fallback,
            "metric": last.metric,
            "metric_from": self.metric_from,
            "scale": last.scale_source if last.metric else last.fault or ARBITRARY_NOTICE,
            "imu": {"time_offset": last.time_offset},
            "registered_scans": last.registered_scans,
            "loops": self.loops,
            "localised_frames": self.localised,
            "cpu_ms_per_frame": round(1e3 * self.cpu_seconds / len(self.latencies), 2),
            "latency_ms": round(1e3 * float(np.median(self.latencies)), 2),
        }


def headline(summary: dict[str, Any]) -> str:
    """The run in a line or two."""
    text = f"{summary['input']}, {summary['mode']}, {summary['flow_backend'].upper()} flow: "
    text += f"{summary['tracked_frames']} of {summary['frames']} frames tracked"
    counts = {
        "doubtful_frames": "in doubt",
        "skipped_frames": "skipped",
        "registered_scans": "scans registered",
        "loops": "loops",
        "localised_frames": "localised",
    }
    for key, name in counts.items():
        if summary[key]:
            text += f", {summary[key]} {name}"
    if "errors_in_metres" in summary:
        text += f"\nfrom frame {summary['metric_from']} on, in metres: {describe(summary['errors_in_metres'])}"
    elif "errors" in summary:
        text += f"\n{describe(summary['errors'])}"
    return text
