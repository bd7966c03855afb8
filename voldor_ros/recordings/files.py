"""Recordings that keep each measurement in a file: what the data sets' layouts share."""

import logging
import os
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from voldor_ros.calibration.checks import Size, fitted
from voldor_ros.calibration.from_settings import WITHOUT_CALIBRATION, has_own_rig, own_rig, rig_in_file
from voldor_ros.calibration.text.tables import MAX_FRAMES, Row, read_table
from voldor_ros.config import Mode, Rectified
from voldor_ros.errors import CalibrationError, FrameError, InputError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.sampling import size_of
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.messages.decoding.stereo_image import is_stereo_image, split_views
from voldor_ros.messages.synchroniser import Pair, Stamped
from voldor_ros.pipeline.frame import Extras
from voldor_ros.pipeline.preprocessing import image_files
from voldor_ros.recordings.interface import MissingSensor, Options
from voldor_ros.recordings.stamps import stamp_unit

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".tif", ".tiff", ".webp")
_NOT_FRAMES = ("report", "mask")
_FIRST_TRIES = 20  # Files in which the image size is sought. A recording's first few may be empty.
_STAMP_NAME = re.compile(r"0*[1-9]\d{6,}|\d+\.\d+", re.ASCII)
_LONGEST_PERIOD = 2.0  # Seconds between two images that are named by their stamps.

logger = logging.getLogger(__name__)


def natural_key(path: Path) -> list[str | int]:
    """Sorts frame2 before frame10, and 1.25 before 1.5 where the name is a stamp."""
    name = re.sub(r"^(\d+\.)(\d+)(?=\.\w+$)", lambda found: found[1] + found[2].ljust(12, "0"), path.name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]


def list_files(folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> list[Path]:
    """The folder's files of these kinds in natural order, without hidden ones; none if it is no folder."""
    found = folder.iterdir() if folder.is_dir() else ()
    kept = (path for path in found if path.suffix.lower() in suffixes and not path.name.startswith("."))
    return sorted((path for path in kept if path.stem.lower() not in _NOT_FRAMES), key=natural_key)


def named_files(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """The files of these kinds that a path names: itself, or those in the folder."""
    if path.is_file():
        return [path] if path.suffix.lower() in suffixes else []
    return list_files(path, suffixes)


def read_image(path: Path) -> np.ndarray:
    """Read an image. A list may give a file another image suffix than it has."""
    if not os.path.isfile(path):
        path = next(filter(os.path.isfile, map(path.with_suffix, IMAGE_SUFFIXES)), path)
    return image_files.read_image(path)


def first_existing(candidates: Iterable[Path]) -> Path | None:
    """The first candidate that is a file."""
    for candidate in candidates:
        if candidate.is_file():
            return candidate
    return None


def image_size(files: list[Path], folder: Path) -> Size:
    """The size of the first image that can be read."""
    problem = "there are none"
    for file in files[:_FIRST_TRIES]:
        try:
            return size_of(read_image(file))
        except FrameError as error:
            problem = str(error)
    raise InputError(f"{folder} has no readable images: {problem}")


def find_rig(options: Options, size: Size, candidates: list[Path], may_be_stereo: bool = False) -> Rig:
    """The rig from the settings, or else from the first candidate that exists. See `rig_in_file`."""
    is_rectified = options.config.image.rectified == Rectified.YES
    if has_own_rig(options.config):
        return own_rig(options.config, size, is_rectified, may_be_stereo)
    path = first_existing(candidates)
    if path is None:
        raise CalibrationError(
            f"there is no calibration: put one at {candidates[0]}, or name it with --calibration. {WITHOUT_CALIBRATION}"
        )
    return rig_in_file(path, options.config, size, is_rectified, may_be_stereo)


def missing_for_stereo(rig: Rig) -> MissingSensor | None:
    """What an input with right images still lacks, for `Options.choose_mode`."""
    return (
        None
        if rig.right
        else MissingSensor("its calibration does not give the right camera and its place", has_data=True)
    )


def frame_stamps(path: Path, count: int, options: Options) -> list[int]:
    """The stamps in a file with one time in seconds on each line; without it, `count` at the given rate."""
    if not path.is_file():
        return [options.stamp(index) for index in range(count)]
    stamps = []
    for row in read_table(path, MAX_FRAMES):
        row.numbers(1)
        stamps.append(row.stamp())
    return stamps


def numbered(files: list[Path], stamps: list[int], source: Path) -> list[Stamped]:
    """Files with the stamps of a list. If some are missing, the numbers in their names say which."""
    if len(files) == len(stamps):
        return [Stamped(stamp, file) for stamp, file in zip(stamps, files, strict=True)]
    if all(file.stem.isdecimal() and int(file.stem) < len(stamps) for file in files):
        if files:
            logger.warning("%s has %d stamps for %d files: going by their numbers", source, len(stamps), len(files))
        return [Stamped(stamps[int(file.stem)], file) for file in files]
    raise InputError(f"{source} has {len(stamps)} stamps, but there are {len(files)} files")


def listed(path: Path, folder: Path, unit: int) -> list[Stamped]:
    """A table of stamps, in `unit` nanoseconds, and file names."""
    entries = []
    for row in read_table(path, MAX_FRAMES):
        file = folder / " ".join(row.fields[1:]).replace("\\", "/")
        if file.suffix.lower() not in IMAGE_SUFFIXES or row.fields[1].isdecimal():
            raise row.error("expected a stamp, with a point for decimals, and the name of an image file")
        entries.append(Stamped(row.stamp(unit), file))
    if 2 * len({entry.stamp for entry in entries}) <= len(entries):
        raise InputError(f"{path} repeats most of its stamps: were they rounded by a spreadsheet?")
    return sorted(entries, key=lambda entry: entry.stamp)


def stamped_by_name(files: list[Path], options: Options) -> list[Stamped]:
    """Files whose names are their stamps, in any unit. If the names only count them, they come at the given rate."""
    names = [file.stem for file in files]
    if all(_STAMP_NAME.fullmatch(name) for name in names):
        unit = stamp_unit(names[:_FIRST_TRIES], _LONGEST_PERIOD)
        return [Stamped(Row(file, 1, [file.stem]).stamp(unit), file) for file in files]
    if any(map(_STAMP_NAME.fullmatch, names)) and not all(name.isdecimal() for name in names):
        stray = next(file for file in files if not _STAMP_NAME.fullmatch(file.stem))
        raise InputError(f"{stray} is not named by its stamp, as the images beside it are")
    return [Stamped(options.stamp(index), file) for index, file in enumerate(files)]


def read_right(path: Path) -> Extras:
    """Read a right image."""
    return Extras(right=read_image(path))


def read_depth(path: Path, units_per_metre: float | None = None) -> Extras:
    """A depth image as it is, unless the data set defines the unit of its 16 bits."""
    depth = read_image(path)
    is_converted = units_per_metre is not None and depth.dtype == np.uint16
    return Extras(depth=depth / np.float32(units_per_metre) if is_converted else depth)


def sensor_frame_of(image: np.ndarray, rig: Rig, mode: Mode) -> SensorFrame:
    """The sensor frame of an image that has no partner. It may hold both views."""
    left, right = split_views(image, rig)
    if mode is Mode.STEREO:
        return SensorFrame(rig, left, Extras(right=right), camera_from_base=rig.camera_from_base)
    return SensorFrame(rig.without_right(), left, camera_from_base=rig.camera_from_base)


def captures(rig: Rig, mode: Mode, pairs: Iterable[Pair], read_partner: Callable[[Path], Extras]) -> list[Capture]:
    """A capture for each pair of files. A frame whose second file is unreadable goes on without it."""
    rigs = {rig.camera.size: rig}

    def load(file: Path, partner: Stamped | None) -> SensorFrame:
        image = read_image(file)
        size = size_of(image)
        if size not in rigs:
            try:
                rigs[size] = rig if is_stereo_image(size, rig) else fitted(rig, size)
            except CalibrationError as error:
                raise FrameError(f"{file}: {error}") from error
        sensor_frame = sensor_frame_of(image, rigs[size], mode)
        if partner is not None and mode is not Mode.MONO:
            try:
                return sensor_frame._replace(extras=read_partner(partner.item))
            except FrameError as error:
                logger.warning("%s", error)
        return sensor_frame

    return [Capture(image.stamp, partial(load, image.item, partner)) for image, partner in pairs]
