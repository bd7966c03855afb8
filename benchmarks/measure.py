"""One system on one sequence, in a process of its own, so that its CPU time and peak memory are its alone."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.systems import KISS_ICP, ORB_SLAM, OURS, KissIcp, OrbSlam, Ours, System, configured
from voldor_ros import Config
from voldor_ros.config import Mode
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.evaluation import trajectory_errors

_SETTLED = 100  # Frames, after which the memory should grow no further.


class Case(NamedTuple):
    """A sequence, and how it is run."""

    path: str
    mode: Mode
    stride: int = 1
    settings: tuple[str, ...] = ()

    def __str__(self) -> str:
        stride = f", stride {self.stride}" if self.stride > 1 else ""
        return f"`{Path(self.path).name}` {self.mode}{stride}" + "".join(f", `{each}`" for each in self.settings)


def memory_mb(field: str = "VmHWM", process: int | str = "self") -> float:
    """Peak resident memory, or with `VmRSS` the present."""
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e6


def measure(system: str, case: Case) -> dict[str, Any]:
    """The figures, or `failure` with the reason."""
    with tempfile.NamedTemporaryFile("r") as result:
        command = [sys.executable, "-m", "benchmarks.measure", system, json.dumps(case._asdict()), result.name]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        text = result.read()
    return json.loads(text) if text else {"failure": (done.stderr.strip() or "it crashed").splitlines()[-1]}


def _run(name: str, case: Case) -> dict[str, Any]:
    recording = open_recording(Path(case.path), Options(Config(mode=case.mode)), case.stride)
    captures = list(recording.captures)
    rig = captures[0].load().rig
    stamps = np.array([capture.stamp for capture in captures]) / 1e9
    system: System
    if name == KISS_ICP:
        system = KissIcp()
    elif name == ORB_SLAM:
        system = OrbSlam(rig, case.mode, recording.kind, rate=1 / np.diff(stamps).mean())
    else:
        system = Ours(rig, configured(case.mode, name, case.settings), OURS[name].reads_depth)
    poses = {}
    calls = []
    memory = []
    reading = 0.0
    cpu = time.process_time()
    start = time.perf_counter()
    for index, capture in enumerate(captures):
        before = time.thread_time()
        sensor_frame = capture.load()
        reading += time.thread_time() - before
        if system.is_paced:
            time.sleep(max(0.0, start + stamps[index] - stamps[0] - time.perf_counter()))
        called = time.perf_counter()
        pose = system.process(sensor_frame, capture.stamp)
        was_keyframe = isinstance(system, Ours) and bool(system.estimate.revised)
        if not was_keyframe:
            calls.append(time.perf_counter() - called)
        if pose is not None:
            poses[index] = pose
        memory.append(memory_mb("VmRSS"))
    figures = {
        "frames": len(captures),
        "tracked": len(poses),
        "latency_ms": 1e3 * float(np.median(calls)) if calls else None,
        "cpu_ms": 1e3 * (time.process_time() - cpu - reading) / len(captures),
        "peak_mb": memory_mb(),
        "growth_mb": max(memory[_SETTLED:]) - max(memory[:_SETTLED]) if len(memory) > _SETTLED else None,
    }
    if recording.truth is None or len(poses) < 3:
        return figures
    covered, truth = recording.truth.at(stamps[list(poses)])
    is_metric = system.estimate.metric if isinstance(system, Ours) else case.mode is not Mode.MONO
    return figures | trajectory_errors(np.array(list(poses.values()))[covered], truth, fit_scale=not is_metric)


def _child() -> None:
    system, described, result_file = sys.argv[1:]
    fields = json.loads(described)
    case = Case(fields["path"], Mode(fields["mode"]), stride=fields["stride"], settings=tuple(fields["settings"]))
    Path(result_file).write_text(json.dumps(_run(system, case)))
    os._exit(0)  # ORB-SLAM3's threads do not always end.


if __name__ == "__main__":
    _child()
