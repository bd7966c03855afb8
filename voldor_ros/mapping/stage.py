"""One optional stage. Live, it runs in a process of its own: its libraries keep Python's lock while they work."""

import importlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from voldor_ros.errors import DependencyError, VoldorError, one_line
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
    """Calls the methods of a target object, which is made where it runs. After a failure it starts with a new one."""

    def __init__(self, name: str, make_target: Callable[[], object], background: bool) -> None:
        self.worker: Worker[Any] = Worker(name, background, give_way)
        self._name = name
        self._make_target = make_target
        self._process: subprocess.Popen[bytes] | None = None
        self._target = None if background else make_target()
        if background:
            self._start()

    def submit(self, method: str, make_arguments: Callable[[], tuple[Any, ...]]) -> None:
        """Start a call, whose result the `worker` hands out. Even its arguments are made beside the caller."""
        self.worker.submit(lambda: self._call(method, make_arguments()))

    def call(self, method: str, *arguments: Any) -> Any:
        """Make a call after the one that is under way, and wait for it."""
        return self.worker.call(self._call, method, arguments)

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
        try:
            self._exchange(self._make_target)
        except VoldorError:
            self._end()
            raise

    def _end(self) -> None:
        if self._process and self._process.stdin and not self._process.stdin.closed:
            self._process.kill()
            self._process.communicate()

    def _exchange(self, request: object) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            answer = pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            self._end()
            raise RuntimeError(f"the process for the {self._name} has ended") from error
        if isinstance(answer, VoldorError):
            raise answer
        return answer

    def _call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        if self._process is None:
            return getattr(self._target, method)(*arguments)
        if self._process.poll() is not None:
            self._end()
            self._start()
        return self._exchange((method, arguments))


def serve() -> None:
    """The other process: answers its parent until that closes the pipe."""
    for number in (signal.SIGINT, signal.SIGTERM):  # They reach the whole group, and the parent may yet save the map.
        signal.signal(number, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the libraries print must not get into the answers.
    use_threads(1)
    target = None
    while True:
        try:
            request = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        answer = None  # The first one only says that the target is made.
        try:
            if target is None:
                target = request()
                give_way()
            else:
                method, arguments = request
                answer = getattr(target, method)(*arguments)
        except VoldorError as error:
            answer = error
        pickle.dump(answer, answers)
        answers.flush()
