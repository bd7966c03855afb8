"""The exceptions that bad input raises. Each message is one line that names the cause."""

import contextlib
import sys
from collections.abc import Iterator

ERROR_PREFIX = "voldor: error: "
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


class CannotRunError(DependencyError):
    """A library imports, but fails at its work."""


class WorkerError(VoldorError):
    """A process that works beside the odometry has died, hung or failed."""


def one_line(error: BaseException) -> str:
    """A foreign exception's text, fit for the end of one of our messages."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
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


@contextlib.contextmanager
def torch_named() -> Iterator[None]:
    """The same around imports of torch, which a machine may well do without."""
    try:
        yield
    except (ImportError, OSError, RuntimeError) as error:  # A torchvision built for another torch raises the last.
        raise DependencyError(
            f"torch and torchvision do not import under {sys.executable} ({one_line(error)}): name a file from "
            f"`voldor export` in flow.weights, install them with '{sys.executable} -m pip install torch torchvision', "
            "or start with the Python of the venv that has them (python:= in the launch file)"
        ) from error
