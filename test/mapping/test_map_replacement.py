"""No save drops a map whose places the new one does not hold."""

import os
import shutil

import pytest

from test.mapping.scenes import visit
from test.mapping.test_map_file import CONTENT, RELEASED
from test.support import drive, film, largest_file, need
from voldor_ros import VoldorError
from voldor_ros.mapping.storage.map_file import read_map
from voldor_ros.mapping.storage.replacement import MapFiles


@pytest.fixture
def home(tmp_path):
    return shutil.copyfile(RELEASED, tmp_path / "home.map")


def other_map():
    return read_map(RELEASED)._replace(is_metric=False)


def names(folder):
    return sorted(file.name for file in folder.iterdir())


@pytest.mark.parametrize("loads_another", [False, True])
def test_a_map_that_was_not_loaded_is_announced_and_kept(home, tmp_path, caplog, loads_another):
    need("gtsam")
    sensor_frames = film(drive(4), "rgbd")
    visit(sensor_frames, save=tmp_path / "street.map")
    visit(sensor_frames, load=tmp_path / "street.map" if loads_another else "", save=home)
    assert f"will replace the map {home}" in caplog.text
    assert f"is kept as {tmp_path / 'home.earlier-1.map'}" in caplog.text
    assert (tmp_path / "home.earlier-1.map").read_bytes() == CONTENT != home.read_bytes()


def test_the_loaded_map_and_a_runs_own_saves_are_replaced_with_their_mode(home, tmp_path):
    home.chmod(0o640)
    (tmp_path / "link.map").symlink_to(home)
    files = MapFiles(loaded=home)
    assert files.write(tmp_path / "link.map", other_map()) == files.write(home, other_map()) == (None, None)
    assert names(tmp_path) == ["home.map", "link.map"]
    assert (read_map(home).is_metric, home.stat().st_mode & 0o777) == (False, 0o640)


@pytest.mark.parametrize("has_links", [True, False])
def test_what_a_second_robot_has_saved_meanwhile_is_kept(home, monkeypatch, has_links):
    def refuse(*_):
        raise PermissionError("as on FAT")

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    first, second = MapFiles(loaded=home), MapFiles(loaded=home)
    second.write(home, other_map())
    _, earlier = first.write(home, read_map(RELEASED))
    assert (read_map(home).is_metric, read_map(earlier).is_metric) == (True, False)


def test_a_write_protected_map_stays_and_the_new_one_goes_beside_it(home, tmp_path):
    home.chmod(0o444)
    (tmp_path / "home.new-1.map").write_text("someone else's")
    files = MapFiles(loaded=home)
    for _ in range(2):
        assert files.write(home, other_map()) == (tmp_path / "home.new-2.map", None)
    assert (home.read_bytes(), home.stat().st_mode & 0o777) == (CONTENT, 0o444)
    assert not read_map(tmp_path / "home.new-2.map").is_metric


def test_a_save_that_fails_leaves_the_folder_as_it_was(home, tmp_path):
    with largest_file(1000), pytest.raises(VoldorError, match="is as it was"):
        MapFiles(loaded=None).write(home, other_map())
    assert (names(tmp_path), home.read_bytes()) == (["home.map"], CONTENT)
