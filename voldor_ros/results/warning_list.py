"""The package's warnings, kept for summary.json."""

import contextlib
import logging
import re
from collections.abc import Iterator
from typing import Any

from voldor_ros.pipeline.source_of_scale import ARBITRARY_NOTICE
from voldor_ros.results.frame_table import FrameRow

LOG_FORMAT = "%(message)s%(place)s"
_MAX_KINDS = 100  # Texts may quote ever new names, and the summary must stay readable.


class WarningList(logging.Handler):
    """Collects warnings. Of those that differ only in their numbers, it keeps the first.

    It gives each record the `place` of `LOG_FORMAT`: its frame and time.
    """

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._by_kind: dict[str, dict[str, Any]] = {}
        self.frame: FrameRow | None = None
        """The one in hand."""

    @property
    def details(self) -> list[dict[str, Any]]:
        """For each warning in order: its text, its first frame with that stamp and time, and how often it came."""
        return list(self._by_kind.values())

    @property
    def texts(self) -> list[str]:
        """The warnings' texts, in order."""
        return [each["text"] for each in self.details]

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        first: dict[str, Any] = {"text": text, "frame": None, "stamp": None, "time": None, "count": 0}
        if row := self.frame:
            record.place = f" (frame {row.frame}, at {row.time:.2f} s)"
            first |= {"frame": row.frame, "stamp": row.stamp / 1e9, "time": row.time}
        kind = re.sub(r"[-+]?\d[\d.,]*", "", text)
        has_room = kind in self._by_kind or len(self._by_kind) < _MAX_KINDS
        if text != ARBITRARY_NOTICE and has_room:  # The summary's `scale` says that.
            self._by_kind.setdefault(kind, first)["count"] += 1


@contextlib.contextmanager
def collected_warnings() -> Iterator[WarningList]:
    """Collect the package's warnings while the context is open."""
    warnings = WarningList()
    logger = logging.getLogger("voldor_ros")
    logger.addHandler(warnings)
    try:
        yield warnings
    finally:
        logger.removeHandler(warnings)
