"""Tables in text files, with any usual separator, comment and heading. They are read row by row."""

import array
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.text.text_files import NUMBER, text_lines
from voldor_ros.errors import InputError

MAX_TABLE_BYTES = 256_000_000  # Three hours of ground truth at 200 Hz.
_MAX_LINES = 10_000_000  # As many as such a file has if its numbers are short.
MAX_FRAMES = 1_000_000  # Lines in a list of frames, each of which then takes a kilobyte: nine hours at 30 Hz.
_NUMBER_OR_FILE = re.compile(r"^[-+.]?\d|\d\.[a-z]+$")
_MAX_HEADINGS = 3  # Lines of words that may stand above a table.
_END_OF_TIME = 2**31 * 10**9  # Nanoseconds. A ROS header holds no later stamp.
_PLAIN_LINE = re.compile(r"[-+.\deE \t,]*", re.ASCII)
_SEPARATOR = r"""[\s,;|"']"""
# What a spreadsheet writes into a cell that it cannot compute, in any language: #DIV/0!, #NAME?, #WERT!, #N/A.
_FAILED_CELL = rf"#(?:[^\W\d_a-z]{{3,}}(?:/0)?[!?]|N/[ABD]|NV)(?={_SEPARATOR}*$|{_SEPARATOR}+[-+.\d#])"
_COMMENT = re.compile(rf"""(^|\s)["']?(?!{_FAILED_CELL})(#|%|//).*""")


class Row(NamedTuple):
    """One line of a table."""

    path: Path
    line: int
    fields: list[str]

    def error(self, problem: str) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def numbers(self, count: int, first: int = 0, exactly: bool = True) -> list[float]:
        """The `count` numbers from a field on."""
        fields = self.fields[first:] if exactly else self.fields[first : first + count]
        if len(fields) != count:
            raise self.error(f"expected {count} numbers, with points for decimals, but found {len(fields)} values")
        values = _as_numbers(fields)
        if values is None:
            wrong = next(field for field in fields if _as_numbers([field]) is None)
            raise self.error(f"{wrong[:40]!r} is not a number")
        return values

    def stamp(self, unit: int = 10**9) -> int:
        """The first field in nanoseconds, exactly; `unit` is the nanoseconds in one of its own."""
        self.numbers(1, exactly=False)
        stamp = round(Decimal(self.fields[0]) * unit) if NUMBER.fullmatch(self.fields[0]) else -1
        if not 0 <= stamp < _END_OF_TIME:
            raise self.error(f"{self.fields[0]} is not a time in {'seconds' if unit > 1 else 'nanoseconds'}")
        return stamp


def _as_numbers(fields: list[str]) -> list[float] | None:
    """The fields' values, or None unless each is a plain, finite number."""
    if not _PLAIN_LINE.fullmatch("".join(fields)):
        return None
    try:
        values = list(map(float, fields))
    except ValueError:
        return None
    return values if all(map(math.isfinite, values)) else None


def read_lines(path: Path, max_bytes: int = MAX_TABLE_BYTES, max_lines: int = _MAX_LINES) -> Iterator[Row]:
    """A file's rows, as `rows_of` splits them."""
    lines = text_lines(path, max_bytes)
    yield from rows_of(path, itertools.islice(lines, max_lines))
    if next(lines, None) is not None:
        raise InputError(f"{path} is over the limit of {max_lines:,} lines for such a file")


def rows_of(path: Path, lines: Iterable[str]) -> Iterator[Row]:
    """The lines that are neither blank nor comments, split at spaces, tabs, commas, semicolons or bars."""
    for number, line in enumerate(lines, 1):
        if fields := _fields_of(line):
            yield Row(path, number, fields)


def _fields_of(line: str) -> list[str]:
    if _PLAIN_LINE.fullmatch(line):  # Nearly all lines of a large table are, and this is many times faster.
        return line.replace(",", " ").split()
    line = _COMMENT.sub("", line)
    if ";" in line:  # Where semicolons separate, commas mark decimals.
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return [field for field in re.split(f"{_SEPARATOR}+", line) if field]


def read_table(path: Path, max_lines: int = _MAX_LINES) -> Iterator[Row]:
    """The rows of a table whose first column is a number, without any headings."""
    return without_headings(path, read_lines(path, max_lines=max_lines))


def without_headings(path: Path, rows: Iterator[Row]) -> Iterator[Row]:
    """The rows after any headings."""
    for index, row in enumerate(rows):
        if index == _MAX_HEADINGS or not is_heading(row):
            yield row
            yield from rows
            return
    raise InputError(f"{path} holds no rows")


def is_heading(row: Row) -> bool:
    """Whether it holds words, and no data."""
    first, last = row.fields[0], row.fields[-1]
    return not (first.startswith("#") or _NUMBER_OR_FILE.search(first) or _NUMBER_OR_FILE.search(last))


def packed(rows: Iterable[list[float]], columns: int) -> np.ndarray:
    """The rows as an array (N, columns), in no more memory than that takes."""
    values = array.array("d")
    for row in rows:
        values.fromlist(row)
    return np.frombuffer(values).reshape(-1, columns)
