"""One optional stage. Live, it runs in a process of its own: its libraries keep Python's lock while they work."""

import importlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from voldor_ros.errors import DependencyError, one_line
from voldor_ros.runtime.threads import give_way, use_threads
from voldor_ros.runtime.worker import Worker


def require(library: str, setting: str, needed_name: str, pip_flags: str = "--upgrade") -> None:
    """Raise an error that gives the install command, unless the library imports and is new enough to have a name."""
    try:
        getattr(importlib.import_module(library), needed_name)
    except (ImportError, AttributeError) as error:
        fix = f"install it with '{sys.executable} -m pip install {library} {pip_flags}'"
        raise DependencyError(f"{setting} needs a recent {library} ({one_line(error)}): {fix}") from error


class Stage:
    """Calls one method of a target object, through its `worker`. After a failure it starts again from a fresh copy."""

    def __init__(self, target: object, method: str, background: bool) -> None:
        self.worker: Worker[Any] = Worker(method, background, give_way)
        self._target = target
        self._method = method
        self._process: subprocess.Popen[bytes] | None = None
        if background:
            self._start()

    def submit(self, make_arguments: Callable[[], tuple[Any, ...]]) -> None:
        """Start a call. Even its arguments are made beside the caller."""
        call = self._call if self._process else getattr(self._target, self._method)
        self.worker.submit(lambda: call(*make_arguments()))

    def close(self) -> None:
        """End the process and the thread."""
        if self._process:
            self._process.kill()
        self.worker.close()
        self._end()

    def _start(self) -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", f"from {__name__} import serve; serve()"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        self._exchange((self._target, self._method))

    def _end(self) -> None:
        if self._process and self._process.stdin and not self._process.stdin.closed:
            self._process.kill()
            self._process.communicate()

    def _exchange(self, request: object) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            self._end()
            raise RuntimeError(f"the process for {type(self._target).__name__} has ended") from error

    def _call(self, *arguments: Any) -> Any:
        if self._process and self._process.poll() is not None:
            self._end()
            self._start()
        return self._exchange(arguments)


def serve() -> None:
    """The other process: answers its parent until that closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the libraries print must not get into the answers.
    use_threads(1)
    target, method = pickle.load(sys.stdin.buffer)
    answer = None  # The first one only says that the process is ready.
    give_way()
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        try:
            arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        answer = getattr(target, method)(*arguments)
