"""What a full disk, a second writer and a signal leave of a run."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from test.cli.runs import run, summary
from test.support import QUICK_FLAGS, drive, film, largest_file, need, write_folder
from voldor_ros.cli.main import main
from voldor_ros.mapping.storage.map_file import read_map


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("clip"), film(drive(16)))


@pytest.fixture(scope="module")
def long_clip(tmp_path_factory):
    folder = write_folder(tmp_path_factory.mktemp("clip"), film(drive(16)))
    for index in range(16, 3000):
        os.link(folder / f"frame{abs(index % 30 - 15)}.png", folder / f"frame{index}.png")
    return folder


def started(clip, out, *flags, prefix=()):
    """Once it has mapped a few keyframes."""
    command = [*prefix, sys.executable, "-m", "voldor_ros", "run", clip, "--output", out, "--save-depth", *QUICK_FLAGS]
    process = subprocess.Popen([*command, *flags], stdout=subprocess.DEVNULL)
    while len(list(out.glob("depth/*.npy"))) < 3 and process.poll() is None:
        time.sleep(0.05)
    return process


@pytest.mark.parametrize(
    ("room", "flags", "named"),
    [(10, [], "summary.json"), (80_000, ["--save-depth"], ".npy"), (80_000, ["--bag"], "bag")],
)
def test_a_full_disk_is_named_and_the_folder_can_be_used_again(long_clip, clip, tmp_path, capsys, room, flags, named):
    with largest_file(room):
        assert run(long_clip, tmp_path, *flags) == 1
    error = capsys.readouterr().err.splitlines()[-1]
    assert error.startswith(f"voldor: error: {tmp_path}/")
    assert error.endswith(f"{named}: File too large")
    if flags:
        assert len(np.loadtxt(tmp_path / "trajectory.txt")) == summary(tmp_path)["frames"] > 1
        assert not summary(tmp_path)["complete"]
    assert run(clip, tmp_path) == 0
    assert not list(tmp_path.rglob(".*"))


def test_the_empty_summary_that_an_earlier_release_left_on_a_full_disk_blocks_nothing(clip, tmp_path):
    (tmp_path / "summary.json").touch()
    (tmp_path / "trajectory.txt").write_text("cut")
    assert run(clip, tmp_path) == 0
    assert (tmp_path / "earlier/1/trajectory.txt").read_text() == "cut"


def test_the_map_is_saved_though_no_result_can_be(clip, tmp_path, monkeypatch, capsys):
    def fail(path, *_):
        raise OSError(28, "No space left on device", str(path))

    need("gtsam")
    monkeypatch.setattr("voldor_ros.results.final_files.write_tum", fail)
    assert run(clip, tmp_path / "out", "--set", f"map.save={tmp_path / 'a.map'}") == 1
    assert "out/trajectory.txt: No space left on device" in capsys.readouterr().err
    assert len(read_map(tmp_path / "a.map").places) > 1


def test_a_second_writer_is_refused_until_the_first_has_ended_in_any_way(long_clip, clip, tmp_path, capsys):
    need("distributed")
    first = started(long_clip, tmp_path)
    try:
        assert run(clip, tmp_path) == main(["batch", str(clip), "--output", str(tmp_path)]) == 1
        assert capsys.readouterr().err.count(f"another run or batch is writing to {tmp_path}") == 2
        assert not (tmp_path / "earlier").exists()
    finally:
        first.kill()
        first.wait()
    assert run(clip, tmp_path) == 0


def test_a_terminal_that_closes_leaves_the_map_and_the_results(long_clip, tmp_path):
    need("gtsam")
    process = started(long_clip, tmp_path, "--set", f"map.save={tmp_path / 'a.map'}")
    while process.poll() is None and not (tmp_path / "trajectory.txt").exists():
        process.send_signal(signal.SIGHUP)
        time.sleep(0.01)
    assert process.wait(60) == 130
    assert len(read_map(tmp_path / "a.map").places) > 1
    assert 1 < summary(tmp_path)["frames"] == len(np.loadtxt(tmp_path / "trajectory.txt")) < 3000


def test_under_nohup_it_goes_on(long_clip, tmp_path):
    process = started(long_clip, tmp_path, "--duration", "8", prefix=["nohup"])
    process.send_signal(signal.SIGHUP)
    assert process.wait(120) == 0
    assert summary(tmp_path)["frames"] == 80
