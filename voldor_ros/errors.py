"""The exceptions that bad input raises. Each message is one line that names the cause."""

import contextlib
import sys
from collections.abc import Iterator

INTERRUPTED = 130  # The exit status that shells give to Ctrl-C.
_MAX_QUOTED = 300  # Characters of a foreign exception's text. Some list a whole model.


class VoldorError(Exception):
    """Base of all errors that a user can mend."""


class SettingError(VoldorError):
    """A setting is unknown or out of range."""


class CalibrationError(VoldorError):
    """A calibration is missing, malformed or does not fit the images."""


class InputError(VoldorError):
    """A recording or a file cannot be used."""


class FrameError(InputError):
    """One frame or message cannot be used. The next one may be fine."""


class LateFrameError(FrameError):
    """A frame's stamp is not after that of the last one."""


class DependencyError(VoldorError):
    """A library or the network's weights cannot be had."""


def one_line(error: BaseException) -> str:
    """A foreign exception's text, fit for the end of one of our messages."""
    return " ".join(str(error).split())[:_MAX_QUOTED] or type(error).__name__


@contextlib.contextmanager
def libraries_named() -> Iterator[None]:
    """Around imports: the error for a library that is missing names the interpreter, and the fix."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} does not import under {sys.executable}: run '{sys.executable} -m pip install .' in the "
            "project's folder, or start with the Python of the venv that has it (python:= in the launch file)",
            name=error.name,
        ) from None
