"""Ctrl-C and its like, as a request that a run heeds between two frames."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from voldor_ros.runtime.stop_signals import hear_stop_signals


@contextlib.contextmanager
def stop_request(interrupts: bool = False) -> Iterator[threading.Event]:
    """The first signal lets the work in hand finish, unless it `interrupts`. A second one raises KeyboardInterrupt.

    But a terminal that closes may send SIGHUP twice, which must not cut short the writing of the results.
    """
    requested = threading.Event()

    def request(number: int) -> None:
        must_raise = number != signal.SIGHUP if requested.is_set() else interrupts
        requested.set()
        if must_raise:
            raise KeyboardInterrupt

    before = hear_stop_signals(request)
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
