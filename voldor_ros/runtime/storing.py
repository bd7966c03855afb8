"""The user's cache, and writing a file that others may read at any moment."""

import os
import uuid
from pathlib import Path


def user_cache() -> Path:
    """The folder that programs share for what they can make again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def write_whole(path: Path, content: bytes) -> None:
    """The file is the old one or the new one, whenever the process ends and however full the disk is."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
