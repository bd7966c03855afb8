"""Recognises the kind of an input, and opens it."""

import itertools
from pathlib import Path

from voldor_ros.errors import InputError
from voldor_ros.recordings import files, kitti, video
from voldor_ros.recordings import image_folder as folders
from voldor_ros.recordings.bags import storage
from voldor_ros.recordings.bags.reader import open_bag
from voldor_ros.recordings.ground_truth import read_tum
from voldor_ros.recordings.interface import Options, Recording


def open_recording(path: Path, options: Options, stride: int = 1) -> Recording:
    """Every `stride`th frame of a bag, a data set, a video or a folder of images."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    drives = sorted(path.glob("*_drive_*_sync")) if path.is_dir() else []
    if len(drives) > 1:
        raise InputError(f"{path} holds several drives: name one of {', '.join(drive.name for drive in drives)}")
    path = drives[0] if drives else path.parent if path.name == "metadata.yaml" else path
    recording = _open(path, options)
    truth = (path if path.is_dir() else path.parent) / "groundtruth.txt"
    return recording._replace(
        length=recording.length and -(-recording.length // stride),
        captures=itertools.islice(recording.captures, 0, None, stride),
        truth=read_tum(truth) if truth.is_file() else recording.truth,
        stride=stride,
    )


def _open(path: Path, options: Options) -> Recording:
    def has(*names: str) -> bool:
        return any((path / name).exists() for name in names)

    if path.is_file():
        if path.suffix.lower() in video.SUFFIXES:
            return video.open_video(path, options)
        if path.suffix.lower() in storage.SUFFIXES:
            return open_bag(path, options)
        raise InputError(f"{path} is no bag and no video: for images, name their folder")
    if has("image_0", "image_2"):
        return kitti.open_odometry(path, options)
    if has("image_00", "image_02"):
        return kitti.open_raw(path, options)
    if has("rgb.txt"):
        return folders.open_tum(path, options)
    if has("mav0/cam0", "cam0/data.csv"):
        return folders.open_euroc(path / "mav0" if has("mav0") else path, options)
    if files.list_files(path, storage.SUFFIXES):
        return open_bag(path, options)
    if any(files.list_files(path / name) for name in folders.IMAGE_FOLDERS):
        return folders.open_plain(path, options)
    videos = files.list_files(path, video.SUFFIXES)
    if len(videos) == 1:
        return video.open_video(videos[0], options)
    raise InputError(f"{path} holds no images, no bag, no single video and no KITTI, TUM or EuRoC sequence")
