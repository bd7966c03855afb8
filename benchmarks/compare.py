"""This product and the peers on a folder of sequences, side by side. Prints Markdown."""

import argparse
import json
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from benchmarks.measure import Case, measure
from benchmarks.systems import DEFAULT, DIS, KISS_ICP, ORB_SLAM, OURS, PEERS
from benchmarks.table import print_head, print_row
from voldor_ros import VoldorError
from voldor_ros.config import Mode
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

Figures = dict[str, Any]

MAIN = [
    Case("kitti_09", Mode.MONO),
    Case("kitti_06", Mode.STEREO),
    Case("kitti_raw_0013", Mode.STEREO),
    Case("euroc_mh01", Mode.STEREO),
    Case("tum_fr1_xyz", Mode.RGBD),
    Case("tum_fr1_xyz", Mode.MONO),
    Case("tum_fr1_rpy", Mode.RGBD),
    Case("tsukuba", Mode.MONO),
]
FURTHER = [
    Case("kitti_09", Mode.MONO, settings=("camera_height=1.65",)),
    Case("kitti_09", Mode.MONO, stride=3),
    Case("tum_fr1_rpy", Mode.RGBD, stride=4),
    Case("kitti_raw_0013", Mode.LIDAR),
    Case("kitti_raw_0013", Mode.LIDAR, settings=("lidar.register=true",)),
]
_COLUMNS = {
    "ATE m": "{ate_m:.3g}",
    "Drift %, deg/100 m": "{drift_percent:.2f}, {drift_deg_per_100m:.2f}",
    "Tracked": "{tracked:.0f}/{frames:.0f}",
    "Latency ms": "{latency_ms:.1f}",
    "CPU ms": "{cpu_ms:.0f}",
    "Peak MB": "{peak_mb:.0f}",
}
_RATIOS = {"ate_m": "ATE", "cpu_ms": "CPU time", "latency_ms": "Latency"}


def find_cases(data: Path) -> tuple[list[Case], list[Case]]:
    """The main cases, which the ratios cover, and further ones. A sequence of another name runs in its richest mode."""
    main = _present(MAIN, data)
    for path in sorted(set(data.iterdir()) - {Path(case.path) for case in main}):
        try:
            recording = open_recording(path, Options())
        except VoldorError:
            continue
        if recording.truth:
            main.append(Case(str(path), recording.mode))
    return main, _present(FURTHER, data)


def _present(cases: list[Case], data: Path) -> list[Case]:
    return [case._replace(path=str(data / case.path)) for case in cases if (data / case.path).is_dir()]


def _systems_for(case: Case, is_main: bool) -> list[str]:
    """Our own settings mean nothing to a peer."""
    ours = list(OURS) if is_main else [DEFAULT, DIS]
    if case.settings:
        return ours
    return [*ours, KISS_ICP if case.mode is Mode.LIDAR else ORB_SLAM]


def _median_of(runs: list[Figures]) -> Figures:
    good = [run for run in runs if "failure" not in run]
    if not good:
        return runs[0]
    keys = [key for key in good[0] if all(run.get(key) is not None for run in good)]
    return {key: median(run[key] for run in good) for key in keys}


def _cells(figures: Figures) -> list[str]:
    if "failure" in figures:
        return [figures["failure"]]
    cells = []
    for template in _COLUMNS.values():
        try:
            cells.append(template.format(**figures))
        except KeyError:
            cells.append("")
    return cells


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of sequences")
    parser.add_argument("--systems", nargs="+", choices=[*OURS, *PEERS], default=[*OURS, *PEERS])
    parser.add_argument("--repeats", type=int, default=3, help="of ORB-SLAM3, whose runs differ; the median counts")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    arguments = parser.parse_args()
    cases, further = find_cases(arguments.data)
    results: dict[str, dict[str, Figures]] = {name: {} for name in arguments.systems}
    print_head(["Sequence", "System", *_COLUMNS])
    for case in cases + further:
        for name in arguments.systems:
            if name in _systems_for(case, is_main=case in cases):
                repeats = arguments.repeats if name == ORB_SLAM else 1
                figures = _median_of([measure(name, case) for _ in range(repeats)])
                results[name][str(case)] = figures
                print_row([case, name, *_cells(figures)])
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
    if ORB_SLAM in results:
        _print_ratios({name: [rows.get(str(case), {}) for case in cases] for name, rows in results.items()})


def _print_ratios(rows: dict[str, list[Figures]]) -> None:
    print_head(["Over ORB-SLAM3: geometric mean (worst row)", *_RATIOS.values()])
    for name in OURS:
        if name not in rows:
            continue
        pairs = list(zip(rows[name], rows[ORB_SLAM], strict=True))
        cells = []
        for key in _RATIOS:
            ratios = [ours[key] / peer[key] for ours, peer in pairs if key in ours and key in peer]
            cells.append(f"{geometric_mean(ratios):.2f} ({max(ratios):.2f})" if ratios else "")
        print_row([name, *cells])


if __name__ == "__main__":
    main()
