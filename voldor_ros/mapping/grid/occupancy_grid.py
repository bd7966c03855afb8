"""The whole occupancy grid, as Nav2 takes it: composed from the submaps, and written in map_server's format."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import yaml

from voldor_ros.errors import InputError
from voldor_ros.geometry.base_plane import rotation_to_level
from voldor_ros.geometry.lie import invert, rigid, so3_exp
from voldor_ros.mapping.grid.submap import FREE, OCCUPIED, Submap, Submaps, bounds_of, fused
from voldor_ros.runtime.storing import read_whole, write_whole

_MAX_CELLS = 100_000_000  # 500 m square at the default resolution. Composing takes three bytes for each.
_LEVEL = math.radians(5)  # A floor that is tilted no more in `map` counts as its plane.
_REMARK = "# An occupancy grid from voldor_ros."
_MAX_FILE = 10_000  # Bytes. Ours have a few hundred.
_THRESHOLDS = {"occupied_thresh": 0.65, "free_thresh": 0.196}  # Of 1 - shade / 255. The unknown shade lies between.


class OccupancyGrid(NamedTuple):
    """As in nav_msgs/OccupancyGrid."""

    cells: np.ndarray
    """(H, W) int8: 100 is occupied, 0 is free and -1 is unknown. x runs along a row, and y down the rows."""
    resolution: float
    """Metres."""
    origin: np.ndarray
    """(4, 4) the pose of the first cell's outer corner in ROS's `map`, which has z up."""

    @property
    def corner(self) -> tuple[float, float]:
        """The origin's x and y, seen from straight above the floor."""
        x, y, _ = (self.origin[:3, 3] @ self.origin[:3, :3]).round(6).tolist()
        return x, y

    def shades(self) -> np.ndarray:
        """(H, W) uint8 as map_server has them: black is occupied and white is free. y runs up the image."""
        return np.select([self.cells > 0, self.cells == 0], [0, 254], 205).astype(np.uint8)[::-1]


def composed(grid: Submaps, upright_from_map: np.ndarray) -> OccupancyGrid:
    """If `map` is not level, as a hand-held camera's may be, the grid is tilted in it."""
    submaps, resolution = grid
    level_from_upright = _level_frame(submaps, upright_from_map)
    level = [each.moved(level_from_upright @ upright_from_map) for each in submaps]
    bounds = bounds_of(level, resolution)
    if math.prod(bounds.shape) > _MAX_CELLS:
        rows, columns = bounds.shape
        raise InputError(f"the grid would have {columns:,} by {rows:,} cells: map with a coarser grid.resolution")
    whole = fused(level, resolution, bounds)
    cells = np.full(bounds.shape, -1, np.int8)
    cells[whole.log_odds <= FREE] = 0
    cells[whole.log_odds >= OCCUPIED] = 100
    on_floor = rigid(np.eye(3), (0.0, 0.0, float(np.median([each.pose[2, 3] for each in level])))) @ whole.pose
    return OccupancyGrid(cells, resolution, invert(level_from_upright) @ on_floor)


def _level_frame(submaps: Sequence[Submap], upright_from_map: np.ndarray) -> np.ndarray:
    """level_from_upright: the least rotation that makes the submaps' floor level, or none if it nearly is."""
    up = upright_from_map[:3, :3] @ np.median([each.pose[:3, 2] for each in submaps], axis=0)
    rotation_vector = rotation_to_level(-up)
    return rigid(so3_exp(rotation_vector)) if np.linalg.norm(rotation_vector) > _LEVEL else np.eye(4)


def write_grid(path: Path, grid: OccupancyGrid) -> None:
    """Write the YAML file, and the PGM image of the same name beside it. Of a tilted grid, they hold the level view."""
    image = path.with_suffix(".pgm")
    content = {
        "image": image.name,
        "mode": "trinary",
        "resolution": grid.resolution,
        "origin": [*grid.corner, 0.0],
        "negate": 0,
    }
    text = yaml.safe_dump(content | _THRESHOLDS, default_flow_style=None, sort_keys=False, allow_unicode=True)
    write_whole(image, cv2.imencode(".pgm", grid.shades())[1].tobytes())
    write_whole(path, f"{_REMARK}\n{text}".encode())


def foreign_file(path: Path) -> Path | None:
    """Someone else's file that `write_grid` would replace, if there is one."""
    present = (each for each in (path, path.with_suffix(".pgm")) if os.path.lexists(each))
    return None if is_our_grid(path) else next(present, None)


def is_our_grid(path: Path) -> bool:
    """Whether `write_grid` has written this YAML file."""
    try:
        return read_whole(path, _MAX_FILE).startswith(_REMARK.encode())
    except OSError:
        return False
