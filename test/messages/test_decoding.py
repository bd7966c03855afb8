"""The decoders, on the message objects of rosbags."""

import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voldor_ros.errors import FrameError
from voldor_ros.messages.decoding.images import _ENCODINGS, decode_image
from voldor_ros.messages.decoding.point_cloud import decode_cloud

COLOUR = np.full((6, 8, 3), (30, 120, 220), np.uint8)
WORDS = np.arange(48, dtype=np.uint16).reshape(6, 8) * 1000


def image(pixels, encoding, padding=0, is_bigendian=False):
    rows = np.pad(pixels.reshape(len(pixels), -1).view(np.uint8), ((0, 0), (0, padding)))
    return SimpleNamespace(
        width=8, height=6, step=rows.shape[1], encoding=encoding, is_bigendian=is_bigendian, data=rows.tobytes()
    )


def compressed(description, pixels, prefix=b""):
    return SimpleNamespace(format=description, data=prefix + cv2.imencode(".png", pixels)[1].tobytes())


def cloud(table):
    codes = {"i2": 3, "u4": 6, "f4": 7, "f8": 8}
    fields = [
        SimpleNamespace(name=n, offset=at, datatype=codes[t.str[1:]]) for n, (t, at) in table.dtype.fields.items()
    ]
    sizes = {"width": len(table), "height": 1, "point_step": table.itemsize, "row_step": table.nbytes}
    return SimpleNamespace(fields=fields, is_bigendian=table.dtype["x"].byteorder == ">", data=table.tobytes(), **sizes)


def test_padded_rows_channel_order_and_byte_order():
    assert np.array_equal(decode_image(image(COLOUR[..., ::-1].copy(), "rgb8", padding=5)), COLOUR)
    assert np.array_equal(decode_image(image(WORDS.astype(">u2"), "16UC1", 3, is_bigendian=True)), WORDS)


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_bayer(pattern):
    cell = np.array([COLOUR[0, 0, "bgr".index(each)] for each in pattern]).reshape(2, 2)
    assert np.array_equal(decode_image(image(np.tile(cell, (3, 4)), f"bayer_{pattern}8")), COLOUR)


@pytest.mark.parametrize(("encoding", "order"), [("yuv422", (90, 81, 240, 81)), ("yuv422_yuy2", (81, 90, 81, 240))])
def test_yuv_red(encoding, order):
    assert np.allclose(decode_image(image(np.tile(np.uint8(order), (6, 4)), encoding)), (0, 0, 255), atol=2)


def test_compressed_colour_and_depth():
    assert np.array_equal(decode_image(compressed("rgb8; png compressed bgr8", COLOUR)), COLOUR)
    header = struct.pack("<iff", 0, 10100.0, -1009.0)
    assert np.array_equal(decode_image(compressed("16UC1; compressedDepth png", WORDS, header)), WORDS)
    depth = decode_image(compressed("32FC1; compressedDepth", WORDS, header))
    assert np.isnan(depth[0, 0])
    assert depth[0, 1] == pytest.approx(10100 / 2009)


def test_short_and_oversized_images_are_refused():
    message = image(COLOUR, "bgr8")
    message.data = message.data[:-1]
    with pytest.raises(FrameError, match="too short"):
        decode_image(message)
    with pytest.raises(FrameError, match="limits"):
        decode_image(compressed("png", np.zeros((1, 17_000), np.uint8)))


@pytest.mark.parametrize(
    ("name", "kind", "values"),
    [
        ("time", "f4", [0.0, 0.05]),
        ("t", "u4", [0, 50_000_000]),
        ("offset_time", "u4", [0, 50_000_000]),
        ("timestamp", "f8", [1.7e9, 1.7e9 + 0.05]),
        ("timestamp", "f8", [1.7e18, 1.7e18 + 5e7]),
    ],
)
@pytest.mark.parametrize("order", "<>")
def test_clouds_with_any_order_types_and_times(name, kind, values, order):
    table = np.zeros(2, [(field, order + t) for field, t in (("z", "i2"), (name, kind), ("x", "f8"), ("y", "f4"))])
    table["x"], table["y"], table["z"], table[name] = (1, 2), (3, 4), (5, 6), values
    points, times = decode_cloud(cloud(table), 1.7e9)
    assert points.tolist() == [[1, 3, 5], [2, 4, 6]]
    assert times == pytest.approx([0, 0.05], abs=1e-6)


SIZES = st.integers(0, 12) | st.integers(0, 2**32 - 1)
PNG = cv2.imencode(".png", WORDS)[1].tobytes()
IMAGES = st.builds(
    SimpleNamespace,
    width=SIZES,
    height=SIZES,
    step=st.integers(0, 100) | SIZES,
    encoding=st.sampled_from(sorted(_ENCODINGS)) | st.text(max_size=6),
    is_bigendian=st.booleans(),
    data=st.binary(max_size=64) | st.just(bytes(range(256)) * 5),
) | st.builds(
    SimpleNamespace,
    format=st.sampled_from(["png", "32FC1; compressedDepth", "bayer_rggb16; png"]) | st.text(max_size=6),
    data=st.builds(
        lambda pad, cut, junk: pad + PNG[:cut] + junk + PNG[cut:],
        st.sampled_from([b"", bytes(12)]),
        st.integers(0, 99),
        st.binary(max_size=2),
    ),
)
FIELDS = st.tuples(
    *(st.builds(SimpleNamespace, name=st.just(n), offset=SIZES, datatype=st.integers(0, 11)) for n in "xyzt")
)
CLOUDS = st.builds(
    SimpleNamespace,
    width=SIZES,
    height=SIZES,
    point_step=st.just(24) | SIZES,
    row_step=SIZES,
    fields=FIELDS,
    is_bigendian=st.booleans(),
    data=st.binary(max_size=64) | st.just(bytes(range(256)) * 16),
)


@given(IMAGES)
def test_any_image_message_is_decoded_or_refused(message):
    try:
        assert decode_image(message).ndim in (2, 3)
    except FrameError as error:
        assert str(error)


@given(CLOUDS)
def test_any_cloud_is_decoded_or_refused(message):
    try:
        assert decode_cloud(message, 1.0)[0].shape == (message.width * message.height, 3)
    except FrameError as error:
        assert str(error)


def test_a_bayer_image_that_was_made_gray_is_not_demosaiced_again():
    gray = (WORDS // 200).astype(np.uint8)
    assert np.array_equal(decode_image(compressed("bayer_rggb8; png compressed mono8", gray)), gray)
    assert decode_image(compressed("bayer_rggb8; png compressed ", gray)).shape == (6, 8, 3)
