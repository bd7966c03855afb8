"""One optional stage. Live, it runs in a process of its own: its libraries keep Python's lock while they work."""

import contextlib
import importlib
import logging
import sys
from collections.abc import Callable, Collection
from typing import Any

from voldor_ros.errors import DependencyError, WorkerError, one_line
from voldor_ros.runtime.remote_object import RemoteObject
from voldor_ros.runtime.threads import lower_priority
from voldor_ros.runtime.worker import Worker

logger = logging.getLogger(__name__)


def require(library: str, setting: str, needed_name: str, pip_flags: str = "--upgrade") -> None:
    """Raise an error that gives the install command, unless the library imports and is new enough to have a name."""
    try:
        getattr(importlib.import_module(library), needed_name)
    except (ImportError, AttributeError) as error:
        fix = f"install it with '{sys.executable} -m pip install {library} {pip_flags}'"
        raise DependencyError(f"{setting} needs a recent {library} ({one_line(error)}): {fix}") from error


class Stage:
    """Calls the methods of a target object, which is made where it runs. See `RemoteObject` for `journalled`."""

    def __init__(
        self, name: str, make_target: Callable[[], object], background: bool, journalled: Collection[str] = ()
    ) -> None:
        self._remote = RemoteObject(name, make_target, journalled) if background else None
        self._target = None if background else make_target()
        self.worker: Worker[Any] = Worker(name, background, lower_priority)

    def submit(self, method: str, make_arguments: Callable[[], tuple[Any, ...]]) -> None:
        """Start a call. The `worker` hands out its result, or raises a `WorkerError` that has been logged.

        Even its arguments are made beside the caller.
        """
        self.worker.submit(lambda: self._call(method, make_arguments()))

    def call(self, method: str, *arguments: Any) -> Any:
        """Make a call after the one that is under way, and wait for it. If the process is lost, a new one gets it."""
        with contextlib.suppress(WorkerError):
            return self.worker.call(self._call, method, arguments)
        return self.worker.call(self._call, method, arguments)

    def close(self) -> None:
        """End the thread and the process."""
        self.worker.close()
        if self._remote:
            self._remote.close()

    def _call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        if self._remote is None:
            return getattr(self._target, method)(*arguments)
        try:
            return self._remote.call(method, *arguments)
        except WorkerError as error:
            logger.error("%s", error)
            raise
