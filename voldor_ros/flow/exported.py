"""The file that `voldor export` writes: a zip archive of RAFT's parts, each an ONNX model for any image size."""

import io
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

from voldor_ros.errors import InputError, one_line
from voldor_ros.runtime.storing import write_whole

FORMAT = 1
_MANIFEST = "voldor_ros-raft.json"
_MANIFEST_OFFSET = 30  # Bytes into the archive, where its first member's name stands. A cut file still has that.
_MAX_PART = 100_000_000  # Bytes. The large model's largest part has 13 million.


class Parts(NamedTuple):
    """Serialised ONNX models. `export.py` says what each takes and gives."""

    features: bytes
    start: bytes
    update: bytes
    upsample: bytes


class Exported(NamedTuple):
    """All that the file holds."""

    parts: Parts
    radius: int
    """Of the square in which the update looks up the correlation."""


def is_exported(path: Path) -> bool:
    """Whether the file begins as one, whatever its name."""
    with path.open("rb") as file:
        return file.read(_MANIFEST_OFFSET + len(_MANIFEST))[_MANIFEST_OFFSET:] == _MANIFEST.encode()


def write_exported(path: Path, exported: Exported) -> None:
    """No reader sees half of it."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps({"format": FORMAT, "radius": exported.radius}))
        for name, part in exported.parts._asdict().items():
            archive.writestr(zipfile.ZipInfo(f"{name}.onnx"), part)
    write_whole(path, content.getvalue())


def read_exported(path: Path) -> Exported:
    """The archive's checksums show any damage."""
    try:
        with zipfile.ZipFile(path) as archive:
            if any(member.file_size > _MAX_PART for member in archive.infolist()):
                raise ValueError("a part is too large")
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise InputError(f"{path} is from a newer voldor: update this one, or run its `voldor export`")
            parts = Parts(*(archive.read(f"{name}.onnx") for name in Parts._fields))
            return Exported(parts, radius=int(manifest["radius"]))
    except InputError:
        raise
    except Exception as error:  # zipfile raises a different kind for each place at which a file can be damaged.
        raise InputError(f"{path} is damaged ({one_line(error)}): copy it again, or run `voldor export`") from error
