"""Video files, through OpenCV's FFmpeg."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2

from voldor_ros.errors import InputError
from voldor_ros.geometry.camera import Rig
from voldor_ros.recordings import files
from voldor_ros.recordings.interface import DEFAULT_RATE, Capture, Options, Recording, Shot

SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts", ".ts", ".h264")


def open_video(path: Path, options: Options) -> Recording:
    """Frames at the file's own rate, unless another is given. The calibration may lie beside it."""
    mode, video = options.choose_mode(path, {}), cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)
    is_read, first = video.read()
    if not is_read:
        raise InputError(f"{path} is not a video that OpenCV can read")
    size = first.shape[1], first.shape[0]
    rig = Rig(files.find_rig(options, size, path.with_name("camera.yaml"), path.with_suffix(".yaml")).camera)
    rate, count = video.get(cv2.CAP_PROP_FPS), int(video.get(cv2.CAP_PROP_FRAME_COUNT))

    def captures() -> Iterator[Capture]:
        image = first
        for index in itertools.count():
            yield Capture(options.stamp(index, rate if 0 < rate < 1e4 else DEFAULT_RATE), partial(Shot, rig, image))
            is_read, image = video.read()
            if not is_read:
                return

    return Recording("video", mode, count if count > 0 else None, captures())
