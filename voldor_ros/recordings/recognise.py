"""Recognises the kind of an input, and hands it to that kind's reader."""

import logging
import math
import os
from collections.abc import Callable
from pathlib import Path

from voldor_ros.errors import InputError
from voldor_ros.recordings import euroc, image_folder, kitti, tum, video
from voldor_ros.recordings.bags import reader as bag_reader
from voldor_ros.recordings.ground_truth import read_tum
from voldor_ros.recordings.interface import Options, Recording
from voldor_ros.recordings.selection import Selection
from voldor_ros.recordings.trajectory import Trajectory

_TRUTH = "groundtruth.txt"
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

logger = logging.getLogger(__name__)


def open_recording(
    path: Path, options: Options, stride: int = 1, start: float = 0.0, duration: float = math.inf
) -> Recording:
    """Every `stride`th frame of a bag, a data set, a video or a folder of images, within a span of seconds."""
    path = _meant_by(path)
    recording = _read(path, options)
    if options.config.extra_images and recording.kind != "bag":
        raise InputError(f"{path} is no bag, so it has no topics for extra cameras: {options.config.extra_images}")
    selection = Selection(stride, start, duration)
    return recording._replace(
        length=selection.length(recording.captures, recording.length),
        captures=selection.of(recording.captures),
        truth=_truth(path, recording.truth),
    )


def companions(path: Path) -> list[Path]:
    """The files outside an input that its reader may look for. They need not exist."""
    path = Path(os.path.abspath(path))
    names = ("camera.yaml", "left.yaml", "right.yaml", f"{path.stem}.yaml")
    beside = [path.with_name(name) for name in names] if path.is_file() else []
    whole = path.resolve()
    of_kitti_day = [*sorted(whole.parent.glob("calib_*.txt")), whole.parent / "camera.yaml"]
    of_tum_vi = [whole.parent / "dso" / name for name in ("camchain.yaml", "imu_config.yaml")]
    return [
        *beside,
        *of_kitti_day,
        *of_tum_vi,
        whole.parent.parent / "poses" / f"{whole.name}.txt",
        *_truth_files(path),
    ]


def _truth_files(path: Path) -> list[Path]:
    """Where ground truth may lie: in the input's folder, and beside that if the input is all that it holds."""
    path = Path(os.path.abspath(path))
    folder = path if path.is_dir() else path.parent
    is_whole = folder is path or (folder / "metadata.yaml").is_file()
    return [folder / _TRUTH, *([folder.parent / _TRUTH] if is_whole else [])]


def _truth(path: Path, own: Trajectory | None) -> Trajectory | None:
    """The ground truth. A file beside the folder may be another recording's, so it yields and stops no run."""
    inside, *beside = _truth_files(path)
    if inside.is_file():
        return read_tum(inside)
    if own is None and beside and os.path.isfile(beside[0]):
        try:
            return read_tum(beside[0])
        except InputError as error:
            logger.warning("the ground truth beside the input is left out: %s", error)
    return own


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
