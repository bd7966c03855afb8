"""H.264 and H.265 in messages. Each packet builds on those before it, so all are decoded, in their order."""

import re
import sys
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from voldor_ros.errors import DependencyError, FrameError, one_line
from voldor_ros.pipeline.preprocessing.image_files import check_size

VIDEO_KINDS = {"FFMPEGPacket": "ffmpeg_image_transport_msgs", "CompressedVideo": "foxglove_msgs"}
"""The types that carry it beside CompressedImage, each with its package."""
_CODECS = {"h264": re.compile(r"[hx]\.?264|\bavc"), "hevc": re.compile(r"[hx]\.?265|hevc")}
# Packets without a picture, after which each is complained of. Key frames are seldom further apart.
_MAX_PACKETS_WITHOUT_PICTURE = 100


def import_av() -> Any:
    """The library, or an error that says how to get it."""
    try:
        import av
    except ImportError as error:
        raise DependencyError(
            f"video, such as H.264, needs the package av, which does not import under {sys.executable} "
            f"({one_line(error)}): run '{sys.executable} -m pip install av'"
        ) from error
    return av


def pixels_of(frame: Any) -> np.ndarray:
    """One of av's frames as gray or BGR."""
    check_size(frame.width, frame.height, "a frame of the video")
    if frame.format.name.startswith("gray"):
        return np.asarray(frame.to_ndarray(format="gray" if frame.format.name == "gray" else "gray16le"))
    return np.asarray(frame.to_ndarray(format="bgr24"))


def description_of(message: Any) -> str:
    """What an image message of any type says of its pixels."""
    return str(getattr(message, "format", None) or getattr(message, "encoding", ""))


def is_video(message: Any) -> bool:
    """Whether an image message is a packet of a stream."""
    return type(message).__name__.endswith(tuple(VIDEO_KINDS)) or (hasattr(message, "format") and bool(_codec(message)))


def _codec(message: Any) -> str:
    description = description_of(message).lower()
    return next((codec for codec, pattern in _CODECS.items() if pattern.search(description)), "")


class Decoded(NamedTuple):
    """Stands in for a packet: its picture, or why there is none."""

    header: Any
    encoding: str
    frame: Any = None
    problem: str = ""

    def pixels(self) -> np.ndarray:
        """The picture as gray or BGR."""
        if self.frame is None:
            raise FrameError(self.problem)
        return pixels_of(self.frame)


class VideoStream:
    """One topic's decoder."""

    def __init__(self) -> None:
        self._decoder: Any = None
        self._count = 0
        self._waiting: dict[int, Decoded] = {}
        """By their number, the packets whose pictures have not come yet."""
        self._since_picture = 0

    def add(self, message: Any) -> Iterator[Decoded]:
        """The pictures that this packet completes. Those before the first key frame have none."""
        header = getattr(message, "header", None) or SimpleNamespace(stamp=message.timestamp, frame_id=message.frame_id)
        entry = Decoded(header, description_of(message))
        codec = _codec(message)
        if not codec:
            yield entry._replace(problem="the video is neither H.264 nor H.265")
            return
        try:
            av = import_av()
        except DependencyError as error:
            yield entry._replace(problem=str(error))
            return
        if self._decoder is None or self._decoder.name != codec:
            self._decoder = av.CodecContext.create(codec, "r")
            self._decoder.thread_count = 1  # More would each hold a frame back.
        self._count += 1
        self._since_picture += 1
        self._waiting[self._count] = entry
        self._waiting.pop(self._count - _MAX_PACKETS_WITHOUT_PICTURE, None)
        if len(message.data):  # An empty packet would end the stream.
            packet = av.Packet(bytes(message.data))
            packet.pts = self._count
            yield from self._decode(packet)
        if self._since_picture > _MAX_PACKETS_WITHOUT_PICTURE:
            yield entry._replace(problem=f"{self._since_picture} video packets gave no picture: none is a key frame")

    def finish(self) -> Iterator[Decoded]:
        """The pictures that the decoder has held back."""
        if self._decoder is not None:
            yield from self._decode(None)
            self._decoder = None

    def _decode(self, packet: Any) -> Iterator[Decoded]:
        try:
            frames = self._decoder.decode(packet)
        except import_av().FFmpegError:  # It is damaged, or builds on a packet from before the start.
            return
        for frame in frames:
            if entry := self._waiting.pop(frame.pts, None):
                self._since_picture = 0
                yield entry._replace(frame=frame)
