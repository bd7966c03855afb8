"""Python processes that work for this one."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

from voldor_ros.runtime.stop_signals import STOP_SIGNALS

Result = TypeVar("Result")

_CALL_TIMEOUT = 300.0  # Seconds after which a call counts as hung. Saving the largest map to an SD card takes less.
_starting = threading.Lock()


def child_environment() -> dict[str, str]:
    """The environment with which another interpreter finds the same packages as this one."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}


class WorkerProcess:
    """A pool of one process. It ends with this one, and not before: a signal to both must leave time for a save."""

    def __init__(self) -> None:
        with _stop_signals_blocked():  # The pool starts Python's resource tracker, which SIGHUP would end.
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)
        with _stop_signals_blocked(), _as_a_plain_parent():
            started = self._pool.submit(os.getpid)
        self._pid = started.result()

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Raises what the function raises, `BrokenProcessPool` if it has died, or `TimeoutError` if it hangs."""
        return self._pool.submit(function, *arguments).result(_CALL_TIMEOUT)

    def close(self) -> None:
        """End the process, whatever it is doing."""
        for child in multiprocessing.active_children():
            if child.pid == self._pid:
                child.kill()
        self._pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _stop_signals_blocked() -> Iterator[None]:
    """Block the signals in this thread, and so for good in each process that it starts meanwhile."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def _as_a_plain_parent() -> Iterator[None]:
    """multiprocessing would run the user's script again in the child, and denies children to another pool's worker."""
    with _starting:
        process = multiprocessing.current_process()
        before = sys.modules["__main__"], process.daemon
        sys.modules["__main__"], process.daemon = types.ModuleType("__main__"), False
        try:
            yield
        finally:
            sys.modules["__main__"], process.daemon = before


def _prepare() -> None:
    os.dup2(2, 1)  # What the libraries print is no part of the program's output.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
