"""Time and memory on a bag, and on one ten times as long: for reading it, and for `voldor run`."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import memory_mb
from benchmarks.table import print_head, print_row
from test.recordings.bag_writer import write_bag
from test.support import drive, film, stamp
from voldor_ros.cli.main import main as voldor
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

_FRAMES = 300  # Of the short bag: enough for the memory to settle.
_SWING = 50  # Frames after which the camera turns back, so that a few rendered ones make any length.


def _child(task: str, bag: Path) -> None:
    if task == "read":
        start = time.process_time()
        count = sum(1 for capture in open_recording(bag, Options()).captures if capture.load())
        took = 1e3 * (time.process_time() - start) / count
    else:
        voldor(["run", str(bag), "--output", str(bag.with_name("out")), "--set", "flow.backend=raft"])
        took = json.loads(bag.with_name("out").joinpath("summary.json").read_text())["cpu_ms_per_frame"]
    print(f"{took:.2f} {memory_mb():.0f}")


def main() -> None:
    """Run and print."""
    sensor_frames = film(drive(_SWING + 1), "rgbd")
    print_head(["Task", "Storage", "Frames", "CPU ms per frame", "Peak MB"])
    for storage in ("ros1", "sqlite3", "mcap"):
        for count in (_FRAMES, 10 * _FRAMES):
            with tempfile.TemporaryDirectory() as folder:
                frames = ((stamp(k), sensor_frames[abs(k % (2 * _SWING) - _SWING)]) for k in range(count))
                bag = write_bag(Path(folder) / "a.bag", frames, storage)
                tasks = ("read", "run") if storage == "mcap" else ("read",)
                for task in tasks:
                    command = [sys.executable, "-m", "benchmarks.length", task, bag]
                    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
                    cpu_ms, peak_mb = output.splitlines()[-1].split()
                    print_row([task, storage, count, cpu_ms, peak_mb])


if __name__ == "__main__":
    if sys.argv[1:]:
        _child(task=sys.argv[1], bag=Path(sys.argv[2]))
    else:
        main()
