"""The user's cache, reading a file within a limit, and writing one that others may read at any moment."""

import contextlib
import errno
import glob
import os
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_ABANDONED = 600.0  # Seconds since a partial file last grew. No process is still writing it.


def user_cache() -> Path:
    """The folder that programs share for what they can make again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def read_whole(path: Path, limit: int) -> bytes:
    """A file's bytes. Raises an `OSError` past `limit` too, and for a pipe or a device, which may never end."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "it is no regular file", str(path))
    if status.st_size > limit:
        raise OSError(errno.EFBIG, f"it has {status.st_size:,} bytes, over the limit of {limit:,}", str(path))
    return path.read_bytes()


@contextlib.contextmanager
def path_named(path: Path) -> Iterator[None]:
    """Name the path in an error while writing: the system's own for a full disk names none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextlib.contextmanager
def replacing(path: Path, is_durable: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place and the permissions of `path` once it is whole.

    So `path` is the old file or the new one, whenever the process ends and however full the disk is. If it
    `is_durable`, that holds for a power cut too.
    """
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    with path_named(path):
        try:
            with partial.open("wb") as file:
                _inherit_permissions(path, partial)
                yield file
                if is_durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_whole(path: Path, *content: bytes | memoryview) -> None:
    """Write a file by `replacing` it, and remove what earlier writes have left when they were killed."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}." + "[0-9a-f]" * 32):
        with contextlib.suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED:
                partial.unlink()
    with replacing(path) as file:
        file.writelines(content)


def _inherit_permissions(old: Path, new: Path) -> None:
    """Give the new file the old one's mode and owner, as far as the file system and this user's rights allow."""
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)
        status = old.stat()
        os.chown(new, -1, status.st_gid)
        os.chown(new, status.st_uid, -1)
