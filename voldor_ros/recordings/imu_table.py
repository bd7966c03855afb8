"""A table of an IMU's readings. Its heading says which column is which; its numbers say the rest."""

import array
import itertools
import logging
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.text.tables import MAX_TABLE_BYTES, Row, read_table
from voldor_ros.calibration.text.text_files import text_lines
from voldor_ros.errors import InputError
from voldor_ros.recordings.stamps import stamp_unit
from voldor_ros.sensors.imu.parameters import GRAVITY

_FIRST_ROWS = 100  # From which the stamps' unit is told.
_LONGEST_PERIOD = 0.25  # Seconds. So an IMU may send at 4 Hz to 4 kHz.
_UNIT = r"\[[^]]*\]|\([^)]*\)"
_STAMPS = (r"header.*stamp$", r"^(time_?)?stamp", r"time|^t$|^t_|^ts$|^(nano)?sec")  # Best first.
_QUANTITIES = (r"gyr|omega|ang.*vel|rate|^[wg]_?(rs_s_)?{axis}$", r"acc|alpha|^[af]_?(rs_s_)?{axis}$")
_OTHER = r"cov|bias|uncal|drift"
_DEGREES = r"deg|°|dps"
_GRAVITY_BAND = (0.7, 1.4)  # Of gravity, within which an accelerometer's median lies.
_IN_G = 0.05  # By which that median differs from 1, if it is in g.

logger = logging.getLogger(__name__)


class _Columns(NamedTuple):
    width: int
    stamp: int
    readings: list[int]
    """Three of the angular velocity, and then any three of the acceleration."""
    in_degrees: bool = False


def read_imu_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Nanoseconds (N,), and angular velocity and acceleration (N, 6). Without an accelerometer, that is zero."""
    rows = read_table(path)
    first = list(itertools.islice(rows, _FIRST_ROWS))
    columns = _named_columns(path, first[0]) or _usual_columns(first[0])
    picked = (_picked(row, columns) for row in itertools.chain(first, rows))
    early = [_picked(row, columns) for row in first]
    for row in early:
        row.numbers(1, exactly=False)
    unit = stamp_unit([row.fields[0] for row in early], _LONGEST_PERIOD)
    stamps = array.array("q")
    numbers = array.array("d")
    for row in picked:
        stamps.append(row.stamp(unit))
        numbers.fromlist(_values(row))
    if 2 * len(set(stamps[:_FIRST_ROWS])) <= len(early):
        raise InputError(f"{path} repeats most of its stamps: were they rounded by a spreadsheet?")
    values = np.frombuffer(numbers).reshape(-1, 6)
    if _is_gravity(values[:, :3]) and _is_weightless(values[:, 3:]) and not columns.in_degrees:
        logger.info("%s has the accelerometer's columns where the gyroscope's are expected: they are exchanged", path)
        values[:] = np.roll(values, 3, axis=1)
    if columns.in_degrees:
        values[:, :3] *= math.radians(1.0)
    return np.frombuffer(stamps, np.int64), values


def _picked(row: Row, columns: _Columns) -> Row:
    if len(row.fields) != columns.width:
        raise row.error(f"expected {columns.width} values, with points for decimals, but found {len(row.fields)}")
    return row._replace(fields=[row.fields[column] for column in (columns.stamp, *columns.readings)])


def _values(row: Row) -> list[float]:
    """A row's six values. NaN is passed on: the odometry itself leaves it out, and reports it."""
    if any(field.lower().lstrip("+-") in ("nan", "inf") for field in row.fields[1:]):
        return [np.nan] * 6
    return [*row.numbers(len(row.fields) - 1, first=1), 0.0, 0.0, 0.0][:6]


def _usual_columns(row: Row) -> _Columns:
    if len(row.fields) not in (4, 7):
        raise row.error(
            f"expected a stamp and 6 numbers, with points for decimals, but found {len(row.fields)} values. For other "
            "columns, name each in a heading, such as: time, gyro_x, gyro_y, gyro_z, acc_x, acc_y, acc_z"
        )
    return _Columns(len(row.fields), 0, list(range(1, len(row.fields))))


def _named_columns(path: Path, first: Row) -> _Columns | None:
    """The columns by the last line above the table that names a gyroscope's. It may be a comment."""
    above = list(itertools.islice(text_lines(path, MAX_TABLE_BYTES), first.line - 1))
    for cells in map(_cells, reversed(above)):
        names = [re.sub(_UNIT, "", cell).strip().replace(" ", "_") for cell in cells]
        rates, accelerations = ([_column(names, quantity, axis) for axis in "xyz"] for quantity in _QUANTITIES)
        if None in rates or len(cells) != len(first.fields):
            continue
        if None in accelerations and (any(accelerations) or len(cells) == 7):
            raise InputError(f"{path} names its gyroscope's columns, but not each of its accelerometer's")
        stamps = [index for pattern in _STAMPS for index, name in enumerate(names) if re.search(pattern, name)]
        readings = [column for column in rates + accelerations if column is not None]
        return _Columns(len(cells), [*stamps, 0][0], readings, bool(re.search(_DEGREES, cells[readings[0]])))
    return None


def _cells(line: str) -> list[str]:
    line = line.lower().replace('"', "").replace("'", "").strip().lstrip("#%/ ")
    if re.search(r"[,;\t|]", line):
        return [cell.strip() for cell in re.split(r"[,;\t|]", line) if cell.strip()]
    return re.findall(rf"[^\s\[(]+(?:\s*(?:{_UNIT}))?", line)


def _column(names: list[str], quantity: str, axis: str) -> int | None:
    """The only column of this quantity along this axis, or None."""
    along = rf"{axis}$|(^|[_.]){axis}[_.]"
    pattern = quantity.format(axis=axis)
    found = [name for name in names if re.search(pattern, name) and re.search(along, name)]
    found = [name for name in found if not re.search(_OTHER, name)]
    return names.index(found[0]) if len(found) == 1 else None


def _median_length(vectors: np.ndarray) -> float:
    return float(np.median(np.linalg.norm(np.nan_to_num(vectors), axis=1)))


def _is_gravity(vectors: np.ndarray) -> bool:
    return _GRAVITY_BAND[0] < _median_length(vectors) / GRAVITY < _GRAVITY_BAND[1]


def _is_weightless(vectors: np.ndarray) -> bool:
    """Whether they are something, but no gravity in m/s² or in g."""
    length = _median_length(vectors)
    return 0 < length < _GRAVITY_BAND[0] * GRAVITY and not math.isclose(length, 1.0, abs_tol=_IN_G)
