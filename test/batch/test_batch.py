"""`voldor batch` from outside, on real Dask."""

import csv
import functools
import json
import signal
import subprocess
import sys

import cv2
import pytest

from test.support import QUICK_FLAGS, drive, film, need, write_folder
from voldor_ros.cli.main import main

need("distributed")

import psutil

from test.batch.cluster_apart import cluster_apart, eventually, kill_in_mid_run, of_those_alive, runs_under


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    root = tmp_path_factory.mktemp("fleet")
    sensor_frames = film(drive(14))
    return [write_folder(root / robot / "night", sensor_frames[start:]) for robot, start in (("one", 0), ("two", 4))]


def start(*words):
    """It hears Ctrl-C even if the tests run as a shell's background job."""
    command = [sys.executable, "-u", "-m", "voldor_ros", "batch", *map(str, words), *QUICK_FLAGS]
    hear = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, preexec_fn=hear)


def table(output):
    with (output / "batch.csv").open() as file:
        return {row["run"]: row for row in csv.DictReader(file)}


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_bad_recording_costs_no_other_and_a_second_call_does_only_what_is_missing(fleet, tmp_path):
    out = tmp_path / "out"
    late = tmp_path / "late"
    late.mkdir()
    words = [*fleet, late, "--output", out, "--stride", "2"]
    first = start(*words)
    eventually((out / "late/run.log").exists)
    connections = of_those_alive([first, *first.children()], psutil.Process.net_connections)
    assert {each.laddr.ip for each in connections if each.status == "LISTEN"} == {"127.0.0.1"}
    assert "1 of 3 runs failed" in first.communicate()[0]
    assert first.returncode == 1
    rows = table(out)
    assert {name: (row["status"], row["frames"]) for name, row in rows.items()} == {
        "late": ("failed", ""),
        "one_night": ("done", "7"),
        "two_night": ("done", "5"),
    }
    assert str(late) in rows["late"]["error"]
    assert (rows["one_night"]["lost_frames"], rows["one_night"]["warnings"]) == ("0", "0")
    assert float(rows["one_night"]["seconds"]) > 0
    assert cv2.imread(str(out / "batch.png")).std() > 10

    alone = ["--output", str(tmp_path / "alone"), "--stride", "2", "--set", "threads=1", *QUICK_FLAGS]
    assert main(["run", str(fleet[0]), *alone]) == 0
    assert (out / "one_night/trajectory.txt").read_text() == (tmp_path / "alone/trajectory.txt").read_text()

    write_folder(late, film(drive(6)))
    second = start(*words)
    assert second.communicate()[0].splitlines()[:-1] == ["1 of 3 runs are to be done", "1/1 late: done"]
    assert second.returncode == 0
    assert table(out)["late"]["status"] == "done"
    assert table(out)["one_night"] == rows["one_night"]


@pytest.mark.slow
def test_each_run_completes_though_a_worker_is_killed(fleet, tmp_path):
    (tmp_path / "wide.yaml").write_text("window: {size: 6}")
    with cluster_apart(tmp_path, workers=2) as cluster:
        params = ["--params", "fast", "--params", tmp_path / "wide.yaml"]
        batch = start(fleet[0], *params, "--output", tmp_path / "out", "--scheduler", cluster.address)
        orphan = kill_in_mid_run(cluster.workers)
        assert batch.wait() == 0, batch.stdout.read()
    assert has_ended(orphan)
    assert {name: row["status"] for name, row in table(tmp_path / "out").items()} == {
        "night-fast": "done",
        "night-wide": "done",
    }
    assert json.loads((tmp_path / "out/night-wide/summary.json").read_text())["settings"]["window.size"] == 6


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_table_and_no_process(fleet, tmp_path, capsys, number):
    batch = start(*fleet, "--output", tmp_path, "--workers", "1")
    eventually(lambda: runs_under(batch))
    family = batch.children(recursive=True)
    assert main(["batch", str(fleet[0]), "--output", str(tmp_path)]) == 1
    assert "another run or batch is writing" in capsys.readouterr().err
    batch.send_signal(number)
    assert "Traceback" not in batch.communicate()[0]
    assert batch.returncode == 130
    assert "missing" in [row["status"] for row in table(tmp_path).values()]
    eventually(lambda: all(map(has_ended, family)))


@pytest.mark.slow
def test_it_says_that_it_waits_for_workers_and_that_the_scheduler_is_gone(fleet, tmp_path):
    with cluster_apart(tmp_path, workers=0) as cluster:
        batch = start(fleet[0], "--output", tmp_path / "out", "--scheduler", cluster.address)
        assert any("no workers" in line for line in batch.stdout)
        cluster.scheduler.kill()
        assert "the scheduler is gone" in batch.communicate()[0].splitlines()[-1]
    assert table(tmp_path / "out")["night"]["status"] == "missing"


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--scheduler", "nonsense://"], "no scheduler answers at nonsense://"),
        (["--params", "fast", "--params", "none.yaml"], "none.yaml does not exist"),
        (["--set", "window.sise=5"], "did you mean window.size"),
        (["--set", "map.save=a.map"], "replace the last one's map"),
    ],
)
def test_what_is_wrong_for_all_runs_is_said_once(fleet, tmp_path, capsys, flags, complaint):
    assert main(["batch", *map(str, fleet), "--output", str(tmp_path / "out"), *flags]) == 1
    assert complaint in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_foreign_table_is_left_alone(fleet, tmp_path, capsys):
    (tmp_path / "batch.csv").write_text("mine")
    assert main(["batch", str(fleet[0]), "--output", str(tmp_path)]) == 1
    assert "choose another --output" in capsys.readouterr().err
    assert (tmp_path / "batch.csv").read_text() == "mine"


def test_without_dask_it_names_the_fix(fleet, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["batch", str(fleet[0]), "--output", str(tmp_path)]) == 1
    assert "pip install distributed" in capsys.readouterr().err
