"""Eight clips through `voldor batch`: on one worker, on two, and on two of which one is killed. Prints Markdown."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.table import print_head, print_row
from test.batch.cluster_apart import cluster_apart, kill_in_mid_run

CLIPS = ("kitti_09", "kitti_06", "kitti_raw_0013", "euroc_mh01", "tum_fr1_xyz", "tum_fr1_rpy", "tsukuba", "kitchen")


def voldor(*words: object) -> subprocess.Popen[bytes]:
    """Started, and silent."""
    command = [sys.executable, "-m", "voldor_ros", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def trajectories(output: Path) -> dict[str, bytes]:
    """By the runs' names."""
    return {file.parent.name: file.read_bytes() for file in output.glob("*/trajectory.txt")}


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of sequences")
    clips = [parser.parse_args().data / name for name in CLIPS]
    print_head(["Eight clips", "Seconds", "Exit status", "Trajectories as from `voldor run`"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def report(title: str, started: float, status: int, output: Path) -> None:
            same = trajectories(output).items() & trajectories(folder / "loop").items()
            print_row([title, f"{time.monotonic() - started:.1f}", status, len(same)])

        started = time.monotonic()
        statuses = [voldor("run", clip, "--output", folder / "loop" / clip.name).wait() for clip in clips]
        report("`voldor run`, one after another", started, max(statuses), folder / "loop")
        for workers in (1, 2):
            started = time.monotonic()
            status = voldor("batch", *clips, "--output", folder / str(workers), "--workers", workers).wait()
            report(f"`--workers {workers}`", started, status, folder / str(workers))
        with cluster_apart(folder, workers=2) as cluster:
            started = time.monotonic()
            batch = voldor("batch", *clips, "--output", folder / "apart", "--scheduler", cluster.address)
            kill_in_mid_run(cluster.workers)
            report("`--scheduler`, one of two workers killed", started, batch.wait(), folder / "apart")


if __name__ == "__main__":
    main()
