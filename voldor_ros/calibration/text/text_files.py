"""Text files as people save them: any usual encoding and line end."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from voldor_ros.errors import InputError

NUMBER = re.compile(r"[-+]?([0-9]+(?:\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None})
_MAX_LINE = 1_000_000  # Characters. Splitting a longer one would take many times its size.


def read_text(path: Path, limit: int) -> str:
    """A small file's text, with plain line ends and spaces."""
    return "\n".join(text_lines(path, limit))


def text_lines(path: Path, limit: int) -> Iterator[str]:
    """The lines of a file of at most `limit` bytes, with plain spaces."""
    too_large = InputError(f"{path} is over the limit of {limit:,} bytes for such a file")
    try:
        if path.stat().st_size > limit:
            raise too_large
        with open(path, "rb") as file:
            # A legacy code page matters only in comments.
            stream = io.TextIOWrapper(file, _encoding_of(file.peek(4)), errors="replace")
            characters = 0  # A pipe has no size.
            while line := stream.readline(_MAX_LINE + 1):
                characters += len(line)
                if characters > limit:
                    raise too_large
                yield _plain(line, path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error


def _plain(line: str, path: Path) -> str:
    line = line.rstrip("\n\0\x1a")  # A file may be padded with zeros, or end as under DOS.
    if "\0" in line:
        raise InputError(f"{path} is not a text file")
    if len(line) > _MAX_LINE:
        raise InputError(f"{path} has a line that is over the limit of {_MAX_LINE:,} characters")
    if line.isascii():
        return line
    line = line.translate(_LOOKALIKES)
    return "".join(" " if unicodedata.category(character) == "Zs" else character for character in line)


def _encoding_of(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"
