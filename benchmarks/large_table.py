"""The time and the memory that a table of poses near the size limit takes, under a cap on memory."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.table import print_head, print_row
from voldor_ros.recordings.ground_truth import read_tum

_BYTES = 240_000_000
_CAP = 4 * 10**9  # Bytes of address space.
_RATE = 200  # Hz.


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def main() -> None:
    """Run and print."""
    resource.setrlimit(resource.RLIMIT_AS, (_CAP, _CAP))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "groundtruth.txt"
        with open(path, "w") as file:
            written = rows = 0
            while written < _BYTES:
                written += file.write(
                    f"{1.7e9 + rows / _RATE:.6f} {rows / 1e3:.6f} 0.250000 1.500000 0.0 0.6 0.0 0.8\n"
                )
                rows += 1
        before = _peak_megabytes()
        start = time.perf_counter()
        covered, _ = read_tum(path).at(1.7e9 + np.arange(1000.0))
        seconds = time.perf_counter() - start
    print_head(["File MB", "Rows", "Stamps found", "Seconds", "Memory gained, MB"])
    print_row(
        [round(written / 1e6), f"{rows:,}", int(covered.sum()), round(seconds), round(_peak_megabytes() - before)]
    )


if __name__ == "__main__":
    main()
