"""Recognises the kind of an input, and hands it to that kind's reader."""

import math
from collections.abc import Callable
from pathlib import Path

from voldor_ros.errors import InputError
from voldor_ros.recordings import euroc, image_folder, kitti, tum, video
from voldor_ros.recordings.bags import reader as bag_reader
from voldor_ros.recordings.ground_truth import read_tum
from voldor_ros.recordings.interface import Options, Recording
from voldor_ros.recordings.selection import Selection

# Tried in this order, the most particular first. Each returns None for a file or a folder that is not of its kind.
_READERS: tuple[Callable[[Path, Options], Recording | None], ...] = (
    kitti.read_odometry,
    kitti.read_raw,
    tum.read,
    euroc.read,
    bag_reader.read,
    image_folder.read,
    video.read,
)


def open_recording(
    path: Path, options: Options, stride: int = 1, start: float = 0.0, duration: float = math.inf
) -> Recording:
    """Every `stride`th frame of a bag, a data set, a video or a folder of images, within a span of seconds."""
    path = _meant_by(path)
    recording = _read(path, options)
    truth = (path if path.is_dir() else path.parent) / "groundtruth.txt"
    selection = Selection(stride, start, duration)
    return recording._replace(
        length=selection.length(recording.captures, recording.length),
        captures=selection.of(recording.captures),
        truth=read_tum(truth) if truth.is_file() else recording.truth,
    )


def _meant_by(path: Path) -> Path:
    """A KITTI day stands for its only drive, and a bag's metadata.yaml for its folder."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    drives = sorted(path.glob("*_drive_*_sync")) if path.is_dir() else []
    if len(drives) > 1:
        raise InputError(f"{path} holds several drives: name one of {', '.join(drive.name for drive in drives)}")
    if drives:
        return drives[0]
    return path.parent if path.name == "metadata.yaml" else path


def _read(path: Path, options: Options) -> Recording:
    for read in _READERS:
        if recording := read(path, options):
            return recording
    if path.is_file():
        raise InputError(f"{path} is no bag and no video: for images, name their folder")
    raise InputError(f"{path} holds no images, no bag, no single video and no KITTI, TUM or EuRoC sequence")
