"""numba's cache of compiled kernels, made safe against a power cut, a full disk and two processes at once.

numba's own files have no checksum, so it crashes on a damaged one or runs it. They also share an index, which after a
failed or concurrent write may lead to another signature's code. Here each signature has one file that checks itself.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

from voldor_ros.runtime.storing import read_whole, replacing

_MAX_FILE = 100_000_000  # Bytes. The largest kernel has under a million.
_DIGEST_SIZE = hashlib.sha256().digest_size

logger = logging.getLogger(__name__)


class _CheckedFiles:
    """Replaces numba's index and data files. `version` is all that outdates them."""

    def __init__(self, stem: Path, version: object) -> None:
        self._stem = stem
        self._version = version

    def load(self, key: tuple[Any, ...]) -> Any:
        """None unless the file is whole, and is of this key and version."""
        try:
            content = read_whole(self._path(key), _MAX_FILE)
        except OSError:
            return None
        digest, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        return pickle.loads(payload) if digest == self._digest(key, payload) else None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        payload = dumps(data)
        with replacing(self._path(key), is_durable=False) as file:
            file.writelines([self._digest(key, payload), payload])

    def _path(self, key: tuple[Any, ...]) -> Path:
        """By the signature and the processor, so that an edited kernel replaces its old file."""
        return Path(f"{self._stem}.{hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]}.nbc")

    def _digest(self, key: tuple[Any, ...], payload: bytes) -> bytes:
        return hashlib.sha256(repr((key, self._version)).encode() + payload).digest()


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        version = numba.__version__, self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(Path(self.cache_path, self._impl.filename_base), version)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_once(f"{self.cache_path}: {error.strerror}")


def cache_for(function: Callable[..., Any]) -> Any:
    """A kernel's cache: beside the source, else in the user's cache, else in the temporary folder, else none."""
    with contextlib.suppress(RuntimeError):  # numba can write to none of its own places.
        return _KernelCache(function)
    try:
        numba.config.CACHE_DIR = _temporary_folder()
        return _KernelCache(function)
    except (OSError, RuntimeError):
        _warn_once("no folder can be written")
        return NullCache()


def _temporary_folder() -> str:
    folder = os.path.join(tempfile.gettempdir(), f"voldor_ros-kernels-{os.getuid()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.stat(folder).st_uid != os.getuid():  # The cache holds code: never load another user's.
        return tempfile.mkdtemp(prefix="voldor_ros-kernels-")
    return folder


_told: set[str] = set()


def _warn_once(cause: str) -> None:
    if not _told:
        _told.add(cause)
        logger.warning("the compiled kernels cannot be kept, so the next start compiles them again (%s)", cause)
