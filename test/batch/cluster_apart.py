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


def kill_in_mid_run(worker):
    """Waits until its run has begun to write. Returns that run's process."""

    def writing():
        for run in worker.children():
            with contextlib.suppress(psutil.Error):
                outputs = [word.partition("=")[2] for word in run.cmdline() if word.startswith("--output=")]
                if outputs and Path(outputs[0], "summary.json").exists():
                    return run
        return None

    run = eventually(writing)
    worker.kill()
    return run
