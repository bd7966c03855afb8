"""report.png: the path over the truth, and one keyframe's image, flow, depth and rigidness."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from voldor_ros.estimate import Keyframe
from voldor_ros.results.pictures import flow_picture

_STYLES = {"truth": ("0.65", 4.0), "online": ("tab:blue", 1.5), "refined": ("tab:orange", 1.0)}  # Colour and width.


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


def write_report(
    file: Path, title: str, *, paths: Mapping[str, np.ndarray], views: Views | None, unit: str, loops: np.ndarray
) -> None:
    """`paths` holds poses (N, 4, 4) under `online`, and perhaps `truth` and `refined`; `loops` (L, 2) index them."""
    aspect = 0.6 if views is None else views.depth.shape[0] / views.depth.shape[1]
    figure = Figure(figsize=(14, float(np.clip(9 * aspect + 1.2, 4.2, 9))), dpi=100, layout="constrained")
    figure.suptitle(title)
    axes = figure.subplot_mosaic([["path", "image", "flow"], ["path", "depth", "rigidness"]])
    _draw_paths(axes.pop("path"), paths, unit, loops)
    for name, each in axes.items():
        each.set(title=name if views else f"{name}: none", xticks=[], yticks=[])
    if views is not None:
        _draw_views(axes, views)
    figure.savefig(file)


def _draw_paths(plot: Axes, paths: Mapping[str, np.ndarray], unit: str, loops: np.ndarray) -> None:
    """Along the two axes on which the path goes furthest."""
    positions = {name: poses[:, :3, 3] for name, poses in paths.items()}
    online = positions["online"]
    axes_by_extent = np.argsort(np.ptp(online, axis=0), kind="stable")
    across, up = np.sort(axes_by_extent[1:])
    for name, (colour, width) in _STYLES.items():
        if name in positions:
            plot.plot(positions[name][:, across], positions[name][:, up], color=colour, linewidth=width, label=name)
    plot.plot(online[0, across], online[0, up], "o", color="tab:blue", label="start")
    for index, ends in enumerate(online[loops]):
        plot.plot(ends[:, across], ends[:, up], ".-", color="tab:green", label="loop" if index == 0 else None)
    plot.set(xlabel=f"{'xyz'[across]} ({unit})", ylabel=f"{'xyz'[up]} ({unit})", title="path")
    plot.set_aspect("equal", adjustable="datalim")
    plot.legend()


def _draw_views(axes: Mapping[str, Axes], views: Views) -> None:
    image = views.image[..., ::-1] if views.image.ndim == 3 else views.image
    axes["image"].imshow(image, cmap="gray", vmin=0, vmax=255)
    axes["flow"].imshow(views.flow[..., ::-1])
    known = views.depth[np.isfinite(views.depth)]
    near, far = np.quantile(known, (0.01, 0.97)) if len(known) else (1.0, 2.0)
    axes["depth"].imshow(np.log(views.depth), cmap="turbo_r", vmin=np.log(near), vmax=np.log(far))
    axes["depth"].set_title(f"depth: red {near:.3g}, blue {far:.3g}, white unsure")
    axes["rigidness"].imshow(views.rigidness, cmap="gray", vmin=0, vmax=1)
    axes["rigidness"].set_title("rigidness: black moves, or is occluded")
