"""Hands the runs to Dask: to workers on this machine, or to a scheduler that is running."""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from voldor_ros.batch.plan import Task
from voldor_ros.batch.worker import CallerContext, carry_out
from voldor_ros.errors import DependencyError, InputError, one_line

_LOOPBACK = "127.0.0.1"
_CONNECTING = 10  # Seconds in which a scheduler must answer.
_POLL = 0.1  # Seconds between two looks for a result.
_WORKER_CHECK_PERIOD = 5  # Seconds without a result, after which the scheduler is asked whether it has workers.

logger = logging.getLogger(__name__)


def import_dask() -> Any:
    """The module `distributed`, or an error that says how to get it."""
    try:
        import distributed
    except ImportError as error:
        raise DependencyError(
            f"batch needs Dask, which does not import under {sys.executable} ({one_line(error)}): run "
            f"'{sys.executable} -m pip install distributed'"
        ) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # It tells of every connection, among our progress.
    return distributed


@contextlib.contextmanager
def own_workers(count: int) -> Iterator[Any]:
    """A client of workers on this machine, which each take one run at a time."""
    distributed = import_dask()
    with (
        distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",  # Without these two, Dask's other pages would listen everywhere.
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def connect(address: str) -> Any:
    """A client of a scheduler that is running."""
    try:
        return import_dask().Client(address, timeout=_CONNECTING)
    except (OSError, ValueError) as error:
        raise InputError(f"no scheduler answers at {address} ({one_line(error)})") from error


def outcomes(client: Any, tasks: Sequence[Task], caller: CallerContext) -> Iterator[tuple[Task, str]]:
    """Each task with its error, as they end. The largest start first, so that none is left to run alone at the end.

    Dask gives the task of a worker that has died to another.
    """
    waiting = {
        client.submit(carry_out, task, caller, pure=False, priority=task.fingerprint.size): task
        for task in sorted(tasks, key=lambda task: -task.fingerprint.size)
    }
    while waiting:
        for future in _next_done(client, list(waiting)):
            task = waiting.pop(future)
            yield task, _error_of(future, task)
            future.release()


def _next_done(client: Any, futures: list[Any]) -> list[Any]:
    """Waits until there is any."""
    next_question = time.monotonic() + _WORKER_CHECK_PERIOD
    while not (done := [future for future in futures if future.done()]):
        time.sleep(_POLL)
        if time.monotonic() > next_question and client.status == "running":
            next_question += _WORKER_CHECK_PERIOD
            if not client.nthreads():
                logger.warning("the scheduler has no workers: waiting for one")
                next_question = math.inf
    return done


def _error_of(future: Any, task: Task) -> str:
    if future.cancelled():
        raise InputError("the scheduler is gone, or has cancelled the batch: call again for the missing runs")
    try:
        return str(future.result())
    except Exception as failure:  # The worker's own, so it has recorded nothing.
        error = one_line(failure)
        replace(task.record, error=error).write(task.folder)
        return error
