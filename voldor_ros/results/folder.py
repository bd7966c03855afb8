"""The folder that a run writes to."""

import json
import logging
from pathlib import Path
from typing import Any

from voldor_ros.errors import InputError

NAMES = (
    "trajectory.txt",
    "trajectory_refined.txt",
    "trajectory_map.txt",
    "summary.json",
    "report.png",
    "cloud.ply",
    "depth",
    "bag",
    "view.rrd",
)
_SIGNATURE = {"program": "voldor_ros", "format": 1}

logger = logging.getLogger(__name__)


def refuse_file(output: Path) -> None:
    """Where a folder is wanted, which need not exist yet."""
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file: --output names a folder")


def check_folder(folder: Path) -> None:
    """Refuse a folder in which results would replace someone else's files."""
    refuse_file(folder)
    present = _results_in(folder)
    if present and not _holds_a_run(folder):
        raise InputError(f"{folder / present[0]} exists and is not from a run of voldor: choose another --output")


def claim_folder(folder: Path) -> None:
    """Make room for a run, and mark the folder as one's."""
    check_folder(folder)
    set_aside(folder)
    folder.mkdir(parents=True, exist_ok=True)
    write_summary(folder, {"complete": False})


def set_aside(folder: Path) -> None:
    """An earlier run's files move to earlier/1, earlier/2 and so on."""
    if _holds_a_run(folder):
        aside = _unused_number_in(folder / "earlier")
        aside.mkdir(parents=True)
        for name in _results_in(folder):
            (folder / name).rename(aside / name)
        logger.info("the earlier results are now in %s", aside)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """summary.json, which also marks the folder as a run's."""
    (folder / "summary.json").write_text(json.dumps(_SIGNATURE | summary, indent=2, allow_nan=False) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty if the folder is not a run's."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        return summary if summary["program"] == _SIGNATURE["program"] else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _results_in(folder: Path) -> list[str]:
    return [name for name in NAMES if (folder / name).exists() or (folder / name).is_symlink()]


def _unused_number_in(folder: Path) -> Path:
    number = 1
    while (folder / str(number)).exists():
        number += 1
    return folder / str(number)


def _holds_a_run(folder: Path) -> bool:
    return bool(read_summary(folder))
