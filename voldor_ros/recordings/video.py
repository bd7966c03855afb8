"""Video files, through OpenCV's FFmpeg."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2

from voldor_ros.errors import InputError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.sampling import size_of
from voldor_ros.messages.capture import Capture, Shot
from voldor_ros.recordings import files
from voldor_ros.recordings.interface import DEFAULT_RATE, Options, Recording

_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts", ".ts", ".h264")
_MAX_RATE = 1e4  # Hz. More is the container's clock, and no frame rate.


def read(path: Path, options: Options) -> Recording | None:
    """Frames at the file's own rate, unless another is given. None unless the path names exactly one video."""
    found = files.named_files(path, _SUFFIXES)
    if len(found) != 1:
        return None
    (file,) = found
    mode = options.choose_mode(file, {})
    video = cv2.VideoCapture(str(file.resolve()), cv2.CAP_FFMPEG)
    is_read, first = video.read()
    if not is_read:
        raise InputError(f"{file} is not a video that OpenCV can read")
    beside = [file.with_name("camera.yaml"), file.with_suffix(".yaml")]
    rig = Rig(files.find_rig(options, size_of(first), beside).camera)
    count = int(video.get(cv2.CAP_PROP_FRAME_COUNT))
    rate = video.get(cv2.CAP_PROP_FPS)
    if not 0 < rate < _MAX_RATE:
        rate = DEFAULT_RATE

    def captures() -> Iterator[Capture]:
        image = first
        for index in itertools.count():
            yield Capture(options.stamp(index, rate), partial(Shot, rig, image))
            is_read, image = video.read()
            if not is_read:
                return

    return Recording("video", mode, count if count > 0 else None, captures())
