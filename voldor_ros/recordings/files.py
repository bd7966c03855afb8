"""Recordings that keep each measurement in a file: what the data sets' layouts share."""

import logging
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from voldor_ros.calibration.camera_info import fitted
from voldor_ros.calibration.formats import read_calibration
from voldor_ros.calibration.text_files import read_table
from voldor_ros.errors import CalibrationError, FrameError, InputError
from voldor_ros.geometry.camera import Rig
from voldor_ros.messages.images import SUFFIXES, read_image
from voldor_ros.messages.synchroniser import Pair, Stamped
from voldor_ros.pipeline.front_end import Extras
from voldor_ros.recordings.interface import Capture, Options, Shot

_NOT_FRAMES = ("report", "mask")
_FIRST_TRIES = 20  # Files in which the image size is sought.

logger = logging.getLogger(__name__)


def natural_key(path: Path) -> list[str | int]:
    """Sorts frame2 before frame10, and 1.25 before 1.5 where the name is a stamp."""
    name = re.sub(r"^(\d+\.)(\d+)(?=\.\w+$)", lambda found: found[1] + found[2].ljust(12, "0"), path.name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]


def list_files(folder: Path, suffixes: tuple[str, ...] = SUFFIXES) -> list[Path]:
    """The folder's files of these kinds in natural order, without hidden ones; none if it is no folder."""
    found = folder.iterdir() if folder.is_dir() else ()
    kept = (path for path in found if path.suffix.lower() in suffixes and not path.name.startswith("."))
    return sorted((path for path in kept if path.stem.lower() not in _NOT_FRAMES), key=natural_key)


def image_size(files: list[Path], place: Path) -> tuple[int, int]:
    """The size of the first image that can be read."""
    problem = "there are none"
    for file in files[:_FIRST_TRIES]:
        try:
            height, width = read_image(file).shape[:2]
            return width, height
        except FrameError as error:
            problem = str(error)
    raise InputError(f"{place} has no readable images: {problem}")


def find_rig(options: Options, size: tuple[int, int], *candidates: Path) -> Rig:
    """From the file that the user named, or else the first candidate that exists."""
    path = options.calibration or next((each for each in candidates if each.is_file()), None)
    if path is None:
        raise CalibrationError(f"there is no calibration: put one at {candidates[0]}, or name it with --calibration")
    return read_calibration(path, size, options.config.image.rectified == "yes")


def read_times(path: Path) -> list[int]:
    """A file with one time in seconds on each line."""
    rows = read_table(path)
    for row in rows:
        row.numbers(1)
    return [row.stamp() for row in rows]


def numbered(files: list[Path], stamps: list[int], source: Path) -> list[Stamped]:
    """Files with the stamps of a list. If some are missing, the numbers in their names say which."""
    if len(files) == len(stamps):
        return list(map(Stamped, stamps, files))
    if all(file.stem.isdecimal() and int(file.stem) < len(stamps) for file in files):
        if files:
            logger.warning("%s has %d stamps for %d files: going by their numbers", source, len(stamps), len(files))
        return [Stamped(stamps[int(file.stem)], file) for file in files]
    raise InputError(f"{source} has {len(stamps)} stamps, but there are {len(files)} files")


def listed(path: Path, folder: Path, unit: int) -> list[Stamped]:
    """A table of stamps and file names. A file may have another image suffix than the table says."""
    entries = []
    for row in read_table(path):
        file = folder / " ".join(row.fields[1:]).replace("\\", "/")
        if file.suffix.lower() not in SUFFIXES or row.fields[1].isdecimal():
            raise row.error("expected a stamp, with a point for decimals, and the name of an image file")
        others = (each for each in (file, *map(file.with_suffix, SUFFIXES)) if each.is_file())
        entries.append(Stamped(row.stamp(unit), next(others, file)))
    if 2 * len({entry.stamp for entry in entries}) <= len(entries):
        raise InputError(f"{path} repeats most of its stamps: were they rounded by a spreadsheet?")
    return sorted(entries, key=lambda entry: entry.stamp)


def read_right(path: Path) -> Extras:
    """A right image."""
    return Extras(right=read_image(path))


def read_depth(path: Path, units_per_metre: float = 1000.0) -> Extras:
    """A 16-bit depth image, or one of float metres."""
    depth = read_image(path)
    return Extras(depth=depth / np.float32(units_per_metre) if depth.dtype == np.uint16 else depth)


def captures(rig: Rig, mode: str, pairs: Iterable[Pair], read_partner: Callable[[Path], Extras]) -> list[Capture]:
    """A capture for each pair of files. A frame whose second file is unreadable goes on without it."""
    rigs = {rig.camera.size: rig if mode == "stereo" else Rig(rig.camera, camera_from_lidar=rig.camera_from_lidar)}

    def load(file: Path, partner: Stamped | None) -> Shot:
        image, extras = read_image(file), Extras()
        size = image.shape[1], image.shape[0]
        if size not in rigs:
            try:
                rigs[size] = fitted(rigs[rig.camera.size], size)
            except CalibrationError as error:
                raise FrameError(f"{file}: {error}") from error
        if partner is not None and mode != "mono":
            try:
                extras = read_partner(partner.item)
            except FrameError as error:
                logger.warning("%s", error)
        return Shot(rigs[size], image, extras)

    return [Capture(image.stamp, partial(load, image.item, partner)) for image, partner in pairs]
