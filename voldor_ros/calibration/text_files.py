"""Text files as people save them: any usual encoding, line end and separator."""

import codecs
import math
import re
import unicodedata
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from voldor_ros.errors import InputError, one_line

MAX_TABLE_BYTES = 256_000_000  # Three hours of ground truth at 200 Hz.
MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES = 1_000_000, 32, 100_000
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
_MAX_HEADINGS = 3  # Lines of words that may stand above a table.


def read_text(path: Path, limit: int = MAX_TABLE_BYTES) -> str:
    """The file's text, with plain line ends and spaces."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    if len(data) > limit:
        raise InputError(f"{path} is over the limit of {limit:,} bytes for such a file")
    encoding = "utf-8"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace")  # A legacy code page matters only in comments.
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file")
    text = re.sub(r"\r+\n?", "\n", text.rstrip("\0")).translate(_LOOKALIKES)
    return text if text.isascii() else "".join(" " if unicodedata.category(c) == "Zs" else c for c in text)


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
            if not _NUMBER.fullmatch(field) or not math.isfinite(float(field)):
                raise self.error(f"{field[:40]!r} is not a number")
        return np.array(fields, float)

    def stamp(self, unit: int = 10**9) -> int:
        """The first field in nanoseconds, exactly; `unit` is the nanoseconds in one of its own."""
        self.numbers(1, exactly=False)
        stamp = round(Decimal(self.fields[0]) * unit)
        if not 0 <= stamp < 2**31 * 10**9:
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
        if rows and not any(re.search(r"^[-+.]?\d|\d\.[a-z]+$", rows[0].fields[end]) for end in (0, -1)):
            del rows[0]
    if not rows:
        raise InputError(f"{path} holds no rows")
    return rows


class _Loader(yaml.SafeLoader):
    """YAML as ROS and OpenCV write it, within limits."""

    depth = values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias, before = self.check_event(yaml.AliasEvent), self.values
        self.depth += 1
        if self.depth > MAX_YAML_DEPTH:
            raise yaml.YAMLError(f"it nests deeper than the limit of {MAX_YAML_DEPTH}")
        node: Any = super().compose_node(parent, index)
        self.depth -= 1
        self.values += getattr(node, "size", MAX_YAML_VALUES) if is_alias else 1  # No size yet: it holds itself.
        if not is_alias:
            node.size = self.values - before
        if self.values > MAX_YAML_VALUES:
            raise yaml.YAMLError(f"it expands past the limit of {MAX_YAML_VALUES:,} values")
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.YAMLError(f"line {key.start_mark.line + 1} gives {key.value} a second time")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.yaml_constructors["tag:yaml.org,2002:map"])
# YAML 1.1 reads 1e-5 as text, 0640 as octal and `no` as false. Users mean none of these.
_Loader.yaml_implicit_resolvers = {}
_Loader.add_constructor("!whole", lambda loader, node: int(node.value))
for _tag, _pattern in (
    ("!whole", r"[-+]?[0-9]{1,30}"),
    ("tag:yaml.org,2002:float", _NUMBER.pattern),
    ("tag:yaml.org,2002:bool", "true|True|TRUE|false|False|FALSE"),
    ("tag:yaml.org,2002:null", "~|null|Null|NULL|"),
    ("tag:yaml.org,2002:merge", "<<"),
):
    _Loader.add_implicit_resolver(_tag, re.compile(f"^(?:{_pattern})$"), None)


def read_yaml(path: Path) -> dict[Any, Any]:
    """The mapping in a YAML file."""
    text = re.sub(r"(?m)^%YAML.*", "", read_text(path, MAX_YAML_BYTES))
    if re.search(r"(?m)^ *\t\s*\w.*:", text) and re.search(r"(?m)^ +\w.*:", text):
        raise InputError(f"{path} is indented with both tabs and spaces: use spaces alone")
    text = text.expandtabs(4)
    try:
        documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
    except (yaml.YAMLError, ValueError) as error:
        problem = re.sub(r'in "<unicode string>", ', "at ", one_line(error))
        raise InputError(f"{path} cannot be read as YAML: {problem}") from error
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise InputError(f"{path} must hold one YAML mapping of names to values")
    return documents[0]
