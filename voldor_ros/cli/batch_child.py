"""`voldor` for a batch's worker: it ends as soon as its standard input closes, and so never outlives the worker."""

import os
import signal
import sys
import threading

from voldor_ros.cli.main import main


def _end_with_input() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.killpg(os.getpid(), signal.SIGKILL)  # The worker has given it a process group of its own.


if __name__ == "__main__":
    threading.Thread(target=_end_with_input, daemon=True).start()
    raise SystemExit(main())
