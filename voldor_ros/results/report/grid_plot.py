"""The report's plot of the occupancy grid."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from voldor_ros.geometry.lie import invert, transform
from voldor_ros.mapping.grid.occupancy_grid import OccupancyGrid


class GridView(NamedTuple):
    """A grid, and the path through it."""

    grid: OccupancyGrid
    positions: np.ndarray
    """(N, 3) of the camera, in `map`."""


def draw_grid(plot: Axes, view: GridView) -> None:
    """From above, with the axes of grid.yaml."""
    grid = view.grid
    corner = np.array(grid.corner)
    far = corner + grid.resolution * np.array(grid.cells.shape[::-1])
    plot.imshow(grid.shades(), cmap="gray", vmin=0, vmax=255, extent=(corner[0], far[0], corner[1], far[1]))
    path = transform(invert(grid.origin), view.positions)[:, :2] + corner
    plot.plot(*path.T, color="tab:orange", linewidth=1.0)
    plot.set(title="grid: black is occupied, gray is unknown", xlabel="x (m)", ylabel="y (m)")
