"""Points and their times from sensor_msgs/PointCloud2, whatever the order and types of its fields."""

from typing import Any

import numpy as np

from voldor_ros.errors import FrameError
from voldor_ros.sensors.depth.lidar import MAX_POINTS

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}  # PointField's.
_TIME_FIELDS = ("time", "t", "offset_time", "timestamp", "time_stamp", "time_offset")  # Velodyne, Ouster, Livox, ...
_LONGEST_SWEEP = 1.0  # Seconds. No scanner turns more slowly.


def decode_cloud(message: Any, stamp: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Points (N, 3) float32, and their seconds (N,) after the cloud's stamp if it has times that make sense."""
    width, height = message.width, message.height
    step = message.point_step
    if width * height > MAX_POINTS:
        raise FrameError(f"a scan has {width * height:,} points, over the limit of {MAX_POINTS:,}")
    fields = {field.name: field for field in message.fields}
    data = np.frombuffer(message.data, np.uint8)
    if not {"x", "y", "z"} <= set(fields):
        raise FrameError(f"a point cloud needs the fields x, y and z, but has: {', '.join(fields) or 'none'}")
    if width * height == 0:
        return np.zeros((0, 3), np.float32), None
    row_step = max(message.row_step, width * step)
    if len(data) < row_step * (height - 1) + width * step:
        raise FrameError(f"a point cloud is too short: {len(data)} bytes for {width * height} points of {step}")

    def column(name: str) -> np.ndarray:
        field = fields[name]
        kind = _TYPES.get(field.datatype)
        if kind is None or field.offset + np.dtype(kind).itemsize > step:
            raise FrameError(f"the point cloud's field {name} has an unknown type, or lies outside its point")
        dtype = np.dtype((">" if message.is_bigendian else "<") + kind)
        return np.ndarray((height, width), dtype, buffer=data, offset=field.offset, strides=(row_step, step)).ravel()

    with np.errstate(all="ignore"):
        points = np.stack([column(name).astype(np.float32) for name in "xyz"], axis=1)
        for name in _TIME_FIELDS:
            if name in fields:
                return points, _relative_seconds(column(name), stamp)
    return points, None


def _relative_seconds(times: np.ndarray, stamp: float) -> np.ndarray | None:
    """Drivers count in seconds or nanoseconds, from the stamp or from the epoch. Only one reading is plausible."""
    values = np.nan_to_num(times.astype(float))
    units = (1.0, 1e-9) if times.dtype.kind == "f" else (1e-9,)
    for unit in units:
        for origin in (0.0, stamp):
            seconds = values * unit - origin
            if np.abs(seconds).max() <= _LONGEST_SWEEP:
                return seconds
    return None
