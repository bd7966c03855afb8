"""The report's plots of where a run went."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from voldor_ros.geometry.lie import invert, se3_exp
from voldor_ros.results.frame_table import FrameRow, column

WHEEL_COLOUR = "magenta"
GYRO_COLOUR = "tab:olive"
_STYLES = {  # Colour and width.
    "truth": ("0.65", 4.0),
    "wheels": (WHEEL_COLOUR, 1.0),
    "wheels and gyroscope": (GYRO_COLOUR, 1.0),
    "online": ("tab:blue", 1.5),
    "refined": ("tab:orange", 1.0),
}
_MAX_LEAN = 0.9  # A camera whose axis has a larger component along the vertical has no "ahead": the image's top serves.


class Paths(NamedTuple):
    """Where a run went."""

    poses: Mapping[str, np.ndarray]
    """(N, 4, 4) of the camera under `online`, and perhaps `refined` and `truth`, which is NaN in its gaps."""
    unit: str
    down: np.ndarray
    """In the first camera's frame."""
    loops: np.ndarray
    """(L, 2) the poses that each loop joins."""
    camera_from_base: np.ndarray


def draw_from_above(plot: Axes, paths: Paths, rows: Sequence[FrameRow], marked: np.ndarray) -> None:
    """Draw the paths from a common start, so that each parts from the others where its error began.

    `marked` (N,) says which poses belong to the worst moment.
    """
    down = paths.down
    ahead = np.array([0.0, 0.0, 1.0] if abs(down[2]) < _MAX_LEAN else [0.0, -1.0, 0.0])
    right = np.cross(down, ahead)
    right /= np.linalg.norm(right)
    page_from_first = np.array([right, np.cross(right, down)])
    poses = from_common_start(paths, rows)
    _draw_paths(plot, {name: each[:, :3, 3] @ page_from_first.T for name, each in poses.items()}, paths.loops, marked)
    labels = {"xlabel": f"right ({paths.unit})", "ylabel": f"ahead ({paths.unit})"}
    plot.set(title="from above, with a common start", **labels)
    plot.legend(fontsize="small")


def draw_widest(plot: Axes, paths: Paths, marked: np.ndarray) -> None:
    """Draw the paths along the two axes on which they go furthest."""
    axes_by_extent = np.argsort(np.ptp(paths.poses["online"][:, :3, 3], axis=0), kind="stable")
    across, up = np.sort(axes_by_extent[1:])
    _draw_paths(plot, {name: poses[:, (across, up), 3] for name, poses in paths.poses.items()}, paths.loops, marked)
    labels = {"xlabel": f"{'xyz'[across]} ({paths.unit})", "ylabel": f"{'xyz'[up]} ({paths.unit})"}
    plot.set(title="aligned as for the ATE" if "truth" in paths.poses else "along its widest axes", **labels)


def from_common_start(paths: Paths, rows: Sequence[FrameRow]) -> dict[str, np.ndarray]:
    """Our paths in their first poses' frame. The truth and dead reckoning start at our pose where they begin."""
    poses = {name: invert(each[0]) @ each for name, each in paths.poses.items() if name != "truth"}
    others = {name: each for name, each in paths.poses.items() if name == "truth"}
    if paths.unit == "m":
        for name, turn_rates in (("wheels", "wheel_turn_rate"), ("wheels and gyroscope", "gyro_turn_rate")):
            others[name] = _dead_reckoning(rows, turn_rates) @ invert(paths.camera_from_base)
    for name, each in others.items():
        if len(known := np.flatnonzero(np.isfinite(each[:, 0, 0]))):
            poses[name] = poses["online"][known[0]] @ invert(each[known[0]]) @ each
    return poses


def _dead_reckoning(rows: Sequence[FrameRow], turn_rates: str) -> np.ndarray:
    """The base's poses (N, 4, 4) on its floor, from the wheels' speeds and a column of rates; NaN until those begin."""
    twists = np.zeros((len(rows), 6))
    for axis, name in ((0, "wheel_speed"), (1, "wheel_side_speed"), (5, turn_rates)):
        twists[:, axis] = column(rows, name)
    poses = np.full((len(rows), 4, 4), np.nan)
    known = np.flatnonzero(np.isfinite(twists).all(axis=1))
    if len(known):
        poses[known[0] - 1] = np.eye(4)
        for row in range(known[0], len(rows)):
            step = np.nan_to_num(twists[row]) * (rows[row].time - rows[row - 1].time)
            poses[row] = poses[row - 1] @ se3_exp(step)
    return poses


def _draw_paths(plot: Axes, positions: Mapping[str, np.ndarray], loops: np.ndarray, marked: np.ndarray) -> None:
    for name, (colour, width) in _STYLES.items():
        if name in positions:
            plot.plot(*positions[name].T, color=colour, linewidth=width, label=name)
    plot.plot(*positions["online"][0], "o", color="tab:blue", label="start")
    for index, ends in enumerate(positions["online"][loops]):
        plot.plot(*ends.T, ".-", color="tab:green", label="loop" if index == 0 else None)
    if marked.any():
        middle = positions["online"][marked][np.count_nonzero(marked) // 2]
        plot.plot(*middle, "o", color="black", fillstyle="none", markersize=12, label="worst moment")
    plot.set_aspect("equal", adjustable="datalim")
