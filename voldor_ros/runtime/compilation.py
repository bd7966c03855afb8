"""What happens beside a first start's compilation: its progress is logged, and another process does a part of it."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator

from numba.core import event

from voldor_ros.runtime.processes import WorkerProcess
from voldor_ros.runtime.threads import core_count

_PERIOD = 5.0  # Seconds between two lines of progress.
_COLD = 3  # Kernels that the cache must lack for another process to be worth its start.
_PACKAGE = __name__.partition(".")[0]

logger = logging.getLogger(__name__)


class _Helper(threading.Thread):
    """Does some work in another process, for the sake of the kernels that this leaves in the cache."""

    def __init__(self, work: Callable[[], None]) -> None:
        super().__init__(name="compilation", daemon=True)
        self._work = work
        self._process: WorkerProcess | None = None
        self._has_started = threading.Event()

    def run(self) -> None:
        with contextlib.suppress(Exception):  # Whatever it leaves undone, this process compiles itself.
            try:
                self._process = WorkerProcess()
            finally:
                self._has_started.set()
            self._process.call(_quietly, self._work)

    def stop(self) -> None:
        """At once."""
        if self.ident is not None:
            self._has_started.wait()
            if self._process:
                self._process.close()
            self.join()


def _quietly(work: Callable[[], None]) -> None:
    logging.disable()  # The parent has the same to say.
    work()


class _Progress(event.Listener):
    """Hears of each kernel that the cache lacks."""

    def __init__(self, helper: _Helper) -> None:
        self._helper = helper
        self._count = 0
        self._began = self._told = time.monotonic()

    def on_start(self, compilation: event.Event) -> None:
        package, _, module = compilation.data["dispatcher"].py_func.__module__.partition(".")
        if package != _PACKAGE:
            return
        self._count += 1
        if self._count == _COLD and core_count() > 1:
            self._helper.start()
        now = time.monotonic()
        if now - self._told >= _PERIOD:
            self._told = now
            logger.info("compiling kernel %d, of %s, after %.0f s", self._count, module, now - self._began)

    def on_end(self, compilation: event.Event) -> None:
        """numba asks for it."""


@contextlib.contextmanager
def shared_compilation(later_work: Callable[[], None]) -> Iterator[None]:
    """If kernels are compiled within, log the progress, and let another process do the `later_work` meanwhile.

    That must be picklable. This process must still do it too, and then finds its kernels in the cache.
    """
    helper = _Helper(later_work)
    try:
        with event.install_listener("numba:compile", _Progress(helper)):
            yield
    finally:
        helper.stop()
