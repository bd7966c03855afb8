"""Video files, through av's FFmpeg: each frame at its own time, and upright as a player shows it."""

import itertools
import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from voldor_ros.calibration.checks import Size
from voldor_ros.config import Mode
from voldor_ros.errors import CalibrationError, InputError, one_line
from voldor_ros.geometry.camera import Rig
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.messages.decoding.stereo_image import is_stereo_image
from voldor_ros.messages.decoding.video_stream import import_av, pixels_of
from voldor_ros.recordings import files
from voldor_ros.recordings.interface import DEFAULT_RATE, MissingSensor, Options, Recording

_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts", ".ts"),
    *(".h264", ".264", ".h265", ".265", ".hevc"),
)
_MAX_RATE = 1e4  # Hz. More is the container's clock, and no frame rate.

logger = logging.getLogger(__name__)


def read(path: Path, options: Options) -> Recording | None:
    """Read a video at its own times, unless a rate is given. None unless the path names exactly one video."""
    found = files.named_files(path, _SUFFIXES)
    if len(found) != 1:
        return None
    (file,) = found
    av = import_av()
    # Tags need not be UTF-8. Before its release 19, av refuses such a file unless it is told otherwise.
    lenient = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        # A file with such a name may be a playlist, which must not make FFmpeg fetch anything.
        container = av.open(str(file.resolve()), options={"protocol_whitelist": "file"}, **lenient)
        stream = container.streams.video[0]
        frames = _frames(container, stream, file)
        first = next(frames)
    except (av.FFmpegError, IndexError, StopIteration) as error:
        raise InputError(f"{file} is not a video that can be read ({one_line(error)})") from error
    rig, turns = _rig_and_turns(file, first, options)
    has_both = is_stereo_image(_size(first, turns), rig)
    missing_sensor = None if has_both else MissingSensor("its frames do not hold both views of a calibrated pair")
    mode = options.choose_mode(file, {Mode.STEREO: missing_sensor})
    rate = float(stream.average_rate or stream.guessed_rate or 0)
    if not 0 < rate < _MAX_RATE:
        rate = DEFAULT_RATE

    def load(frame: Any) -> SensorFrame:
        return files.sensor_frame_of(np.rot90(pixels_of(frame), turns), rig, mode)

    stamped = _stamped(itertools.chain([first], frames), rate, options)
    captures = (Capture(stamp, partial(load, frame)) for stamp, frame in stamped)
    return Recording("video", mode, stream.frames or None, captures)


def _frames(container: Any, stream: Any, file: Path) -> Iterator[Any]:
    """All frames that can be decoded."""
    failure = import_av().FFmpegError
    damaged = 0
    with container:
        try:
            for packet in container.demux(stream):
                try:
                    yield from packet.decode()
                except failure:
                    damaged += 1
        except failure:
            damaged += 1
    if damaged:
        logger.warning("%s is cut short or damaged: using what can be read of it", file)


def _stamped(frames: Iterator[Any], rate: float, options: Options) -> Iterator[tuple[int, Any]]:
    """The frames with stamps from zero. One without a rising time follows the last at the mean rate."""
    origin = None
    stamp = -round(1e9 / rate)
    for index, frame in enumerate(frames):
        own = None if frame.pts is None or not frame.time_base else round(frame.pts * frame.time_base * 10**9)
        if options.rate:
            stamp = options.stamp(index)
        elif own is not None and origin is not None and own - origin > stamp:
            stamp = own - origin
        else:
            stamp += round(1e9 / rate)
            origin = None if own is None else own - stamp
        yield stamp, frame


def _size(frame: Any, turns: int) -> Size:
    return (frame.height, frame.width) if turns % 2 else (frame.width, frame.height)


def _rig_and_turns(file: Path, first: Any, options: Options) -> tuple[Rig, int]:
    """The quarter turns anticlockwise that the file's tag asks for; none if only the stored frames fit the rig."""
    beside = [file.with_name("camera.yaml"), file.with_suffix(".yaml"), file.with_name("left.yaml")]
    turns = round(first.rotation / 90) % 4
    try:
        return files.find_rig(options, _size(first, turns), beside, may_be_stereo=True), turns
    except CalibrationError:
        if turns % 2 == 0:
            raise
    rig = files.find_rig(options, _size(first, 0), beside, may_be_stereo=True)
    logger.info("the video's rotation tag is left aside, for the calibration is of its frames as they are stored")
    return rig, 0
