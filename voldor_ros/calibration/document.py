"""A calibration file of named values, in YAML or XML, as the readers of its formats get it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voldor_ros.calibration.checks import Size
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import checked_transform

Content = dict[Any, Any]


class Document(NamedTuple):
    """The parsed file, and what is known of the images that it is for."""

    path: Path
    content: Content
    image_size: Size | None
    is_rectified: bool


def numbers(content: Content, key: str, count: int | None = None) -> np.ndarray:
    """A list, a list of rows, or a mapping with `data`, as one flat array."""
    value = content.get(key)
    if value is None:
        raise CalibrationError(f"{key} is missing")
    try:
        found = np.array(value["data"] if isinstance(value, dict) else value, float).ravel()
    except (KeyError, TypeError, ValueError) as error:
        raise CalibrationError(f"{key} must hold numbers, with points for decimals and commas between them") from error
    if count is None:
        count = _declared_count(value)
    if not np.isfinite(found).all() or count not in (None, len(found)):
        raise CalibrationError(f"{key} must hold {count or 'only'} finite numbers, but it holds {len(found)} values")
    return found


def rigid_transform(content: Content, key: str) -> np.ndarray:
    """A 4x4 matrix."""
    return checked_transform(numbers(content, key, 16).reshape(4, 4), key)


def key_in_use(content: Content, spellings: tuple[str, ...]) -> str:
    """The first of a key's spellings that the content has; if none, the usual one, for an error to name."""
    for spelling in spellings:
        if spelling in content:
            return spelling
    return spellings[0]


def _declared_count(value: Any) -> int | None:
    if isinstance(value, dict) and isinstance(value.get("rows"), int) and isinstance(value.get("cols"), int):
        return int(value["rows"] * value["cols"])
    return None
