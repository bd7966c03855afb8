"""`voldor grid`: a saved map's occupancy grid, in map_server's files."""

from pathlib import Path

from voldor_ros.errors import InputError
from voldor_ros.mapping.grid.occupancy_grid import composed, foreign_file, write_grid
from voldor_ros.mapping.storage.map_file import read_map


def export_grid(file: Path, output: Path) -> int:
    """Export, and return the exit status. It replaces nothing but an earlier export."""
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--output names map_server's YAML file, so it must end in .yaml, not {output.name}")
    if foreign := foreign_file(output):
        raise InputError(f"{foreign} exists and is not a grid from voldor: choose another --output")
    stored = read_map(file, named_by="")
    if stored.grid is None:
        cause = "no floor was found, or an earlier release saved it" if stored.is_metric else "it has no metres"
        raise InputError(f"{file} holds no grid: {cause}. Map again, with the camera's extrinsics on tf")
    grid = composed(stored.grid, stored.upright_from_map)
    output.parent.mkdir(parents=True, exist_ok=True)
    write_grid(output, grid)
    rows, columns = grid.cells.shape
    print(f"the grid is in {output} and {output.stem}.pgm: {columns} by {rows} cells of {grid.resolution:g} m")
    return 0
