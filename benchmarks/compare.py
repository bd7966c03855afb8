"""This product and the peers on a folder of sequences, side by side. Prints Markdown."""

import argparse
import json
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from benchmarks.measure import Case, measure
from benchmarks.systems import OURS, PEERS
from voldor_ros import VoldorError
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

MAIN = [
    Case("kitti_09", "mono"),
    Case("kitti_06", "stereo"),
    Case("kitti_raw_0013", "stereo"),
    Case("euroc_mh01", "stereo"),
    Case("tum_fr1_xyz", "rgbd"),
    Case("tum_fr1_xyz", "mono"),
    Case("tum_fr1_rpy", "rgbd"),
    Case("tsukuba", "mono"),
]
FURTHER = [
    Case("kitti_09", "mono", 1, ("camera_height=1.65",)),
    Case("kitti_09", "mono", 3),
    Case("tum_fr1_rpy", "rgbd", 4),
    Case("kitti_raw_0013", "lidar"),
    Case("kitti_raw_0013", "lidar", 1, ("lidar.register=true",)),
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
    main, further = (
        [case._replace(path=str(data / case.path)) for case in cases if (data / case.path).is_dir()]
        for cases in (MAIN, FURTHER)
    )
    for path in sorted(set(data.iterdir()) - {Path(case.path) for case in main}):
        try:
            recording = open_recording(path, Options())
        except VoldorError:
            continue
        main += [Case(str(path), recording.mode)] if recording.truth else []
    return main, further


def _median_of(runs: list[dict[str, Any]]) -> dict[str, Any]:
    good = [run for run in runs if "failure" not in run]
    keys = [key for key in good[0] if all(run.get(key) is not None for run in good)] if good else []
    return {key: median(run[key] for run in good) for key in keys} or runs[0]


def _cell(template: str, figures: dict[str, Any]) -> str:
    try:
        return template.format(**figures)
    except KeyError:
        return ""


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of sequences")
    parser.add_argument("--systems", nargs="+", choices=[*OURS, *PEERS], default=[*OURS, *PEERS])
    parser.add_argument("--repeats", type=int, default=3, help="of ORB-SLAM3, whose runs differ; the median counts")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    arguments = parser.parse_args()
    cases, further = find_cases(arguments.data)
    results: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in arguments.systems}
    print("| Sequence | System |", " | ".join(_COLUMNS), "|\n" + "|---" * (2 + len(_COLUMNS)) + "|")
    for case in cases + further:
        peer = "" if case.settings else "kiss-icp" if case.mode == "lidar" else "orb-slam3"
        for name in arguments.systems:
            if name in (peer, "default") or (name in OURS and (case in cases or name == "dis")):
                runs = [measure(name, case) for _ in range(arguments.repeats if name == "orb-slam3" else 1)]
                results[name][str(case)] = figures = _median_of(runs)
                cells = [figures["failure"]] if "failure" in figures else [_cell(c, figures) for c in _COLUMNS.values()]
                print(f"| {case} | {name} |", " | ".join(cells), "|", flush=True)
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
    if "orb-slam3" in results:
        _print_ratios({name: [rows.get(str(case), {}) for case in cases] for name, rows in results.items()})


def _print_ratios(rows: dict[str, list[dict[str, Any]]]) -> None:
    print("\n| Over ORB-SLAM3: geometric mean (worst row) |", " | ".join(_RATIOS.values()), "|\n|---|---|---|---|")
    for name in [name for name in OURS if name in rows]:
        pairs = list(zip(rows[name], rows["orb-slam3"], strict=True))
        ratios = ([ours[key] / peer[key] for ours, peer in pairs if key in ours and key in peer] for key in _RATIOS)
        print(f"| {name} |", " | ".join(f"{geometric_mean(r):.2f} ({max(r):.2f})" if r else "" for r in ratios), "|")


if __name__ == "__main__":
    main()
