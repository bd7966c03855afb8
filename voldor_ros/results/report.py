"""report.png: the path over the truth, the speed, and one keyframe's image, flow, depth and rigidness."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from voldor_ros.estimate import Keyframe
from voldor_ros.geometry.lie import invert
from voldor_ros.results.pictures import flow_picture
from voldor_ros.results.timeline import Timeline

_STYLES = {"truth": ("0.65", 4.0), "online": ("tab:blue", 1.5), "refined": ("tab:orange", 1.0)}  # Colour and width.
_MAX_LEAN = 0.9  # A camera whose axis has a larger share along the vertical has no "ahead": the image's top serves.


class Views(NamedTuple):
    """One keyframe's pictures."""

    image: np.ndarray
    flow: np.ndarray
    """BGR."""
    depth: np.ndarray
    rigidness: np.ndarray

    @classmethod
    def of(cls, keyframe: Keyframe) -> "Views":
        """From the odometry's own result."""
        flow = flow_picture(keyframe.flow)
        return cls(image=keyframe.image, flow=flow, depth=keyframe.depth, rigidness=keyframe.rigidness)


class Paths(NamedTuple):
    """Where a run went."""

    poses: Mapping[str, np.ndarray]
    """(N, 4, 4) under `online`, and perhaps `truth` and `refined`."""
    unit: str
    down: np.ndarray
    """In the first camera's frame."""
    loops: np.ndarray
    """(L, 2) the poses that each loop joins."""


def write_report(file: Path, title: str, *, paths: Paths, timeline: Timeline, views: Views | None, unit: str) -> None:
    """`unit` is that of the speed and the depth. The paths have their own, for they may be fitted to the truth."""
    aspect = 0.6 if views is None else views.depth.shape[0] / views.depth.shape[1]
    height = float(np.clip(9 * aspect + 1.2, 5.5, 9))
    figure = Figure(figsize=(14, height + 2.0), dpi=100, layout="constrained")
    figure.suptitle(title)
    axes = figure.subplot_mosaic(
        [["above", "image", "flow"], ["path", "depth", "rigidness"], ["speed"] * 3],
        height_ratios=[height / 2, height / 2, 1.6],
    )
    _draw_from_above(axes.pop("above"), paths)
    _draw_widest(axes.pop("path"), paths)
    _draw_speed(axes.pop("speed"), timeline, unit)
    for name, each in axes.items():
        each.set(title=name if views else f"{name}: none", xticks=[], yticks=[])
    if views is not None:
        _draw_views(figure, axes, views, unit)
    figure.savefig(file)


def _draw_from_above(plot: Axes, paths: Paths) -> None:
    """The start lies at the origin, and faces up the page."""
    down = paths.down
    ahead = np.array([0.0, 0.0, 1.0] if abs(down[2]) < _MAX_LEAN else [0.0, -1.0, 0.0])
    right = np.cross(down, ahead)
    right /= np.linalg.norm(right)
    page_from_first = np.array([right, np.cross(right, down)])
    first_from_world = invert(paths.poses["online"][0])
    places = {name: (first_from_world @ poses)[:, :3, 3] @ page_from_first.T for name, poses in paths.poses.items()}
    _draw_places(plot, places, paths.loops)
    plot.set(xlabel=f"right ({paths.unit})", ylabel=f"ahead ({paths.unit})", title="path from above")
    plot.legend(fontsize="small")


def _draw_widest(plot: Axes, paths: Paths) -> None:
    """Along the two axes on which the path goes furthest."""
    axes_by_extent = np.argsort(np.ptp(paths.poses["online"][:, :3, 3], axis=0), kind="stable")
    across, up = np.sort(axes_by_extent[1:])
    _draw_places(plot, {name: poses[:, (across, up), 3] for name, poses in paths.poses.items()}, paths.loops)
    labels = {"xlabel": f"{'xyz'[across]} ({paths.unit})", "ylabel": f"{'xyz'[up]} ({paths.unit})"}
    plot.set(title="path along its widest axes", **labels)


def _draw_places(plot: Axes, places: Mapping[str, np.ndarray], loops: np.ndarray) -> None:
    for name, (colour, width) in _STYLES.items():
        if name in places:
            plot.plot(*places[name].T, color=colour, linewidth=width, label=name)
    plot.plot(*places["online"][0], "o", color="tab:blue", label="start")
    for index, ends in enumerate(places["online"][loops]):
        plot.plot(*ends.T, ".-", color="tab:green", label="loop" if index == 0 else None)
    plot.set_aspect("equal", adjustable="datalim")


def _draw_speed(plot: Axes, timeline: Timeline, unit: str) -> None:
    """A frame's shade covers the step that leads to it."""
    times = np.array(timeline.stamps) - timeline.stamps[0]
    plot.plot(times, timeline.speeds, color="tab:blue", linewidth=1.0)
    for name, marked, colour in (("lost", timeline.lost, "tab:red"), ("in doubt", timeline.doubtful, "gold")):
        whole_height = plot.get_xaxis_transform()
        heights = np.array(marked, float)
        plot.fill_between(
            times, heights, step="pre", color=colour, alpha=0.35, lw=0, transform=whole_height, label=name
        )
    plot.set(xlabel="time (s)", ylabel=f"speed ({unit}/s)", ylim=(0, None))
    plot.legend(fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), ncols=2)


def _draw_views(figure: Figure, axes: Mapping[str, Axes], views: Views, unit: str) -> None:
    image = views.image[..., ::-1] if views.image.ndim == 3 else views.image
    axes["image"].imshow(image, cmap="gray", vmin=0, vmax=255)
    axes["flow"].imshow(views.flow[..., ::-1])
    known = views.depth[np.isfinite(views.depth)]
    near, far = np.quantile(known, (0.01, 0.97)) if len(known) else (1.0, 2.0)
    far = max(far, 1.1 * near)
    shown = axes["depth"].imshow(views.depth, cmap="turbo_r", norm=LogNorm(near, far))
    bar = figure.colorbar(
        shown,
        cax=axes["depth"].inset_axes((0.0, -0.09, 1.0, 0.05)),
        orientation="horizontal",
        ticks=np.geomspace(near, far, 5),
        format="%.3g",
        label=f"depth ({unit})",
    )
    bar.ax.xaxis.set_minor_formatter(NullFormatter())
    axes["depth"].set_title("depth: white is unsure")
    axes["rigidness"].imshow(views.rigidness, cmap="gray", vmin=0, vmax=1)
    axes["rigidness"].set_title("rigidness: black moves, gray cannot tell")
