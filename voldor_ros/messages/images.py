"""Images from files and from ROS messages, as gray or BGR arrays; depth as uint16 millimetres or float metres."""

import io
import re
import struct
import warnings
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import PIL.Image

from voldor_ros.errors import FrameError, one_line
from voldor_ros.geometry.camera import MAX_PIXELS, MAX_SIDE

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".tif", ".tiff", ".webp")

# Each encoding's type, channels and conversion. OpenCV names a Bayer pattern by its second row, ROS by its first.
_ENCODINGS: dict[str, tuple[str, int, int | None]] = {
    "mono8": ("u1", 1, None),
    "8uc1": ("u1", 1, None),
    "8uc3": ("u1", 3, None),
    "8uc4": ("u1", 4, cv2.COLOR_BGRA2BGR),
    "mono16": ("u2", 1, None),
    "16uc1": ("u2", 1, None),
    "32fc1": ("f4", 1, None),
    "64fc1": ("f8", 1, None),
    "yuv422": ("u1", 2, cv2.COLOR_YUV2BGR_UYVY),
    "uyvy": ("u1", 2, cv2.COLOR_YUV2BGR_UYVY),
    "yuv422_yuy2": ("u1", 2, cv2.COLOR_YUV2BGR_YUY2),
    "yuyv": ("u1", 2, cv2.COLOR_YUV2BGR_YUY2),
    "nv12": ("u1", 1, None),  # The planar ones begin with the whole gray image.
    "nv21": ("u1", 1, None),
    "nv24": ("u1", 1, None),
} | {
    f"{name}{bits}": (kind, channels, conversion)
    for bits, kind in ((8, "u1"), (16, "u2"))
    for name, channels, conversion in (
        ("bgr", 3, None),
        ("rgb", 3, cv2.COLOR_RGB2BGR),
        ("bgra", 4, cv2.COLOR_BGRA2BGR),
        ("rgba", 4, cv2.COLOR_RGBA2BGR),
        ("bayer_rggb", 1, cv2.COLOR_BayerBG2BGR),
        ("bayer_bggr", 1, cv2.COLOR_BayerRG2BGR),
        ("bayer_gbrg", 1, cv2.COLOR_BayerGR2BGR),
        ("bayer_grbg", 1, cv2.COLOR_BayerGB2BGR),
    )
}
_DEPTH_HEADER = struct.Struct("<iff")  # compressedDepth: a format number, and two constants of the quantisation.


def read_image(path: Path) -> np.ndarray:
    """The image in a file, whatever its name says of the format."""
    try:
        return _decompress(path.read_bytes(), str(path))
    except OSError as error:
        raise FrameError(f"{path} cannot be read: {error.strerror}") from error


def decode_image(message: Any) -> np.ndarray:
    """The pixels of a sensor_msgs/Image or CompressedImage. The result may be a view of the message."""
    if hasattr(message, "format"):
        return _decode_compressed(message.format.lower(), bytes(message.data))
    width, height, step, encoding = message.width, message.height, message.step, message.encoding
    _check_size(width, height, "an image message")
    if encoding.lower() not in _ENCODINGS:
        return _through_cv_bridge(message)
    kind, channels, conversion = _ENCODINGS[encoding.lower()]
    dtype, data = np.dtype((">" if message.is_bigendian else "<") + kind), np.frombuffer(message.data, np.uint8)
    row = width * channels * dtype.itemsize
    if step < row or len(data) < step * (height - 1) + row:
        raise FrameError(
            f"an image message is too short: {width}x{height} {encoding} with a step of {step} needs "
            f"{max(step, row) * height} bytes, in rows of at least {row}, but it has {len(data)}"
        )
    strides = step, channels * dtype.itemsize, dtype.itemsize
    image = np.ndarray((height, width, channels), dtype, data, 0, strides).astype(kind, copy=False)
    return _converted(image[..., 0] if channels == 1 else image, conversion)


def _converted(image: np.ndarray, conversion: int | None) -> np.ndarray:
    try:
        return image if conversion is None else cv2.cvtColor(np.ascontiguousarray(image), conversion)
    except cv2.error as error:
        raise FrameError(f"an image of shape {image.shape} does not suit its encoding") from error


def _check_size(width: int, height: int, name: str) -> None:
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE and width * height <= MAX_PIXELS):
        raise FrameError(f"{name} is {width}x{height}: the limits are sides of 1 to {MAX_SIDE}, {MAX_PIXELS:,} pixels")


def _decompress(data: bytes, name: str) -> np.ndarray:
    try:  # Only the header is read here: OpenCV would fill the memory before it told the size.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            size = PIL.Image.open(io.BytesIO(data)).size
    except PIL.Image.DecompressionBombError as error:
        raise FrameError(f"{name} is over the limit of {MAX_PIXELS:,} pixels") from error
    except Exception as error:  # Each format's parser has its own kinds.
        raise FrameError(f"{name} is not a readable image") from error
    _check_size(*size, name)
    is_cut_jpeg = data.startswith(b"\xff\xd8") and data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda")
    is_cut_png = data.startswith(b"\x89PNG") and data.rfind(b"IEND") < 0
    image = None if is_cut_jpeg or is_cut_png else cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if image is None:
        raise FrameError(f"{name} is not a readable image: it is damaged or cut short")
    return image


def _decode_compressed(description: str, data: bytes) -> np.ndarray:
    source = re.split(r"[;\s]", description)[0]
    if "compresseddepth" not in description:
        image = _decompress(data, "a compressed image message")
        is_mosaic = source.startswith("bayer") and source in _ENCODINGS and image.ndim == 2
        return _converted(image, _ENCODINGS[source][2] if is_mosaic else None)
    if "rvl" in description:
        raise FrameError("depth in the RVL format is not supported: set the publisher's compressedDepth format to png")
    has_header = not data.startswith(b"\x89PNG")
    image = _decompress(data[_DEPTH_HEADER.size * has_header :], "a compressedDepth message")
    if source != "32fc1" or not has_header:
        return image
    _, numerator, shift = _DEPTH_HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(image > 0, numerator / (image.astype(np.float32) - shift), np.nan).astype(np.float32)


def _through_cv_bridge(message: Any) -> np.ndarray:
    """Only here, for cv_bridge's builds often clash with pip's numpy and OpenCV."""
    try:
        from cv_bridge import CvBridge

        image = np.asarray(CvBridge().imgmsg_to_cv2(message, "passthrough"))
        return cv2.normalize(image.astype(np.float32), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    except Exception as error:
        raise FrameError(
            f"the image encoding {message.encoding!r} is unknown, and cv_bridge cannot help ({one_line(error)}): "
            "have the driver publish mono8, bgr8 or rgb8"
        ) from error
