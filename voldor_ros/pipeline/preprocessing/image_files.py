"""Images from files and from compressed bytes. Their size is checked before they are decoded."""

import io
import warnings
from pathlib import Path

import cv2
import numpy as np
import PIL.Image

from voldor_ros.errors import FrameError, InputError
from voldor_ros.geometry.camera import MAX_PIXELS, MAX_SIDE
from voldor_ros.runtime.storing import read_whole

_MAX_FILE = 9 * MAX_PIXELS  # Bytes: four channels of 16 bits without compression, and room to spare.
PNG_START = b"\x89PNG"
_PNG_END = b"IEND"
_JPEG_START = b"\xff\xd8"
_JPEG_SCAN = b"\xff\xda"
_JPEG_END = b"\xff\xd9"


def read_image(path: Path, flags: int = cv2.IMREAD_UNCHANGED) -> np.ndarray:
    """The image in a file, whatever its name says of the format. The flags are OpenCV's."""
    try:
        return decompress(read_whole(path, _MAX_FILE), str(path), flags)
    except OSError as error:
        raise FrameError(f"{path} cannot be read: {error.strerror}") from error


def read_mask(name: str) -> np.ndarray | None:
    """Where the image that `image.mask` names is bright; None if it names none."""
    if not name:
        return None
    try:
        image = read_image(Path(name).expanduser(), cv2.IMREAD_GRAYSCALE)
    except FrameError as error:
        raise InputError(f"image.mask must name an image file: {error}") from error
    if not image.any():
        raise InputError(f"image.mask must name an image that is not black all over, as {name} is")
    return image > image.max() // 2


def check_size(width: int, height: int, name: str) -> None:
    """Refuse an image that is past the limits. The error calls it by `name`."""
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE and width * height <= MAX_PIXELS):
        raise FrameError(f"{name} is {width}x{height}: the limits are sides of 1 to {MAX_SIDE}, {MAX_PIXELS:,} pixels")


def size_in_header(data: bytes, name: str) -> tuple[int, int]:
    """A compressed image's width and height."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return PIL.Image.open(io.BytesIO(data)).size
    except PIL.Image.DecompressionBombError as error:
        raise FrameError(f"{name} is over the limit of {MAX_PIXELS:,} pixels") from error
    except Exception as error:  # Each format's parser has its own kinds.
        raise FrameError(f"{name} is not a readable image") from error


def decompress(data: bytes, name: str, flags: int = cv2.IMREAD_UNCHANGED) -> np.ndarray:
    """The image in a file's or a message's bytes, whatever its format. Errors call it by `name`."""
    check_size(*size_in_header(data, name), name)  # OpenCV would fill the memory before it told the size.
    image = None if _is_cut_short(data) else cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    if image is None:
        raise FrameError(f"{name} is not a readable image: it is damaged or cut short")
    return image


def _is_cut_short(data: bytes) -> bool:
    if data.startswith(_JPEG_START):
        return data.rfind(_JPEG_END) < data.rfind(_JPEG_SCAN)
    return data.startswith(PNG_START) and data.rfind(_PNG_END) < 0
