"""Python's log records, throttled, into the node's own log."""

import logging
import math
import re
import time
from typing import Any

_PERIOD = 5.0  # Seconds between two messages that differ only in their numbers.
_KIND_LENGTH = 80  # Characters that tell two kinds of message apart.
_MAX_KINDS = 200  # Remembered at a time, for messages may quote ever new names.


class RosLog(logging.Handler):
    """A handler for the package's logger."""

    def __init__(self, logger: Any) -> None:
        super().__init__()
        self._logger = logger
        self._last: dict[str, float] = {}
        self.frame: tuple[int, int] | None = None
        """The count and the stamp of the latest image. A warning names them, since a replayed bag has its own time."""

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        now = time.monotonic()
        kind = re.sub(r"[-+]?[\d.,]+", "", text)[:_KIND_LENGTH]
        if now - self._last.get(kind, -math.inf) < _PERIOD:
            return
        if len(self._last) > _MAX_KINDS:
            self._last.clear()
        self._last[kind] = now
        if record.levelno >= logging.WARNING and self.frame:
            number, stamp = self.frame
            text += f" (frame {number}, stamp {stamp / 1e9:.3f})"
        if record.levelno >= logging.ERROR:  # rclpy ties a severity to each calling line.
            self._logger.error(text)
        elif record.levelno >= logging.WARNING:
            self._logger.warning(text)
        else:
            self._logger.info(text)
