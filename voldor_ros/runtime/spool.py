"""A list that lies in a temporary file, for what grows with a recording's length."""

import pickle
import tempfile
from pathlib import Path
from typing import Any

from voldor_ros.runtime.storing import path_named


class Spool:
    """Keeps objects in a nameless file in this folder, which the system removes however the process ends."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._folder = folder
        self._end = 0

    def put(self, value: Any) -> int:
        """Store a value, and return where it lies. Raises an `OSError` if the disk is full."""
        with path_named(self._folder):
            start = self._file.seek(self._end)
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        self._end = self._file.tell()
        return start

    def get(self, start: int) -> Any:
        """A copy of the value that lies there."""
        self._file.seek(start)
        return pickle.load(self._file)

    def close(self) -> None:
        """Give the disk's room back. What could not be written is dropped."""
        self._file.raw.close()
