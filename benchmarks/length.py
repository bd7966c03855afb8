"""Time and memory on a bag, and on one ten times as long: for reading it, and for `voldor run`."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import memory_mb
from test.recordings.bag_writer import write_bag
from test.support import drive, film, stamp
from voldor_ros.cli.main import main as voldor
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

_FRAMES, _SWING = 300, 50  # The camera drives to and fro.


def _child(task: str, bag: Path) -> None:
    if task == "read":
        start = time.process_time()
        count = sum(1 for capture in open_recording(bag, Options()).captures if capture.load())
        took = 1e3 * (time.process_time() - start) / count
    else:
        voldor(["run", str(bag), "--output", str(bag.with_name("out")), "--set", "flow.backend=raft"])
        took = json.loads(bag.with_name("out").joinpath("summary.json").read_text())["cpu_ms_per_frame"]
    print(f"{took:.2f} | {memory_mb():.0f}")


def main() -> None:
    """Run and print."""
    shots = film(drive(_SWING + 1), "rgbd")
    print("| Task | Storage | Frames | CPU ms per frame | Peak MB |\n|---|---|---|---|---|")
    for storage in ("ros1", "sqlite3", "mcap"):
        for count in (_FRAMES, 10 * _FRAMES):
            with tempfile.TemporaryDirectory() as folder:
                frames = ((stamp(k), shots[abs(k % (2 * _SWING) - _SWING)]) for k in range(count))
                bag = write_bag(Path(folder) / "a.bag", frames, storage)
                for task in ("read", "run") if storage == "mcap" else ("read",):
                    command = [sys.executable, "-m", "benchmarks.length", task, bag]
                    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
                    print(f"| {task} | {storage} | {count} | {output.splitlines()[-1]} |", flush=True)


if __name__ == "__main__":
    _child(sys.argv[1], Path(sys.argv[2])) if sys.argv[1:] else main()
