"""The executable `voldor`."""

import os
import signal
import sys
from collections.abc import Sequence

from voldor_ros.errors import ERROR_PREFIX, INTERRUPTED, libraries_named


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    interrupted = 0 if words[:1] == ["play"] else INTERRUPTED  # Ctrl-C is the usual way to end a player.
    # An exception in the midst of an import could be swallowed, or end as another one. Nothing needs saving yet.
    before = signal.signal(signal.SIGINT, lambda *_: os._exit(interrupted))
    try:
        with libraries_named():
            from voldor_ros.cli.commands import run_command
    except ModuleNotFoundError as error:
        print(f"{ERROR_PREFIX}{error}", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGINT, before)
    try:
        return run_command(words)
    except KeyboardInterrupt:
        return interrupted
