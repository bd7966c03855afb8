"""A scheduler and workers as a team starts them: each a program of its own, here on the loopback."""

import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil


class Cluster(NamedTuple):
    address: str
    scheduler: psutil.Popen
    workers: list[psutil.Popen]


def eventually(look, seconds=180):
    """What `look` gives, once that is anything."""
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def of_those_alive(processes, look):
    """All that `look` gives for each. Imports start short-lived helpers, which may end between any two calls."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found += look(process)
    return found


def dask(stack, folder, *words):
    command = [sys.executable, "-m", "dask", *words, "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    process = psutil.Popen([*command, "--no-dashboard"], cwd=folder, stderr=subprocess.DEVNULL)
    stack.callback(process.wait)
    stack.callback(lambda: process.poll() is None and process.kill())
    return process


@contextlib.contextmanager
def cluster_apart(folder, workers):
    with contextlib.ExitStack() as stack:
        file = folder / "scheduler.json"
        scheduler = dask(stack, folder, "scheduler", "--port=0", f"--scheduler-file={file}")
        eventually(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        started = [dask(stack, folder, "worker", address, "--nthreads=1", "--no-nanny") for _ in range(workers)]
        yield Cluster(address, scheduler, started)


def runs_under(process):
    """The runs among its descendants, each with its folder."""

    def with_folder(run):
        return [(run, Path(word.partition("=")[2])) for word in run.cmdline() if word.startswith("--output=")]

    return of_those_alive(process.children(recursive=True), with_folder)


def kill_in_mid_run(workers):
    """The first whose run begins to write. Returns that run's process."""

    def writing():
        return [(each, run) for each in workers for run, out in runs_under(each) if (out / "summary.json").exists()]

    worker, run = eventually(writing)[0]
    worker.kill()
    return run
