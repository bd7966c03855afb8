"""Keeps the log free of what is said about made-up frames or guessed calibrations."""

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def muted(logger: logging.Logger) -> Iterator[None]:
    """Meanwhile, it and those below it tell only of errors."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
