"""The exceptions that bad input raises. Each message is one line that names the cause."""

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
