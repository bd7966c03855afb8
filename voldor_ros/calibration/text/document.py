"""A calibration file as the readers of its formats get it."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voldor_ros.calibration.checks import Size
from voldor_ros.calibration.text.tables import Row, rows_of
from voldor_ros.config import StatedModel
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import checked_transform

_SIDES = (("left", "right"), ("Left", "Right"), ("LEFT", "RIGHT"))


class Content(Mapping[str, Any]):
    """Named values. A key matches in any letter case, with or without underscores; its exact spelling comes first."""

    def __init__(self, values: Mapping[Any, Any]) -> None:
        self._values = {str(key): _wrapped(value) for key, value in values.items()}
        self._spellings: dict[str, list[str]] = {}
        for key in self._values:
            self._spellings.setdefault(_folded(key), []).append(key)

    def __getitem__(self, key: str) -> Any:
        if key in self._values:
            return self._values[key]
        spellings = self._spellings[_folded(key)]
        if len(spellings) > 1:
            raise CalibrationError(f"{' and '.join(spellings)} are the same key: keep one of them")
        return self._values[spellings[0]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def section(self, key: str) -> "Content":
        """The values that are nested under a key, or that have it and a dot before their names. It may be empty."""
        prefix = f"{key.lower()}."
        dotted = {name[len(prefix) :]: value for name, value in self.items() if name.lower().startswith(prefix)}
        nested = self.get(key)
        return Content({**nested, **dotted} if isinstance(nested, Content) else dotted)

    def key_in_use(self, spellings: tuple[str, ...]) -> str:
        """The first of a key's names that is there; if none, the usual one, for an error to name."""
        return next((spelling for spelling in spellings if spelling in self), spellings[0])

    def word(self, *spellings: str) -> str:
        """The value as text in lower case; empty if it is missing."""
        return str(self.get(self.key_in_use(spellings)) or "").strip().lower()

    def numbers(self, key: str, count: int | None = None) -> np.ndarray:
        """A list, a list of rows, or a mapping with `data`, as one flat array."""
        value = self.get(key)
        if value is None:
            raise CalibrationError(f"{key} is missing")
        try:
            found = np.array(value["data"] if isinstance(value, Content) else value, float).ravel()
        except (KeyError, TypeError, ValueError) as error:
            problem = f"{key} must hold numbers, with points for decimals and commas between them"
            raise CalibrationError(problem) from error
        if count is None:
            count = _declared_count(value)
        if not np.isfinite(found).all():
            raise CalibrationError(f"{key} must hold only finite numbers, but one is missing, NaN or infinite")
        if count not in (None, len(found)):
            raise CalibrationError(f"{key} must hold {count} finite numbers, but it holds {len(found)} values")
        return found

    def number(self, key: str, default: float | None = None) -> float:
        """The single number under a key."""
        if default is not None and key not in self:
            return default
        return float(self.numbers(key, 1)[0])

    def each_number(self, keys: str) -> tuple[float, ...]:
        """One number for each of the keys, which have spaces between them."""
        return tuple(self.number(key) for key in keys.split())

    def transform(self, key: str) -> np.ndarray:
        """A 4x4 matrix, whose last row may be left out."""
        values = self.numbers(key)
        values = np.append(values, (0, 0, 0, 1)) if len(values) == 12 else self.numbers(key, 16)
        return checked_transform(values.reshape(4, 4), key)


class Document(NamedTuple):
    """The file, and what is known of the images that it is for."""

    path: Path
    content: Content
    image_size: Size | None
    is_rectified: bool
    lens: StatedModel
    """What the user says that it is, for a file that does not."""
    text: str = ""
    """For the formats of plain lines."""

    def rows(self) -> Iterator[Row]:
        """The rows of `text`."""
        return rows_of(self.path, self.text.split("\n"))

    def right_file(self) -> Path | None:
        """The file beside this one that has `right` for `left` in its name."""
        for left, right in _SIDES:
            path = self.path.with_name(self.path.name.replace(left, right))
            if path != self.path and path.is_file():
                return path
        return None


def _folded(key: str) -> str:
    return re.sub(r"[-_ ]", "", key.lower())


def _wrapped(value: Any) -> Any:
    if isinstance(value, dict):
        return Content(value)
    return [_wrapped(each) for each in value] if isinstance(value, list) else value


def _declared_count(value: Any) -> int | None:
    if isinstance(value, Content) and isinstance(value.get("rows"), int) and isinstance(value.get("cols"), int):
        return int(value["rows"] * value["cols"])
    return None
