"""What a batch keeps in each run's folder: what was asked, and what came of it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from voldor_ros.runtime.storing import read_whole, write_whole

FILE_NAME = "batch.json"
_MAX_FILE = 1_000_000  # Bytes. Ours have a few hundred.


@dataclass(frozen=True)
class Record:
    """The request and the outcome of one run."""

    input: str
    params: str
    """The parameter file or the preset; empty if there is none."""
    signature: str
    """A digest of all that the result depends on."""
    seconds: float | None = None
    """From the start of its process to the end. None until it has ended."""
    error: str = ""
    descriptions: str | None = None
    """A digest of the calibration, stamps and ground truth in and beside the input. Earlier releases kept none."""

    def is_done(self, summary: dict[str, Any]) -> bool:
        """Whether its run, which has left this summary, has come to its end without an error."""
        return self.seconds is not None and not self.error and bool(summary.get("complete"))

    def write(self, folder: Path) -> None:
        """Replace the file whole, since another process may be reading it."""
        write_whole(folder / FILE_NAME, (json.dumps(asdict(self), indent=2) + "\n").encode())


def read_record(folder: Path) -> Record | None:
    """The folder's record, or None if the folder is not a batch's."""
    try:
        return Record(**json.loads(read_whole(folder / FILE_NAME, _MAX_FILE)))
    except (OSError, ValueError, TypeError, RecursionError):
        return None


def records_in(output: Path) -> dict[Path, Record]:
    """The records of this call and of earlier ones, by their folders."""
    found = {file.parent: read_record(file.parent) for file in sorted(output.glob(f"*/{FILE_NAME}"))}
    return {folder: record for folder, record in found.items() if record is not None}
