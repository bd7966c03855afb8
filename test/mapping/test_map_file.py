"""The reader and the writer. Every later release must open the two maps beside this file.

`version_1.map` is from the demo's hall, and `version_2.map` from `room.py`.
"""

import os
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from test.mapping.scenes import found, misses, visit
from test.support import drive, film, largest_file, need, render_frame
from voldor_ros.errors import InputError
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.mapping.grid.occupancy_grid import composed
from voldor_ros.mapping.places.features import RectifiedImage, describe
from voldor_ros.mapping.places.geometric_verification import overlap
from voldor_ros.mapping.storage import serialization
from voldor_ros.mapping.storage.map_file import HEADER, PLACE, read_map, write_map
from voldor_ros.pipeline.preprocessing.frame_builder import to_gray

RELEASED = Path(__file__).with_name("version_1.map")
CONTENT = RELEASED.read_bytes()
WITH_GRID = RELEASED.with_name("version_2.map")
EXTREMES = [
    np.array(value, kind).tobytes() for value in (np.nan, np.inf, -1, 0, 1e30, 1e-30) for kind in ("<f4", "<f8")
]


def sealed(content):
    """With the right checksum, as another program would write it."""
    return bytes(content[:-4]) + zlib.crc32(content[:-4]).to_bytes(4, "little")


def with_header(**fields):
    header = np.frombuffer(CONTENT, HEADER, count=1).copy()
    for name, value in fields.items():
        header[name] = value
    return sealed(header.tobytes() + CONTENT[HEADER.itemsize :])


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_map(path)
    assert str(path) in str(caught.value)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("maps") / "a.map"


@pytest.fixture(scope="module")
def seen():
    sensor_frame = render_frame(drive(3)[-1])
    return describe(
        RectifiedImage(
            to_gray(sensor_frame.image), sensor_frame.rig.camera, np.eye(4), np.ones(sensor_frame.image.shape[:2], bool)
        )
    )


def test_the_released_map_opens_whole_and_is_written_back_the_same(tmp_path):
    stored = read_map(RELEASED)
    assert (len(stored.places), len(stored.links), len(stored.points), stored.is_metric) == (3, 2, 1500, True)
    assert np.array_equal(stored.upright_from_map, LOOKING_FORWARD)
    write_map(tmp_path / "new/a.map", stored)
    assert (tmp_path / "new/a.map").read_bytes() == CONTENT


def test_a_map_with_a_grid_opens_whole_and_is_written_back_the_same(tmp_path):
    stored = read_map(WITH_GRID)
    assert read_map(RELEASED).grid is None
    assert (len(stored.grid.items), stored.grid.resolution) == (1, 0.05)
    write_map(tmp_path / "a.map", stored)
    assert (tmp_path / "a.map").read_bytes() == WITH_GRID.read_bytes()


@given(st.integers(0, 16 + 136 - 1), st.binary(min_size=1, max_size=8) | st.sampled_from(EXTREMES))
def test_any_values_in_the_grids_header_and_submap_give_a_grid_or_a_refusal(scratch, offset, new):
    content = bytearray(WITH_GRID.read_bytes())
    submap = len(content) - 4 - 2 * read_map(WITH_GRID).grid.items[0].log_odds.size - 136
    position = HEADER.itemsize + offset if offset < 16 else submap + offset - 16
    content[position : position + len(new)] = new
    scratch.write_bytes(sealed(content))
    try:
        stored = read_map(scratch)
    except InputError:
        refusal(scratch)
        return
    assert 0 in composed(stored.grid, stored.upright_from_map).cells


def test_a_robot_finds_itself_in_the_released_map():
    need("gtsam")
    truth = drive(10, start=2)
    estimates = visit(film(truth), load=RELEASED)
    assert len(found(estimates)) > 5
    assert misses(estimates, truth).max() < 0.3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "cut short"),
        (CONTENT[:11], "cut short"),
        (CONTENT[:-1], "cut short"),
        (b"PK\x03\x04" + CONTENT, "is not a map"),
        (b"image: map.pgm\nresolution: 0.05\n", "is not a map"),
        (CONTENT + b"\0", "too large"),
        (with_header(places=4_000_000_000), "too large"),
        (with_header(version=2), "cut short"),
        (WITH_GRID.read_bytes()[:-1], "cut short"),
        (with_header(version=3), "newer"),
        (with_header(version=3)[:12], "newer"),
        (with_header(version=0), "no format version 0"),
        (with_header(upright_from_map=np.diag([1, 1, -1, 1])), "not rigid"),
        (CONTENT[:5000] + bytes([CONTENT[5000] ^ 1]) + CONTENT[5001:], "checksum"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_one_clear_line(scratch, content, cause):
    scratch.write_bytes(content)
    assert cause in refusal(scratch)


def test_what_is_no_file_or_a_huge_one_is_refused_unread(tmp_path):
    assert "does not exist" in refusal(tmp_path / "a.map")
    assert "is no file" in refusal(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    assert "is no file" in refusal(tmp_path / "pipe")
    (tmp_path / "a.map").write_bytes(CONTENT)
    os.truncate(tmp_path / "a.map", 200 * 10**9)  # Sparse.
    assert "too large" in refusal(tmp_path / "a.map")


POSITIONS = st.one_of(
    st.integers(0, HEADER.itemsize + 3 * PLACE.itemsize + 200),
    st.integers(0, len(CONTENT) // 4 - 1).map(lambda index: 4 * index),
)


@given(st.lists(st.tuples(POSITIONS, st.binary(min_size=1, max_size=8) | st.sampled_from(EXTREMES)), max_size=4))
def test_any_values_give_a_map_that_can_be_searched_or_a_refusal(scratch, seen, changes):
    content = bytearray(CONTENT)
    for position, new in changes:
        content[position : position + len(new)] = new
    scratch.write_bytes(sealed(content))
    try:
        atlas, vocabulary, info, _ = serialization.opened(scratch)
    except InputError:
        refusal(scratch)
        return
    assert info.places == 3
    assert np.isfinite(vocabulary.scores(seen.descriptors)).all()
    assert not np.isnan(atlas.graph_distances_from(atlas.places[0])).any()
    result = overlap(atlas.places[0].features, seen, focal=230.0)
    assert result is None or np.isfinite(result.old_from_new).all()


@given(st.integers(0, len(CONTENT) - 1), st.integers(1, 64), st.binary(max_size=64))
def test_any_damage_is_refused(scratch, position, removed, inserted):
    content = CONTENT[:position] + inserted + CONTENT[position + removed :]
    for damaged in (content, CONTENT[:position], inserted):
        scratch.write_bytes(damaged)
        assert damaged == CONTENT or refusal(scratch)


def test_a_map_that_could_not_be_read_again_is_not_written(tmp_path):
    stored = read_map(RELEASED)
    stored.places["pose"][1, 0, 3] = np.nan
    with pytest.raises(InputError, match="not saved"):
        write_map(tmp_path / "a.map", stored)
    assert list(tmp_path.iterdir()) == []


def test_a_full_disk_leaves_the_old_map_whole(tmp_path):
    path = tmp_path / "a.map"
    path.write_bytes(CONTENT)
    stored = read_map(RELEASED)._replace(is_metric=False)
    with largest_file(len(CONTENT) // 2), pytest.raises(InputError, match="is as it was"):
        write_map(path, stored)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == CONTENT


def test_a_kill_during_a_save_leaves_the_old_map_whole_and_a_later_save_tidies_up(tmp_path):
    """Past its limit on a file's size, the process gets a signal that ends it in the middle of the write."""
    path = tmp_path / "a.map"
    path.write_bytes(CONTENT)
    script = f"""
import pathlib, resource, signal
from voldor_ros.mapping.storage.map_file import read_map, write_map
path = pathlib.Path({str(path)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
write_map(path, read_map(path)._replace(is_metric=False))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGXFSZ
    assert path.read_bytes() == CONTENT
    (leftover,) = set(tmp_path.iterdir()) - {path}
    os.utime(leftover, (0, time.time() - 3600))
    write_map(path, read_map(path))
    assert list(tmp_path.iterdir()) == [path]


def test_a_map_is_refused_if_this_process_may_not_use_the_memory_for_it(tmp_path):
    path = tmp_path / "a.map"
    path.write_bytes(with_header(places=100_000, links=0, points=50_000_000, centres=0)[: HEADER.itemsize])
    os.truncate(path, HEADER.itemsize + 100_000 * PLACE.itemsize + 50_000_000 * 46 + 1057 + 4)
    script = f"""
import pathlib, resource
from voldor_ros.mapping.storage.serialization import opened
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
opened(pathlib.Path({str(path)!r}))
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "is too large: it has 2,314 MB, and this process may use" in said.splitlines()[-1]
