"""The grid's files: from `voldor run`, and from a saved map by `voldor grid`."""

import cv2
import numpy as np
import pytest
import yaml

from test.mapping.test_map_file import RELEASED, WITH_GRID
from test.released import promised
from test.support import QUICK_FLAGS, drive, film, need, write_folder
from voldor_ros.cli.main import main
from voldor_ros.mapping.grid.occupancy_grid import composed
from voldor_ros.mapping.storage.map_file import read_map


def as_map_server_reads(path):
    """The cells as in its message, the resolution and the origin."""
    meta = yaml.safe_load(path.read_text())
    assert (meta["mode"], meta["negate"]) == ("trinary", 0)
    occupancy = 1 - cv2.imread(str(path.parent / meta["image"]), cv2.IMREAD_GRAYSCALE)[::-1] / 255
    cells = np.select([occupancy > meta["occupied_thresh"], occupancy < meta["free_thresh"]], [100, 0], -1)
    return cells, meta["resolution"], meta["origin"]


def test_a_saved_maps_grid_is_exported_and_may_be_exported_again(tmp_path):
    output = tmp_path / "new/flat #1.yaml"
    for _ in range(2):
        assert main(["grid", str(WITH_GRID), "--output", str(output)]) == 0
    stored = read_map(WITH_GRID)
    grid = composed(stored.grid, stored.upright_from_map)
    cells, resolution, origin = as_map_server_reads(output)
    assert set(cells.ravel()) == {-1, 0, 100}
    assert np.array_equal(cells, grid.cells)
    assert (resolution, *origin) == pytest.approx((0.05, *grid.origin[:2, 3], 0), abs=1e-5)


@pytest.mark.parametrize(
    ("file", "name", "cause"),
    [
        (RELEASED, "a.yaml", "holds no grid"),
        (WITH_GRID, "a.pgm", "must end in .yaml"),
        (WITH_GRID, "mine.yaml", "mine.pgm exists"),
        ("none.map", "a.yaml", "error: none.map does not exist"),
    ],
)
def test_what_cannot_be_exported_is_named_and_nothing_is_replaced(tmp_path, capsys, file, name, cause):
    (tmp_path / "mine.pgm").write_text("mine")
    assert main(["grid", str(file), "--output", str(tmp_path / name)]) == 1
    assert cause in capsys.readouterr().err
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("mine.pgm", "mine")]


def test_a_run_writes_the_grid_that_its_map_holds_and_spares_a_users_own(tmp_path, capsys):
    need("gtsam")
    output, file = tmp_path / "out", tmp_path / "a.map"
    run = ["run", str(write_folder(tmp_path / "in", film(drive(25)))), "--output", str(output), *QUICK_FLAGS]
    with_grid = ["--set", "grid.enabled=true", "--set", "grid.resolution=0.2", "--set", "camera_height=1.2"]
    assert main([*run, *with_grid, "--set", f"map.save={file}", "--bag"]) == 0
    assert main(["grid", str(file), "--output", str(tmp_path / "grid.yaml")]) == 0
    assert 0 in as_map_server_reads(output / "grid.yaml")[0]
    for name in promised("files with a grid"):
        assert (output / name).read_bytes() == (tmp_path / name).read_bytes()
    assert "nav_msgs/msg/OccupancyGrid" in (output / "bag/metadata.yaml").read_text()

    (output / "grid.yaml").write_text("mine")
    assert main([*run, *with_grid]) == 1
    assert "grid.yaml exists" in capsys.readouterr().err
    assert main([*run, "--duration", "0.3"]) == 0
    assert (output / "grid.yaml").read_text() == "mine"
