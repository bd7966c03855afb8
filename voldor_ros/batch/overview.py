"""batch.csv and batch.png: one row for each run in the output folder."""

from pathlib import Path
from typing import NamedTuple

from voldor_ros.batch.record import Record, records_in
from voldor_ros.errors import InputError
from voldor_ros.results.folder import read_summary
from voldor_ros.results.spreadsheet import as_text, write_csv
from voldor_ros.runtime.text_enum import TextEnum

TABLE = "batch.csv"
PICTURE = "batch.png"


class Progress(TextEnum):
    """The values of the column `status`."""

    DONE = "done"
    FAILED = "failed"
    MISSING = "missing"


class Row(NamedTuple):
    """The table's columns. What a run has not told is None."""

    run: str
    status: Progress
    frames: int | None
    lost_frames: int | None
    doubtful_frames: int | None
    skipped_frames: int | None
    warnings: int | None
    ate_m: float | None
    drift_percent: float | None
    seconds: float | None
    cpu_ms_per_frame: float | None
    error: str
    first_warning: str
    input: str
    params: str


def check_output(output: Path) -> None:
    """Refuse a folder in which the overview would replace someone else's files."""
    present = [file for file in (output / TABLE, output / PICTURE) if file.exists()]
    if present and not records_in(output) and not _is_our_table(output / TABLE):
        raise InputError(f"{present[0]} exists and is not from a batch of voldor: choose another --output")


def read_rows(output: Path) -> list[Row]:
    """A row for each run in the folder, in the order of their names."""
    return [_row(folder, record) for folder, record in records_in(output).items()]


def write_table(file: Path, rows: list[Row]) -> None:
    """Write batch.csv."""
    write_csv(file, Row._fields, ([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows))


def _is_our_table(file: Path) -> bool:
    titles = ",".join(Row._fields[:3]).encode()
    if not file.is_file():
        return False
    with file.open("rb") as table:
        return table.read(len(titles)) == titles


def _row(folder: Path, record: Record) -> Row:
    summary = read_summary(folder) if record.seconds is not None else {}
    unfinished = Progress.FAILED if record.error else Progress.MISSING
    errors = summary.get("errors_in_metres") or summary.get("errors") or {}
    warnings = summary.get("warnings")
    return Row(
        run=folder.name,
        status=Progress.DONE if record.is_done(summary) else unfinished,
        frames=summary.get("frames"),
        lost_frames=summary.get("lost_frames"),
        doubtful_frames=summary.get("doubtful_frames"),
        skipped_frames=summary.get("skipped_frames"),
        warnings=None if warnings is None else len(warnings),
        ate_m=errors.get("ate_m"),
        drift_percent=errors.get("drift_percent"),
        seconds=record.seconds,
        cpu_ms_per_frame=summary.get("cpu_ms_per_frame"),
        error=record.error,
        first_warning=warnings[0] if warnings else "",
        input=record.input,
        params=record.params,
    )
