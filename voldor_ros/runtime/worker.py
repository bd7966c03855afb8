"""Runs one job at a time: beside the caller when live, and at once when the result must be repeatable."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")
Other = TypeVar("Other")


class Worker(Generic[Result]):
    """Runs one job at a time. A job's exception is raised where its result is collected."""

    def __init__(self, name: str, background: bool, prepare_thread: Callable[[], None]) -> None:
        self._pool = ThreadPoolExecutor(1, name, prepare_thread) if background else None
        self._job: Future[Result | None] | None = None

    @property
    def busy(self) -> bool:
        """Whether a job's result has yet to be collected."""
        return self._job is not None

    def submit(self, function: Callable[..., Result | None], *arguments: Any) -> None:
        """Start a job. The last one must have been collected."""
        if self._pool:
            self._job = self._pool.submit(function, *arguments)
        else:
            result = function(*arguments)
            self._job = Future()
            self._job.set_result(result)

    def collect(self, wait: bool = False) -> Result | None:
        """The job's result, or None if there is none yet."""
        if self._job is None or not (wait or self._job.done()):
            return None
        job = self._job
        self._job = None
        return job.result()

    def call(self, function: Callable[..., Other], *arguments: Any) -> Other:
        """Run a function after any job that is under way, and wait for it."""
        return self._pool.submit(function, *arguments).result() if self._pool else function(*arguments)

    def discard(self) -> None:
        """Never hand out the result of the job that is under way."""
        self._job = None

    def close(self) -> None:
        """Wait for the thread to end."""
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
