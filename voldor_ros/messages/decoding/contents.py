"""What a message held, in a few words, for a complaint about it."""

from collections.abc import Mapping
from typing import Any

from voldor_ros.messages.decoding.video_stream import description_of
from voldor_ros.messages.tf.transforms import stamp_of

_MAX_QUOTED = 60  # Characters of a text in a message.


def held(messages: Mapping[str, Any]) -> str:
    """A description of images or point clouds, which are given by their topics."""
    return "; ".join(_held(topic, message) for topic, message in messages.items())


def _held(topic: str, message: Any) -> str:
    if hasattr(message, "fields"):
        names = " ".join(field.name for field in message.fields)[:_MAX_QUOTED]
        what = f"{message.width * message.height} points with the fields {names!r}"
    else:
        size = f"{message.width}x{message.height} " if hasattr(message, "width") else ""
        what = f"{size}{description_of(message)[:_MAX_QUOTED]!r}"
    if hasattr(message, "data"):
        what += f" in {len(message.data)} bytes"
    frame = message.header.frame_id[:_MAX_QUOTED]
    return f"{topic} held {what}, from the frame '{frame}' at {stamp_of(message) / 1e9:.3f} s"
