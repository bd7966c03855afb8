"""Bags without a usable index, such as those whose end is missing: read record by record, as far as they go."""

import bz2
import io
import struct
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import lz4.frame
import zstandard

MAX_RECORD = 2**30  # Bytes. A larger size is damage, and reading it would fill the memory.

# The kinds of record, as the two formats number them.
_MCAP_UNWRITTEN = 0
_MCAP_SCHEMA = 3
_MCAP_CHANNEL = 4
_MCAP_MESSAGE = 5
_MCAP_CHUNK = 6
_MCAP_DATA_END = 15
_ROS1_MESSAGE = b"\2"
_ROS1_CHUNK = b"\5"
_ROS1_CONNECTION = b"\7"

_MCAP_CHUNK_HEAD = 28  # Bytes before the compression's name: two times, a size and a checksum.
_DAMAGE = (EOFError, KeyError, OSError, RuntimeError, ValueError, struct.error, zstandard.ZstdError)
_UNPACKERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"zstd": zstandard.ZstdDecompressor().stream_reader,
    b"lz4": lz4.frame.open,
    b"bz2": bz2.open,
}


class Record(NamedTuple):
    """One message, not yet decoded."""

    topic: str
    kind: str
    time: int
    data: bytes


class CutShortError(Exception):
    """The file does not end as a finished one does."""


def scan(path: Path) -> Iterator[Record]:
    """The whole messages in an MCAP file or a ROS 1 bag, which comes here only if it is unfinished."""
    is_finished = False
    with open(path, "rb") as file:
        try:
            if file.read(8).startswith(b"\x89MCAP"):
                is_finished = yield from _mcap(file, schemas={}, channels={})
            elif file.read(5) == b"V2.0\n":
                yield from _ros1(file, connections={})
        except _DAMAGE as error:
            raise CutShortError from error
    if not is_finished:
        raise CutShortError


def _take(stream: BinaryIO, size: int) -> bytes:
    data = stream.read(size) if size <= MAX_RECORD else b""
    if len(data) != size:
        raise EOFError
    return data


def _sized(stream: BinaryIO) -> bytes:
    return _take(stream, int.from_bytes(_take(stream, 4), "little"))


def _chunk(stream: BinaryIO, compression: bytes, size: int) -> BinaryIO:
    """What can be unpacked of a chunk. A recorder writes the size last: zero means the rest of the file."""
    return _UNPACKERS[compression](io.BytesIO(stream.read(min(size or MAX_RECORD, MAX_RECORD))))


def _mcap(
    stream: BinaryIO, schemas: dict[int, str], channels: dict[int, tuple[str, str]]
) -> Generator[Record, None, bool]:
    """Returns whether the mark for the end of the data was reached."""
    while head := stream.read(9):
        operation, size = struct.unpack("<BQ", head)
        if operation in (_MCAP_UNWRITTEN, _MCAP_DATA_END):
            return bool(operation == _MCAP_DATA_END)
        if operation == _MCAP_CHUNK:  # The records of an uncompressed one simply follow.
            _take(stream, _MCAP_CHUNK_HEAD)
            compression = _sized(stream)
            size = int.from_bytes(_take(stream, 8), "little")
            if compression:
                yield from _mcap(_chunk(stream, compression, size), schemas, channels)
            continue
        body = io.BytesIO(_take(stream, size))
        if operation == _MCAP_SCHEMA:
            (number,) = struct.unpack("<H", body.read(2))
            schemas[number] = _sized(body).decode()
        elif operation == _MCAP_CHANNEL:
            number, schema = struct.unpack("<HH", body.read(4))
            channels[number] = _sized(body).decode(), schemas.get(schema, "")
        elif operation == _MCAP_MESSAGE:
            number, _, time, _ = struct.unpack("<HIQQ", body.read(22))
            topic, kind = channels[number]
            yield Record(topic, kind, time, body.read())
    return False


def _fields(header: bytes) -> dict[bytes, bytes]:
    stream = io.BytesIO(header)
    fields = {}
    while stream.tell() < len(header):
        name, _, value = _sized(stream).partition(b"=")
        fields[name] = value
    return fields


def _ros1(stream: BinaryIO, connections: dict[bytes, tuple[str, str]]) -> Iterator[Record]:
    while head := stream.read(4):
        fields = _fields(_take(stream, int.from_bytes(head, "little")))
        size = int.from_bytes(_take(stream, 4), "little")
        if fields[b"op"] == _ROS1_CHUNK:
            if fields[b"compression"] != b"none":
                yield from _ros1(_chunk(stream, fields[b"compression"], size), connections)
            continue
        data = _take(stream, size)
        if fields[b"op"] == _ROS1_CONNECTION:
            kind = _fields(data)[b"type"].decode().replace("/", "/msg/")
            connections[fields[b"conn"]] = fields[b"topic"].decode(), kind
        elif fields[b"op"] == _ROS1_MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
            topic, kind = connections[fields[b"conn"]]
            yield Record(topic, kind, seconds * 10**9 + nanoseconds, data)
