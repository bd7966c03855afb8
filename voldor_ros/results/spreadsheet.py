"""CSV files that a spreadsheet opens as they were meant."""

import codecs
import csv
from collections.abc import Iterable
from pathlib import Path

from voldor_ros.runtime.storing import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(text: str) -> str:
    """The text, after an apostrophe if a spreadsheet would take it for a formula, even once it has trimmed spaces."""
    return f"'{text}" if text.lstrip(" \n").startswith(_FORMULA_STARTS) else text


def write_csv(path: Path, titles: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8, with a line of titles. None leaves its cell empty."""
    with replacing(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "backslashreplace"))
        writer.writerow(titles)
        writer.writerows(rows)
