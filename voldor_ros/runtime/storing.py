"""The user's cache, and writing a file that others may read at any moment."""

import contextlib
import glob
import os
import time
import uuid
from pathlib import Path

_ABANDONED = 600.0  # Seconds since a partial file last grew. No process is still writing it.


def user_cache() -> Path:
    """The folder that programs share for what they can make again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def write_whole(path: Path, *content: bytes | memoryview) -> None:
    """The file is the old one or the new one, whenever the process or the power ends and however full the disk is."""
    _remove_leftovers(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with partial.open("wb") as file:
            file.writelines(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _remove_leftovers(path: Path) -> None:
    """Of writes that were killed."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}." + "[0-9a-f]" * 32):
        with contextlib.suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED:
                partial.unlink()
