"""What a run's result depends on, as digests: once one has changed, the run is done again."""

import contextlib
import hashlib
import logging
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.calibration.imu_files import configured_imu
from voldor_ros.config import Config
from voldor_ros.errors import VoldorError
from voldor_ros.flow.weight_file import WEIGHTS_VARIABLE
from voldor_ros.recordings.recognise import companions
from voldor_ros.runtime.muting import muted

_TEXT_SUFFIXES = (".yaml", ".yml", ".txt", ".csv")  # Of the files that readers find by themselves.
_MAX_HASHED = 4_000_000_000  # Bytes. No larger file is of use to a run, and one may be sparse or endless.
_CHUNK = 2**20  # Bytes.


class Fingerprint(NamedTuple):
    """What identifies one input's content."""

    size: int
    """In bytes. A recording that was still being copied has another one later."""
    descriptions: str
    """A digest of the text files in and beside it. A mended digit leaves their size as it was."""
    changed_at: float
    """When the newest of those was written."""


def of_input(path: Path, output: Path) -> Fingerprint:
    """An input's fingerprint. What cannot be read is for its run to report."""
    found = [path, *sorted(Path(folder, name) for folder, _, names in os.walk(path) for name in names)]
    files = [file for file in found if os.path.isfile(file) and output not in file.parents]
    texts = [file for file in (*files, *companions(path)) if file.suffix.lower() in _TEXT_SUFFIXES]
    digest = hashlib.sha256()
    size, changed_at = 0, 0.0
    for file in files:
        with contextlib.suppress(OSError):
            size += file.stat().st_size
    for file in texts:
        with contextlib.suppress(OSError):
            digest.update(os.fsencode(f"{file.name}\0{_digest(file)}"))
            changed_at = max(changed_at, file.stat().st_mtime)
    return Fingerprint(size, digest.hexdigest(), changed_at)


def of_named_files(config: Config) -> list[str]:
    """The digests of the files that the settings name."""
    weights = config.flow.weights or os.environ.get(WEIGHTS_VARIABLE, "")
    names = [config.calibration, config.image.mask, weights, config.map.load, *config.imu.calibration.split(",")]
    digests = []
    for name in names:
        with contextlib.suppress(OSError):
            digests.append(_digest(Path(name.strip()).expanduser()))
    return digests


def of_named_calibration(config: Config) -> str:
    """The calibration's values as they are read, since one file may lead to the right camera's or the IMU's."""
    values: list[object] = []
    with muted(logging.getLogger("voldor_ros")), contextlib.suppress(VoldorError):
        if config.calibration:
            values.append(read_calibration(Path(config.calibration).expanduser(), settings=config.camera))
        if config.calibration or config.imu.calibration:
            values.append(configured_imu(config))
    with np.printoptions(floatmode="unique"):
        return repr(values)


def _digest(file: Path) -> str:
    if not file.is_file() or file.stat().st_size > _MAX_HASHED:
        raise OSError(f"{file} is no file that a run could read")
    digest = hashlib.sha256()
    with file.open("rb") as stream:
        while chunk := stream.read(_CHUNK):
            digest.update(chunk)
    return digest.hexdigest()
