"""Images from ROS messages, as gray or BGR arrays; depth as uint16 millimetres or float metres."""

import re
import struct
from typing import Any, NamedTuple

import cv2
import numpy as np

from voldor_ros.errors import FrameError, one_line
from voldor_ros.messages.decoding.video_stream import Decoded
from voldor_ros.pipeline.preprocessing.image_files import PNG_START, check_size, decompress, size_in_header


class _Encoding(NamedTuple):
    kind: str
    """numpy's name for a channel's type."""
    channels: int
    conversion: int | None = None
    """OpenCV's code for the conversion to BGR."""


_COLOUR_ORDERS = {  # Each has 8 or 16 bits. OpenCV names a Bayer pattern by its second row, ROS by its first.
    "bgr": _Encoding("u1", 3),
    "rgb": _Encoding("u1", 3, cv2.COLOR_RGB2BGR),
    "bgra": _Encoding("u1", 4, cv2.COLOR_BGRA2BGR),
    "rgba": _Encoding("u1", 4, cv2.COLOR_RGBA2BGR),
    "bayer_rggb": _Encoding("u1", 1, cv2.COLOR_BayerBG2BGR),
    "bayer_bggr": _Encoding("u1", 1, cv2.COLOR_BayerRG2BGR),
    "bayer_gbrg": _Encoding("u1", 1, cv2.COLOR_BayerGR2BGR),
    "bayer_grbg": _Encoding("u1", 1, cv2.COLOR_BayerGB2BGR),
}
_ENCODINGS = {
    "mono8": _Encoding("u1", 1),
    "8uc1": _Encoding("u1", 1),
    "8uc3": _Encoding("u1", 3),
    "8uc4": _Encoding("u1", 4, cv2.COLOR_BGRA2BGR),
    "mono16": _Encoding("u2", 1),
    "16uc1": _Encoding("u2", 1),
    "32fc1": _Encoding("f4", 1),
    "64fc1": _Encoding("f8", 1),
    "yuv422": _Encoding("u1", 2, cv2.COLOR_YUV2BGR_UYVY),
    "uyvy": _Encoding("u1", 2, cv2.COLOR_YUV2BGR_UYVY),
    "yuv422_yuy2": _Encoding("u1", 2, cv2.COLOR_YUV2BGR_YUY2),
    "yuyv": _Encoding("u1", 2, cv2.COLOR_YUV2BGR_YUY2),
    "nv12": _Encoding("u1", 1),  # The planar ones begin with the whole gray image.
    "nv21": _Encoding("u1", 1),
    "nv24": _Encoding("u1", 1),
    **{f"{name}8": encoding for name, encoding in _COLOUR_ORDERS.items()},
    **{f"{name}16": encoding._replace(kind="u2") for name, encoding in _COLOUR_ORDERS.items()},
}
_DEPTH_HEADER = struct.Struct("<iff")  # compressedDepth: a format number, and two constants of the quantisation.


def decode_image(message: Any) -> np.ndarray:
    """The pixels of a sensor_msgs/Image or CompressedImage. The result may be a view of the message."""
    if isinstance(message, Decoded):
        return message.pixels()
    if hasattr(message, "format"):
        return _decode_compressed(message.format.lower(), bytes(message.data))
    width, height = message.width, message.height
    step = message.step
    encoding = message.encoding
    check_size(width, height, "an image message")
    if encoding.lower() not in _ENCODINGS:
        return _through_cv_bridge(message)
    kind, channels, conversion = _ENCODINGS[encoding.lower()]
    dtype = np.dtype((">" if message.is_bigendian else "<") + kind)
    data = np.frombuffer(message.data, np.uint8)
    row = width * channels * dtype.itemsize
    if step < row or len(data) < step * (height - 1) + row:
        raise FrameError(
            f"an image message is too short: {width}x{height} {encoding} with a step of {step} needs "
            f"{max(step, row) * height} bytes, in rows of at least {row}, but it has {len(data)}"
        )
    strides = step, channels * dtype.itemsize, dtype.itemsize
    image = np.ndarray((height, width, channels), dtype, buffer=data, strides=strides).astype(kind, copy=False)
    return _converted(image[..., 0] if channels == 1 else image, conversion)


def declared_size(message: Any) -> tuple[int, int] | None:
    """An image message's width and height, without decoding it; None if it is unreadable."""
    if isinstance(message, Decoded):
        return None if message.frame is None else (message.frame.width, message.frame.height)
    if not hasattr(message, "format"):
        return message.width, message.height
    try:
        return size_in_header(bytes(message.data), "the image")
    except FrameError:
        return None


def _converted(image: np.ndarray, conversion: int | None) -> np.ndarray:
    try:
        return image if conversion is None else cv2.cvtColor(np.ascontiguousarray(image), conversion)
    except cv2.error as error:
        raise FrameError(f"an image of shape {image.shape} does not suit its encoding") from error


def _decode_compressed(description: str, data: bytes) -> np.ndarray:
    source = re.split(r"[;\s]", description)[0]  # The encoding before it was compressed.
    if "zstd" in description:
        raise FrameError("the zstd transport is not supported: use the raw topic, or its /compressed")
    if "compresseddepth" not in description:
        image = decompress(data, "a compressed image message")
        is_gray_already = "mono" in description.partition("compressed")[2]
        is_mosaic = source.startswith("bayer") and source in _ENCODINGS and image.ndim == 2 and not is_gray_already
        return _converted(image, _ENCODINGS[source].conversion) if is_mosaic else image
    if "rvl" in description:
        raise FrameError("depth in the RVL format is not supported: set the publisher's compressedDepth format to png")
    has_header = not data.startswith(PNG_START)
    image = decompress(data[_DEPTH_HEADER.size :] if has_header else data, "a compressedDepth message")
    if source != "32fc1" or not has_header:
        return image
    _, numerator, shift = _DEPTH_HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(image > 0, numerator / (image.astype(np.float32) - shift), np.nan).astype(np.float32)


def _through_cv_bridge(message: Any) -> np.ndarray:
    """Decode an unusual encoding. cv_bridge is imported only here: it often clashes with pip's numpy."""
    try:
        from cv_bridge import CvBridge

        image = np.asarray(CvBridge().imgmsg_to_cv2(message, "passthrough"))
        return cv2.normalize(image.astype(np.float32), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    except Exception as error:
        raise FrameError(
            f"the image encoding {message.encoding!r} is unknown, and cv_bridge cannot help ({one_line(error)}): "
            "have the driver publish mono8, bgr8 or rgb8"
        ) from error
