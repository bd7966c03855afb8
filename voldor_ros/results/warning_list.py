"""The package's warnings, kept for summary.json."""

import contextlib
import logging
import re
from collections.abc import Iterator

from voldor_ros.pipeline.source_of_scale import ARBITRARY_NOTICE

_MAX_KINDS = 100  # Texts may quote ever new names, and the summary must stay readable.


class WarningList(logging.Handler):
    """Of warnings that differ only in their numbers, it keeps the first."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._by_kind: dict[str, str] = {}

    @property
    def texts(self) -> list[str]:
        """In the order of their coming."""
        return list(self._by_kind.values())

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if text != ARBITRARY_NOTICE and len(self._by_kind) < _MAX_KINDS:  # The summary's `scale` says that.
            self._by_kind.setdefault(re.sub(r"[-+]?\d[\d.,]*", "", text), text)


@contextlib.contextmanager
def collected_warnings() -> Iterator[WarningList]:
    """Listens while it is open."""
    warnings = WarningList()
    logger = logging.getLogger("voldor_ros")
    logger.addHandler(warnings)
    try:
        yield warnings
    finally:
        logger.removeHandler(warnings)
