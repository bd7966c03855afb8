"""What a save does with the file that is there. It drops a map only for one that holds the same places."""

import contextlib
import itertools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from voldor_ros.errors import InputError
from voldor_ros.mapping.storage.map_file import StoredMap, fingerprint, write_map
from voldor_ros.runtime.storing import replacing

_ANY_WRITE_PERMISSION = 0o222


def is_write_protected(path: Path) -> bool:
    """A rename would replace such a file all the same, and root may write to any."""
    return path.exists() and not (path.stat().st_mode & _ANY_WRITE_PERMISSION and os.access(path, os.W_OK))


class MapFiles:
    """Knows the maps that one run has loaded and saved, whose places each of its later saves has too."""

    def __init__(self, loaded: Path | None) -> None:
        self._known = {fingerprint(loaded)} if loaded else set()

    def is_foreign(self, path: Path) -> bool:
        """Whether the file holds any other map, such as one that a second robot has saved there meanwhile."""
        found = fingerprint(path)
        return found is not None and found not in self._known

    def write(self, path: Path, stored: StoredMap) -> tuple[Path | None, Path | None]:
        """Returns the map's name if it had to take another, and that of the foreign map if one has been kept."""
        other_name = None
        if is_write_protected(path):
            free = (each for each in _numbered(path, "new") if not (self.is_foreign(each) or is_write_protected(each)))
            path = other_name = next(free)
        earlier = _keep_a_copy(path) if self.is_foreign(path) else None
        try:
            write_map(path, stored)
        except InputError:
            if earlier:
                earlier.unlink()
            raise
        self._known.add(fingerprint(path))
        return other_name, earlier


def _numbered(path: Path, word: str) -> Iterator[Path]:
    """home.WORD-1.map, home.WORD-2.map and so on, for home.map."""
    return (path.with_name(f"{path.stem}.{word}-{number}{path.suffix}") for number in itertools.count(1))


def _keep_a_copy(path: Path) -> Path:
    """A second link to the file takes no room. A file system without links, such as FAT, gets a real copy."""
    copy = next(each for each in _numbered(path, "earlier") if not os.path.lexists(each))
    try:
        with contextlib.suppress(OSError):
            os.link(path.resolve(), copy)
            return copy
        with path.open("rb") as old, replacing(copy) as new:
            shutil.copyfileobj(old, new)
        with contextlib.suppress(OSError):
            shutil.copymode(path, copy)
    except OSError as error:
        raise InputError(f"the map is not saved, and {path} is as it was: {copy}: {error.strerror}") from error
    return copy
