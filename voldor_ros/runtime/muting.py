"""Keeps the log free of what is said about made-up frames or guessed calibrations."""

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def muted(logger: logging.Logger) -> Iterator[None]:
    """Let a logger, and those below it, pass only errors while the context is open."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
