"""The folder that a run writes to."""

import contextlib
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from voldor_ros.errors import InputError
from voldor_ros.mapping.grid.occupancy_grid import foreign_file, is_our_grid
from voldor_ros.runtime.storing import read_whole, write_whole

VIEW = "view.rrd"
GRID = "grid.yaml"
_GRID_FILES = (GRID, "grid.pgm")
COLMAP = "colmap"
COLMAP_NOTE = "README.txt"
COLMAP_REMARK = "From voldor run: the undistorted keyframes in images/, and their COLMAP model in sparse/0/."
_SUMMARY = "summary.json"
_CALIBRATIONS = ("calibration.yaml", "calibration_refined.yaml")  # The second, if the user has a file of that name.
CALIBRATION_REMARK = "From voldor run: what was given, with each error that the motion has shown corrected."
NAMES = (
    "trajectory.txt",
    "trajectory_refined.txt",
    "trajectory_map.txt",
    "frames.csv",
    *_CALIBRATIONS,
    *_GRID_FILES,
    "report.png",
    "cloud.ply",
    "depth",
    "bag",
    COLMAP,
    VIEW,
    _SUMMARY,  # It is moved last, so that a folder which still holds any of the others is known as a run's.
)
_LOCK = ".voldor.lock"
_MAX_SUMMARY = 10_000_000  # Bytes. Ours have a few thousand.
_SIGNATURE = {"program": "voldor_ros", "format": 1}

logger = logging.getLogger(__name__)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs and batches out of the folder. If this makes the folder and it stays empty, it goes again."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file: --output names a folder")
    made = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK, timeout=0, mode=0o666)  # The system releases it however its holder ends.
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another run or batch is writing to {folder}: wait, or choose another --output") from None
    except NotImplementedError:
        logger.warning("the file system of %s has no locks: start nothing else with this --output", folder)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for each in made:
                each.rmdir()


def check_folder(folder: Path, with_grid: bool = False, with_colmap: bool = False) -> None:
    """Refuse a folder in which results would replace someone else's files."""
    if with_grid and (foreign := foreign_file(folder / GRID)):
        raise InputError(f"{foreign} exists and is not from a run of voldor: choose another --output")
    if with_colmap and os.path.lexists(folder / COLMAP) and COLMAP not in _results_in(folder):
        raise InputError(f"{folder / COLMAP} exists and is not from a run of voldor: choose another --output")
    present = [name for name in _results_in(folder) if with_grid or name not in _GRID_FILES]
    if present and not _holds_a_run(folder):
        raise InputError(f"{folder / present[0]} exists and is not from a run of voldor: choose another --output")


def claim_folder(folder: Path) -> None:
    """Make room for a run, and mark the folder as one's. It must be `locked`."""
    check_folder(folder)
    set_aside(folder)
    write_summary(folder, {"complete": False})


def set_aside(folder: Path) -> None:
    """Move an earlier run's files to earlier/1, earlier/2 and so on."""
    if _holds_a_run(folder):
        aside = _unused_number_in(folder / "earlier")
        aside.mkdir(parents=True)
        for name in _results_in(folder):
            (folder / name).rename(aside / name)
        logger.info("the earlier results are now in %s", aside)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write summary.json, which also marks the folder as a run's."""
    write_whole(folder / _SUMMARY, (json.dumps(_SIGNATURE | summary, indent=2, allow_nan=False) + "\n").encode())


def write_calibration(folder: Path, text: str) -> None:
    """Write the run's calibration, under another name if the user has one of their own there."""
    usual, other = (folder / name for name in _CALIBRATIONS)
    if os.path.lexists(usual):
        logger.info("%s is not from a run, so this run's calibration is %s", usual, other.name)
    write_whole(other if os.path.lexists(usual) else usual, text.encode())


def read_summary(folder: Path) -> dict[str, Any]:
    """The folder's summary.json; empty if the folder is not a run's."""
    try:
        summary = json.loads(read_whole(folder / _SUMMARY, _MAX_SUMMARY))
        return summary if summary["program"] == _SIGNATURE["program"] else {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def _results_in(folder: Path) -> list[str]:
    names = NAMES if is_our_grid(folder / GRID) else [name for name in NAMES if name not in _GRID_FILES]
    present = (name for name in names if os.path.lexists(folder / name))
    return [name for name in present if _may_be_a_runs(folder / name)]


def _may_be_a_runs(path: Path) -> bool:
    """Users have calibrations and COLMAP models of their own under these names, so a run's carry a remark."""
    if path.name == COLMAP:
        return not path.is_symlink() and _begins_with_remark(path / COLMAP_NOTE, COLMAP_REMARK)
    return path.name != _CALIBRATIONS[0] or _begins_with_remark(path, CALIBRATION_REMARK)


def _begins_with_remark(path: Path, remark: str) -> bool:
    try:
        return not path.is_symlink() and remark.encode() in read_whole(path, _MAX_SUMMARY).split(b"\n")[0]
    except OSError:
        return False


def _unused_number_in(folder: Path) -> Path:
    number = 1
    while (folder / str(number)).exists():
        number += 1
    return folder / str(number)


def _holds_a_run(folder: Path) -> bool:
    """Whether it is a run's folder. An empty summary is what a full disk has left of an earlier release's."""
    summary = folder / _SUMMARY
    return bool(read_summary(folder)) or (summary.is_file() and summary.stat().st_size == 0)
