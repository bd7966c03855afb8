"""A worker's part: one run, in a process of its own, so that no crash takes the worker or another run with it."""

import fcntl
import os
import subprocess
import sys
import time
from dataclasses import replace
from typing import BinaryIO, NamedTuple

from voldor_ros.batch.plan import Task
from voldor_ros.batch.record import read_record
from voldor_ros.errors import ERROR_PREFIX, INTERRUPTED, InputError
from voldor_ros.results.folder import locked, set_aside
from voldor_ros.runtime.processes import child_environment

LOG_NAME = "run.log"
_PROGRAM = "voldor_ros.cli.batch_child"
_ATTEMPTS = 2  # For a run that a signal ends: that may have been meant for the worker, or for a memory hog beside it.


class CallerContext(NamedTuple):
    """The caller's directory and environment, which a worker on another machine does not have."""

    directory: str
    variables: dict[str, str]
    """Of the environment. A worker's own come first."""


def carry_out(task: Task, caller: CallerContext) -> str:
    """Do one run, and return its error or an empty text. If Dask calls this again for a task, it does nothing."""
    if read_record(task.folder) is None:
        raise InputError(f"a worker does not see {task.folder}: all must share the files, under the same paths")
    with (task.folder / LOG_NAME).open("a+b") as log:
        fcntl.flock(log, fcntl.LOCK_EX)  # The run inherits it, so that no other begins before it has ended.
        if task.is_done():
            return ""
        for _ in range(_ATTEMPTS):
            with locked(task.folder):
                set_aside(task.folder)  # Or earlier results would pass for those of a run that fails at once.
            started = time.monotonic()
            log_start = log.seek(0, os.SEEK_END)
            status = _run(task, caller, log)
            if not _is_from_signal(status):
                break
        log.seek(log_start)
        error = _error(status, log.read().decode(errors="replace")) if status else ""
        replace(task.record, seconds=round(time.monotonic() - started, 1), error=error).write(task.folder)
    return error


def _run(task: Task, caller: CallerContext, log: BinaryIO) -> int:
    """The exit status. The run ends when its standard input closes, as it does if this process is killed."""
    environment = caller.variables | child_environment()
    environment.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask sets it, and then each large array costs page faults.
    with subprocess.Popen(
        [sys.executable, "-m", _PROGRAM, "run", *task.arguments],
        stdin=subprocess.PIPE,
        stdout=log,
        stderr=log,
        cwd=caller.directory if os.path.isdir(caller.directory) else None,
        env=environment,
        start_new_session=True,
    ) as process:
        return process.wait()


def _is_from_signal(status: int) -> bool:
    return status < 0 or status == INTERRUPTED


def _error(status: int, output: str) -> str:
    if _is_from_signal(status):
        return f"a signal ended the run, with status {status}: the memory may have run out"
    last_line = output.strip().rpartition("\n")[2]
    if last_line.startswith(ERROR_PREFIX):
        return last_line.removeprefix(ERROR_PREFIX)
    return f"the run ended with status {status} ({last_line}): see {LOG_NAME}"
