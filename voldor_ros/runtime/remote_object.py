"""An object that lives in a worker process, and is brought back if that dies."""

import contextlib
import pickle
import tempfile
from collections.abc import Callable, Collection
from concurrent.futures import BrokenExecutor
from typing import IO, Any

from voldor_ros.errors import VoldorError, WorkerError, one_line
from voldor_ros.runtime.processes import WorkerProcess
from voldor_ros.runtime.threads import lower_priority, use_threads

_LEAST_JOURNAL = 200  # Calls between two checkpoints. To repeat them takes a few seconds.
_BYTES_PER_CALL = 100_000  # Of checkpoints, on average: a larger object is written less often, to spare an SD card.

Call = tuple[str, tuple[Any, ...]]
"""A method's name, and its arguments."""

_target: Any = None
"""In the worker process."""


class RemoteObject:
    """A proxy for the object. One thread at a time may call it.

    The answered calls of the `journalled` methods are kept, and now and then replaced by a checkpoint in a temporary
    file. A new process repeats them, and so has the state that the last one had. Without any, it starts afresh.
    """

    def __init__(self, name: str, make_target: Callable[[], object], journalled: Collection[str] = ()) -> None:
        self._name = name
        self._make_target = make_target
        self._journalled = journalled
        self._journal: list[Call] = []
        self._checkpoint: IO[bytes] | None = None
        self._checkpoint_due = _LEAST_JOURNAL
        """The journal's length at which the next one is tried."""
        self._process: WorkerProcess | None = None
        try:
            self._running()
        except BrokenExecutor as error:
            raise WorkerError(
                f"the process for the {name} has died at its start: the memory may have run out"
            ) from error

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method. After a `WorkerError`, the object is as before this call, or new without a journal."""
        try:
            if len(self._journal) >= self._checkpoint_due:
                self._write_checkpoint()
            answer = self._running().call(_invoke, method, arguments)
        except Exception as error:
            if isinstance(error, VoldorError) and self._process:  # The method's own refusal, which changes nothing.
                raise
            self._end_process()
            cause = f"{type(error).__name__}: {one_line(error)}"
            outcome = "with all that it knew" if self._journalled else "without what it had learnt"
            raise WorkerError(f"the process for the {self._name} was lost ({cause}): it restarts {outcome}") from error
        if method in self._journalled:
            self._journal.append((method, arguments))
        return answer

    def close(self) -> None:
        """End the process, and remove the checkpoint."""
        self._end_process()
        if self._checkpoint:
            self._checkpoint.close()

    def _running(self) -> WorkerProcess:
        if self._process is None:
            with contextlib.ExitStack() as on_failure:
                process = WorkerProcess()
                on_failure.callback(process.close)
                process.call(_restore, self._make_target, self._checkpoint and self._checkpoint.name, self._journal)
                on_failure.pop_all()
            self._process = process
        return self._process

    def _end_process(self) -> None:
        if self._process:
            self._process.close()
            self._process = None

    def _write_checkpoint(self) -> None:
        """Replace the journal by a checkpoint. On a full disk, the journal goes on growing instead."""
        process = self._running()
        self._checkpoint_due = 2 * len(self._journal)
        with contextlib.suppress(OSError), contextlib.ExitStack() as unwanted:
            file = unwanted.enter_context(tempfile.NamedTemporaryFile(prefix="voldor_ros-checkpoint-"))
            size = process.call(_store, file.name)
            unwanted.pop_all()
            if self._checkpoint:
                unwanted.enter_context(self._checkpoint)
            self._checkpoint = file
            self._journal = []
            self._checkpoint_due = max(_LEAST_JOURNAL, size // _BYTES_PER_CALL)


def _restore(make_target: Callable[[], object], checkpoint: str | None, journal: list[Call]) -> None:
    global _target
    use_threads(1)
    if checkpoint:
        with open(checkpoint, "rb") as file:
            _target = pickle.load(file)
    else:
        _target = make_target()
    for call in journal:
        _invoke(*call)
    lower_priority()


def _invoke(method: str, arguments: tuple[Any, ...]) -> Any:
    return getattr(_target, method)(*arguments)


def _store(checkpoint: str) -> int:
    """Returns the file's size."""
    with open(checkpoint, "wb") as file:
        pickle.dump(_target, file, pickle.HIGHEST_PROTOCOL)
        return file.tell()
