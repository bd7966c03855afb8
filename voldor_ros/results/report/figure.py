"""report.png: the paths, the rates over time, any grid, and the pictures of the worst moment."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from voldor_ros.results.frame_table import FrameRow, column
from voldor_ros.results.pictures import flow_picture
from voldor_ros.results.report.grid_plot import GridView, draw_grid
from voldor_ros.results.report.path_plots import Paths, draw_from_above, draw_widest
from voldor_ros.results.report.rate_plots import draw_rates
from voldor_ros.results.report.worst_moment import Moment
from voldor_ros.runtime.storing import replacing

_GRID_HEIGHT = 6.0  # Inches.


class Views(NamedTuple):
    """One keyframe's pictures."""

    image: np.ndarray
    flow: np.ndarray
    """BGR."""
    depth: np.ndarray
    rigidness: np.ndarray
    caption: str = "image"
    span: tuple[float, float] | None = None
    """The seconds of the worst moment, if they show that."""

    @classmethod
    def of(cls, moment: Moment) -> "Views":
        """The pictures of the worst moment's keyframe."""
        keyframe = moment.keyframe
        caption = f"worst moment, {moment.start:.1f} to {moment.end:.1f} s: frame {moment.frame}\n{moment.reason}"
        flow = flow_picture(keyframe.flow)
        return cls(keyframe.image, flow, keyframe.depth, keyframe.rigidness, caption, (moment.start, moment.end))


def write_report(
    file: Path,
    title: str,
    *,
    paths: Paths,
    rows: Sequence[FrameRow],
    views: Views | None,
    unit: str,
    warning_times: Sequence[float] = (),
    grid: GridView | None = None,
) -> None:
    """Draw the report. `unit` is that of speed and depth. The paths have their own, for they may be scaled."""
    aspect = 0.6 if views is None else views.depth.shape[0] / views.depth.shape[1]
    height = float(np.clip(9 * aspect + 1.2, 6.5, 9))
    grid_heights = [] if grid is None else [_GRID_HEIGHT]
    figure = Figure(figsize=(14, height + 3.6 + sum(grid_heights)), dpi=100, layout="constrained")
    figure.suptitle(title)
    layout: list[Any] = [["above", "image", "flow"], ["path", "depth", "rigidness"], ["speed"] * 3, ["turn"] * 3]
    axes = figure.subplot_mosaic(
        layout if grid is None else [*layout, ["grid"] * 3],
        height_ratios=[height / 2, height / 2, 1.6, 1.6, *grid_heights],
    )
    span = views.span if views else None
    times = column(rows, "time")
    marked = (times >= span[0]) & (times <= span[1]) if span else np.zeros(len(rows), bool)
    draw_from_above(axes.pop("above"), paths, rows, marked)
    draw_widest(axes.pop("path"), paths, marked)
    draw_rates(axes.pop("speed"), axes.pop("turn"), rows, unit, span, warning_times)
    if grid is not None:
        draw_grid(axes.pop("grid"), grid)
    for name, each in axes.items():
        each.set(title=name if views else f"{name}: none", xticks=[], yticks=[])
    if views is not None:
        _draw_views(figure, axes, views, unit)
    with replacing(file) as picture:
        figure.savefig(picture, format="png")


def _draw_views(figure: Figure, axes: Mapping[str, Axes], views: Views, unit: str) -> None:
    image = views.image[..., ::-1] if views.image.ndim == 3 else views.image
    axes["image"].imshow(image, cmap="gray", vmin=0, vmax=255)
    axes["image"].set_title(views.caption)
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
