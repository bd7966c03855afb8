"""The signals that ask a program to end: Ctrl-C, a service manager's, and that of a terminal that has closed."""

import signal
from collections.abc import Callable
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def hear_stop_signals(handler: Callable[[int], None]) -> dict[signal.Signals, Any]:
    """Have each call the handler with its number, and return the former handlers. Under nohup, SIGHUP stays ignored."""
    is_under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    heard = [number for number in STOP_SIGNALS if number != signal.SIGHUP or not is_under_nohup]
    return {number: signal.signal(number, lambda number, _: handler(number)) for number in heard}
