"""A bag's files as one stream of messages. Its metadata.yaml is not needed: a power failure leaves none."""

import contextlib
import itertools
import logging
import re
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import zstandard
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from voldor_ros.errors import InputError
from voldor_ros.recordings.bags import salvage
from voldor_ros.recordings.bags.salvage import Record
from voldor_ros.recordings.files import named_files
from voldor_ros.runtime.storing import path_named

SUFFIXES = (".bag", ".active", ".mcap", ".db3", ".zstd")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_PIECE = 2**20  # Bytes of a message that are unpacked at a time, since a small one may expand without end.
_CUT_SHORT = "%s is cut short or damaged: using what can be read of it"
_OTHER_TYPES = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "tf/msg/tfMessage": "geometry_msgs/TransformStamped[] transforms",
    "foxglove_msgs/msg/CompressedVideo": (
        "builtin_interfaces/Time timestamp\nstring frame_id\nuint8[] data\nstring format"
    ),
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": (
        "std_msgs/Header header\nint32 width\nint32 height\nstring encoding\nuint64 pts\nuint8 flags\n"
        "bool is_bigendian\nuint8[] data"
    ),
}
_COUNTER_FIRST = re.compile(r"^\d+_(?=.*\d{4}[-_]\d\d[-_]\d\d)")  # In rosbag2's {counter}_{prefix}_{timestamp}.
_NUMBERS_LAST = re.compile(r"(_[-\d]+)*\..*")

logger = logging.getLogger(__name__)
Counts = Counter[tuple[str, str]]
"""Messages, by topic and type."""


class Entry(NamedTuple):
    """One decoded message."""

    topic: str
    time: int
    """Of its recording, in nanoseconds."""
    message: Any
    """None if it is damaged."""


@cache
def typestore(is_ros1: bool = False) -> Any:
    """The standard messages. A bag's own definitions are not parsed, so that no other topic can spoil it."""
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_JAZZY)
    for name in _OTHER_TYPES.keys() - store.types.keys():
        store.register(get_types_from_msg(_OTHER_TYPES[name], name))
    return store


class _IndexedFile:
    """An MCAP file or a ROS 1 bag."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.is_ros1 = path.suffix.lower() != ".mcap"
        self._reader: Any = rosbag1.Reader if self.is_ros1 else rosbag2.Reader
        self.counts: Counts = Counter()
        self.is_whole = True
        try:
            with self._reader(path) as reader:
                for connection in reader.connections:
                    self.counts[connection.topic, connection.msgtype] += connection.msgcount
                # Without message indexes, rosbags finds nothing in an MCAP file's chunks, and does not say so.
                chunks = getattr(getattr(reader, "storage", None), "chunks", ())
                has_index = self.is_ros1 or any(chunk.message_index_offsets for chunk in chunks)
        except Exception:  # rosbags lets through whatever its parsers raise.
            has_index = False
        if not has_index or not self.counts.total():
            self._count_by_scanning(is_known_whole=has_index)

    def _count_by_scanning(self, is_known_whole: bool) -> None:
        self._reader = None
        self.counts = Counter()
        try:
            for record in salvage.scan(self._path):
                self.counts[record.topic, record.kind] += 1
        except salvage.CutShortError:
            self.is_whole = is_known_whole

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        if self._reader is None:
            yield from (record for record in salvage.scan(self._path) if record.topic in topics)
            return
        with self._reader(self._path) as reader:
            connections = [connection for connection in reader.connections if connection.topic in topics]
            if not connections:  # rosbags would take none for all.
                return
            for connection, time, data in reader.messages(connections):
                yield Record(connection.topic, connection.msgtype, time, data)


class _Database:
    """An SQLite file, read directly: rosbags ignores the write-ahead log and refuses a file that is cut short."""

    is_ros1 = False

    def __init__(self, path: Path) -> None:
        self._path = path
        self.is_whole = True
        self.counts: Counts = Counter()
        try:
            with self._connect() as database:
                self._topics = {row[0]: row[1:] for row in database.execute("SELECT id, name, type FROM topics")}
                (pages,) = database.execute("PRAGMA page_count").fetchone()
                (page_size,) = database.execute("PRAGMA page_size").fetchone()
                self.is_whole = self._log.is_file() or pages * page_size <= path.stat().st_size
                for (topic,) in database.execute("SELECT topic_id FROM messages ORDER BY id"):
                    self.counts[self._topics[topic]] += 1
        except (sqlite3.Error, KeyError):
            self.is_whole = False

    @property
    def _log(self) -> Path:
        return self._path.with_name(self._path.name + "-wal")

    def _connect(self) -> contextlib.closing[sqlite3.Connection]:
        access = "mode=ro" if self._log.is_file() else "immutable=1"
        database = sqlite3.connect(f"{self._path.resolve().as_uri()}?{access}", uri=True, check_same_thread=False)
        database.execute("PRAGMA writable_schema = ON")  # Tolerates missing pages; the file is opened read-only.
        return contextlib.closing(database)

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        if not self.counts:
            return
        wanted = ", ".join(str(int(number)) for number, (name, _) in self._topics.items() if name in topics)
        order = "timestamp" if self.is_whole else "id"  # The index of times may lie in the part that is missing.
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({wanted}) ORDER BY {order}"
        with self._connect() as database:
            for topic, time, data in database.execute(query):
                name, kind = self._topics[topic]
                yield Record(name, kind, time, data)


class Bag:
    """One file, or the files of a split bag in a folder."""

    def __init__(self, path: Path) -> None:
        paths = named_files(path, SUFFIXES)
        paths = [each for each in paths if each.suffix != ".zstd" or each.with_suffix("") not in paths]
        names_without_numbers = {_NUMBERS_LAST.sub("", _COUNTER_FIRST.sub("", each.name)) for each in paths}
        if len(names_without_numbers) > 1:
            raise InputError(f"{path} holds several bags: name one of {', '.join(each.name for each in paths)}")
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._files = [self._open(each) for each in paths]
        counts: Counts = sum((file.counts for file in self._files), Counter())
        if not counts and not any(file.is_whole for file in self._files):
            raise InputError(f"{path} is not a bag, or is cut off before its first message")
        self._damaged = {file for file in self._files if not file.is_whole}
        for each, file in zip(paths, self._files, strict=True):
            if file in self._damaged:
                logger.warning(_CUT_SHORT, each)
        self._path = path
        self.kinds = {topic: kind.rpartition("/")[2] for topic, kind in counts}
        """Each topic's type, such as `Image`."""
        self.counts = {topic: count for (topic, _), count in counts.items()}

    def _open(self, path: Path) -> _IndexedFile | _Database:
        if path.suffix == ".zstd":
            path = self._unpack(path)
        return _Database(path) if path.suffix.lower() == ".db3" else _IndexedFile(path)

    def _unpack(self, packed: Path) -> Path:
        """Decompress as much as is readable, into a folder that lives as long as the bag."""
        self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="voldor-bag-")
        unpacked = Path(self._scratch.name) / packed.stem
        with (
            open(packed, "rb") as source,
            path_named(unpacked),
            open(unpacked, "wb") as target,
            contextlib.suppress(zstandard.ZstdError),
        ):
            zstandard.ZstdDecompressor().copy_stream(source, target)
        return unpacked

    def messages(self, topics: Collection[str]) -> Iterator[Entry]:
        """The messages on these topics, in the order of their recording."""
        for file in self._files:
            try:
                for record in file.records(topics):
                    yield Entry(record.topic, record.time, _deserialise(record, file.is_ros1))
            except Exception:
                if file not in self._damaged:
                    self._damaged.add(file)
                    logger.warning(_CUT_SHORT, self._path)


def _deserialise(record: Record, is_ros1: bool) -> Any:
    store = typestore(is_ros1)
    data = record.data
    try:
        if is_ros1:
            return store.deserialize_ros1(data, record.kind)
        if data[:4] == _ZSTD_MAGIC:
            pieces = zstandard.ZstdDecompressor().read_to_iter(bytes(data), write_size=_PIECE)
            data = b"".join(itertools.islice(pieces, salvage.MAX_RECORD // _PIECE))
        return store.deserialize_cdr(data, record.kind)
    except Exception:  # Generated code, which raises whatever the bytes lead it to.
        return None
