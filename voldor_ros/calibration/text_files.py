"""Text files as people save them: any usual encoding, line end and separator."""

import codecs
import math
import re
import unicodedata
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.errors import InputError

MAX_TABLE_BYTES = 256_000_000  # Three hours of ground truth at 200 Hz.
NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
_NUMBER_OR_FILE = re.compile(r"^[-+.]?\d|\d\.[a-z]+$")
_MAX_HEADINGS = 3  # Lines of words that may stand above a table.
_END_OF_TIME = 2**31 * 10**9  # Nanoseconds. A ROS header holds no later stamp.


def read_text(path: Path, limit: int = MAX_TABLE_BYTES) -> str:
    """The file's text, with plain line ends and spaces."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    if len(data) > limit:
        raise InputError(f"{path} is over the limit of {limit:,} bytes for such a file")
    text = data.decode(_encoding_of(data), errors="replace")  # A legacy code page matters only in comments.
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file")
    text = re.sub(r"\r+\n?", "\n", text.rstrip("\0")).translate(_LOOKALIKES)
    if text.isascii():
        return text
    return "".join(" " if unicodedata.category(character) == "Zs" else character for character in text)


def _encoding_of(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


class Row(NamedTuple):
    """One line of a table."""

    path: Path
    line: int
    fields: list[str]

    def error(self, problem: str) -> InputError:
        """An error that names the place."""
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def numbers(self, count: int, first: int = 0, exactly: bool = True) -> np.ndarray:
        """The `count` numbers from a field on."""
        fields = self.fields[first:] if exactly else self.fields[first : first + count]
        if len(fields) != count:
            raise self.error(f"expected {count} numbers, with points for decimals, but found {len(fields)} values")
        for field in fields:
            if not NUMBER.fullmatch(field) or not math.isfinite(float(field)):
                raise self.error(f"{field[:40]!r} is not a number")
        return np.array(fields, float)

    def stamp(self, unit: int = 10**9) -> int:
        """The first field in nanoseconds, exactly; `unit` is the nanoseconds in one of its own."""
        self.numbers(1, exactly=False)
        stamp = round(Decimal(self.fields[0]) * unit)
        if not 0 <= stamp < _END_OF_TIME:
            raise self.error(f"{self.fields[0]} is not a time in {'seconds' if unit > 1 else 'nanoseconds'}")
        return stamp


def read_lines(path: Path) -> list[Row]:
    """The lines that are neither blank nor comments, split at spaces, tabs, commas, semicolons or bars."""
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = re.sub(r"""(^|\s)["']?(#|%|//).*""", "", line)
        if ";" in line:  # Where semicolons separate, commas mark decimals.
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        fields = [field for field in re.split(r"""[\s,;|"']+""", line) if field]
        if fields:
            rows.append(Row(path, number, fields))
    return rows


def read_table(path: Path) -> list[Row]:
    """The rows of a table whose first column is a number, without any headings."""
    rows = read_lines(path)
    for _ in range(_MAX_HEADINGS):
        if rows and _is_heading(rows[0]):
            del rows[0]
    if not rows:
        raise InputError(f"{path} holds no rows")
    return rows


def _is_heading(row: Row) -> bool:
    return not (_NUMBER_OR_FILE.search(row.fields[0]) or _NUMBER_OR_FILE.search(row.fields[-1]))
