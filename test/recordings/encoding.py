"""Rendered images as H.264 and H.265, in files and in packets."""

from fractions import Fraction

import av
import numpy as np


def _frame(image, milliseconds):
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), format="bgr24").reformat(format="yuv420p")
    frame.pts, frame.time_base = milliseconds, Fraction(1, 1000)
    return frame


def packets_of(images, encoder="libx264", key_period=5):
    """One for each image, without reordering, as cameras send them."""
    codec = av.CodecContext.create(encoder, "w")
    codec.height, codec.width = images[0].shape[:2]
    codec.pix_fmt, codec.time_base, codec.gop_size = "yuv420p", Fraction(1, 1000), key_period
    codec.options = {"tune": "zerolatency", "preset": "ultrafast", "qp": "10"}
    if encoder == "libx265":
        codec.options["x265-params"] = "log-level=none"
    frames = [_frame(image, 100 * index) for index, image in enumerate(images)]
    return [np.frombuffer(bytes(packet), np.uint8) for frame in [*frames, None] for packet in codec.encode(frame)]


def write_video(path, images, milliseconds=None, turn_clockwise=False):
    """An MP4, with B-frames. Its tag may ask players for a quarter turn, as a phone's does."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", rate=10, options={"qp": "10"})
        stream.codec_context.height, stream.codec_context.width = images[0].shape[:2]
        stream.codec_context.time_base = Fraction(1, 1000)
        for image, time in zip(images, milliseconds or range(0, 100 * len(images), 100), strict=True):
            container.mux(stream.encode(_frame(image, time)))
        container.mux(stream.encode(None))
    if turn_clockwise:
        data = path.read_bytes()
        upright, turned = (
            np.array([a, b, 0, c, d, 0, 0, 0, 0x4000], ">i4") * np.array(0x10000, ">i4")
            for a, b, c, d in ((1, 0, 0, 1), (0, 1, -1, 0))
        )
        at = data.index(upright.astype(">i4").tobytes(), data.rindex(b"tkhd"))
        path.write_bytes(data[:at] + turned.astype(">i4").tobytes() + data[at + 36 :])
    return path
