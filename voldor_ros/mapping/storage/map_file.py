"""The file of a saved map, as docs/maps.md describes it. Whatever it holds, reading gives a map or one clear line."""

import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from voldor_ros.errors import InputError
from voldor_ros.mapping.grid.submap import Submap, Submaps
from voldor_ros.mapping.places.features import FEATURES
from voldor_ros.mapping.places.vocabulary import BRANCHES, NODES, WORDS, Tree
from voldor_ros.runtime.memory import memory_limit
from voldor_ros.runtime.storing import write_whole

MAGIC = b"VOLDORMP"
VERSION = 2
_WITHOUT_GRID = 1  # The version of a map that has none, which earlier releases open too.
MAX_PLACES = 100_000  # 2.3 GB.
_MAX_LINKS = 100 * MAX_PLACES  # Far more than any place has neighbours.
_MAX_SUBMAP_SIDE = 4096  # Cells. One has a few hundred.
_RESOLUTIONS = (0.001, 100.0)  # Metres.
_MEMORY_FRACTION = 0.4  # Of all that may be used, that a file may take. Saving it again takes as much once more.
_MAX_LENGTH = 1e9  # Of any position or depth, in map units. Its inverse is the least depth.
_MAX_RAY = 100.0  # x/z or y/z: 89.4 degrees.
_RIGID_TOLERANCE = 1e-4  # By which a rotation's columns may fail to be orthonormal.

HEADER = np.dtype(
    [
        ("magic", "S8"),
        ("version", "<u4"),
        ("is_metric", "<u4"),
        ("places", "<u4"),
        ("links", "<u4"),
        ("points", "<u4"),
        ("centres", "<u4"),
        ("upright_from_map", "<f8", (4, 4)),
    ]
)
_GRID_HEADER = np.dtype([("resolution", "<f8"), ("submaps", "<u4"), ("cells", "<u4")])
_SUBMAP = np.dtype([("pose", "<f8", (4, 4)), ("rows", "<u4"), ("columns", "<u4")])
PLACE = np.dtype([("pose", "<f8", (4, 4)), ("scene_depth", "<f4"), ("turn_rate", "<f4"), ("points", "<u4")])
POINT = np.dtype([("descriptor", "u1", 32), ("ray", "<f4", 2), ("depth", "<f4")])
_LINK = np.dtype(("<u4", 2))
_WORD = np.dtype("<u2")
_CHILDREN = np.dtype("u1")
_CENTRE = np.dtype(("u1", 32))
_CHECKSUM_SIZE = 4  # Bytes of a CRC-32.


class StoredMap(NamedTuple):
    """All that the file holds."""

    is_metric: bool
    upright_from_map: np.ndarray
    places: np.ndarray
    """Of `PLACE`."""
    links: np.ndarray
    """(L, 2) rows of places."""
    points: np.ndarray
    """Of `POINT`, place by place."""
    words: np.ndarray
    """As many for each place as it has points."""
    tree: Tree
    grid: Submaps | None = None


class _Refusal(Exception):
    """Its text completes a sentence that begins with the file's name."""


def read_map(path: Path, named_by: str = "map.load: ") -> StoredMap:
    """Nothing is allocated before the file's size has borne the header out."""
    try:
        if not path.is_file():
            raise _Refusal("is no file" if path.exists() else "does not exist: make it with map.save alone")
        with path.open("rb") as file:
            stored = _read(file)
        _check(stored)
    except _Refusal as refusal:
        raise InputError(f"{named_by}{path} {refusal}") from None
    except OSError as error:
        raise InputError(f"{named_by}{path} cannot be read: {error.strerror}") from error
    return stored


def write_map(path: Path, stored: StoredMap) -> None:
    """The file is the old one or the new one, whatever happens. What could not be read again is not written."""
    header = np.zeros(1, HEADER)
    counts = len(stored.places), len(stored.links), len(stored.points), len(stored.tree.centres)
    header[0] = (MAGIC, VERSION if stored.grid else _WITHOUT_GRID, stored.is_metric, *counts, stored.upright_from_map)
    tables = (stored.places, stored.links, stored.points, stored.words, *stored.tree)
    kinds = [kind for kind, _ in _layout(header[0])]
    arrays = [header, *(np.ascontiguousarray(table, kind.base) for table, kind in zip(tables, kinds, strict=True))]
    if stored.grid:
        grid_header, *grid_tables = _packed(stored.grid)
        arrays = [header, grid_header, *arrays[1:], *grid_tables]
    try:
        _check_counts(header[0])
        _check(stored)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path.resolve(), *_with_checksum(arrays))
    except _Refusal as refusal:
        raise InputError(f"the map is not saved, and {path} is as it was: the new one {refusal}") from None
    except OSError as error:
        raise InputError(f"the map is not saved, and {path} is as it was: {error.strerror}") from error


def fingerprint(path: Path) -> tuple[int, bytes] | None:
    """The size and the checksum, by which a map is known under any name; None if there is no file with content."""
    try:
        size = path.stat().st_size
        if not size or not path.is_file():
            return None
        with path.open("rb") as file:
            file.seek(max(0, size - _CHECKSUM_SIZE))
            return size, file.read(_CHECKSUM_SIZE)
    except OSError:  # Reading or writing it will say why.
        return None


def check_writable(path: Path) -> None:
    """Refuse a file that a save would fail at, or that is someone else's, before the run that it should keep."""
    try:
        folder = next(each for each in path.resolve().parents if each.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise InputError(
                f"map.save: {path} cannot be written, since {folder} is no folder that this user may change"
            )
        if path.exists() and not (path.is_file() and _begins_as_map(path)):
            raise InputError(f"map.save: {path} exists and is not a map, so it is not replaced: name another file")
    except OSError as error:
        raise InputError(f"map.save: {path} cannot be written: {error.strerror}") from error


def _begins_as_map(path: Path) -> bool:
    with path.open("rb") as file:
        return MAGIC.startswith(file.read(len(MAGIC)))


def _layout(header: np.void) -> list[tuple[np.dtype, int]]:
    """The type and the length of each table after the header."""
    return [
        (PLACE, int(header["places"])),
        (_LINK, int(header["links"])),
        (POINT, int(header["points"])),
        (_WORD, int(header["points"])),
        (_CHILDREN, NODES),
        (_CENTRE, int(header["centres"])),
    ]


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _with_checksum(arrays: list[np.ndarray]) -> Iterator[bytes | memoryview]:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(_bytes_of(array), checksum)
        yield _bytes_of(array)
    yield checksum.to_bytes(_CHECKSUM_SIZE, "little")


def _read(file: BinaryIO) -> StoredMap:
    header = _read_header(file)
    _check_counts(header[0])
    layout = _layout(header[0])
    headers = [header]
    if header[0]["version"] != _WITHOUT_GRID:
        headers.append(
            np.frombuffer(file.read(_GRID_HEADER.itemsize).ljust(_GRID_HEADER.itemsize, b"\0"), _GRID_HEADER)
        )
        resolution, submaps, cells = headers[1][0].item()
        layout += [(_SUBMAP, submaps), (np.dtype("i1"), cells), (np.dtype("u1"), cells)]
    expected = (
        sum(each.nbytes for each in headers) + sum(kind.itemsize * count for kind, count in layout) + _CHECKSUM_SIZE
    )
    _check_size(os.fstat(file.fileno()).st_size, expected)
    tables = [np.zeros(count, kind) for kind, count in layout]
    for table in tables:
        file.readinto(_bytes_of(table))  # type: ignore[attr-defined]
    *_, checksum = _with_checksum([*headers, *tables])
    if file.read() != checksum:
        raise _Refusal("is damaged: its checksum is wrong")
    places, links, points, words, children, centres, *grid_tables = tables
    return StoredMap(
        is_metric=bool(header[0]["is_metric"]),
        upright_from_map=header[0]["upright_from_map"],
        places=places,
        links=links,
        points=points,
        words=words,
        tree=Tree(children, centres),
        grid=_unpacked(resolution, *grid_tables) if grid_tables else None,
    )


def _packed(grid: Submaps) -> list[np.ndarray]:
    """The grid's header and its three tables."""
    submaps = np.array([(each.pose, *each.log_odds.shape) for each in grid.items], _SUBMAP)
    log_odds = np.concatenate([each.log_odds.ravel() for each in grid.items])
    heights = np.concatenate([each.heights.ravel() for each in grid.items])
    return [np.array([(grid.resolution, len(submaps), len(log_odds))], _GRID_HEADER), submaps, log_odds, heights]


def _unpacked(resolution: float, submaps: np.ndarray, log_odds: np.ndarray, heights: np.ndarray) -> Submaps:
    shapes = np.column_stack([submaps["rows"], submaps["columns"]]).astype(int)
    sizes = shapes.prod(axis=1)
    if not (len(submaps) and ((shapes > 0) & (shapes <= _MAX_SUBMAP_SIDE)).all() and sizes.sum() == len(log_odds)):
        raise _Refusal("is damaged: the grid's cells do not add up")
    pieces = zip(
        submaps["pose"], shapes, *(np.split(each, sizes.cumsum()[:-1]) for each in (log_odds, heights)), strict=True
    )
    return Submaps(
        [Submap(pose.copy(), odds.reshape(shape), tops.reshape(shape)) for pose, shape, odds, tops in pieces],
        resolution,
    )


def _read_header(file: BinaryIO) -> np.ndarray:
    start = file.read(HEADER.itemsize)
    if not MAGIC.startswith(start[: len(MAGIC)]):
        raise _Refusal("is not a map that map.save has written")
    header = np.frombuffer(start.ljust(HEADER.itemsize, b"\0"), HEADER)
    version = header[0]["version"]
    if version > VERSION:
        raise _Refusal(f"has format version {version}, which is newer than this release's {VERSION}: update voldor_ros")
    if len(start) < HEADER.itemsize:
        raise _Refusal(f"is cut short: it has only {len(start)} bytes")
    if version < _WITHOUT_GRID:
        raise _Refusal(f"is damaged: there is no format version {version}")
    return header


def _check_counts(header: np.void) -> None:
    limits = {"places": MAX_PLACES, "links": _MAX_LINKS, "points": MAX_PLACES * FEATURES, "centres": NODES * BRANCHES}
    for name, limit in limits.items():
        if header[name] > limit:
            raise _Refusal(f"is too large: it has {header[name]:,} {name}, and the limit is {limit:,}")


def _check_size(size: int, expected: int) -> None:
    memory = memory_limit()
    if size < expected:
        raise _Refusal(f"is cut short: it has {size:,} of its {expected:,} bytes")
    if size > expected:
        raise _Refusal(f"is too large: it has {size:,} bytes, and its header accounts for {expected:,}")
    if size > _MEMORY_FRACTION * memory:
        raise _Refusal(f"is too large: it has {size / 1e6:,.0f} MB, and this process may use {memory / 1e6:,.0f} MB")


def _check(stored: StoredMap) -> None:
    """A right checksum does not make the values safe: the kernels check no index."""
    places = stored.places
    children = stored.tree.children
    depths = stored.points["depth"]
    with np.errstate(all="ignore"):
        faults = {
            "it has no places": len(places) == 0,
            "a pose is not rigid": not _are_rigid(places["pose"]) or not _are_rigid(stored.upright_from_map[None]),
            "a depth is out of range": not _are_lengths(places["scene_depth"])
            or not _are_lengths(depths[~np.isnan(depths)]),
            "a rate of turn is out of range": not (np.abs(places["turn_rate"]) < _MAX_LENGTH).all(),
            "a ray is out of range": not (np.abs(stored.points["ray"]) < _MAX_RAY).all(),
            "a place has too many points": (places["points"] > FEATURES).any(),
            "the points do not add up": places["points"].sum() != len(stored.points),
            "a link leads to no place": (stored.links >= len(places)).any(),
            "a word is out of range": (stored.words >= WORDS).any(),
            "the vocabulary does not add up": (children > BRANCHES).any() or children.sum() != len(stored.tree.centres),
        }
        if stored.grid:
            faults |= {
                "the grid's resolution is out of range": not _RESOLUTIONS[0] < stored.grid.resolution < _RESOLUTIONS[1],
                "a submap's pose is not rigid": not _are_rigid(np.array([each.pose for each in stored.grid.items])),
            }
    for fault, is_found in faults.items():
        if is_found:
            raise _Refusal(f"is damaged: {fault}")


def _are_lengths(values: np.ndarray) -> bool:
    return bool(((values > 1 / _MAX_LENGTH) & (values < _MAX_LENGTH)).all())


def _are_rigid(poses: np.ndarray) -> bool:
    rotations = poses[:, :3, :3]
    return bool(
        (np.abs(poses) < _MAX_LENGTH).all()
        and (poses[:, 3] == (0, 0, 0, 1)).all()
        and (np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)) < _RIGID_TOLERANCE).all()
        and (np.linalg.det(rotations) > 0).all()
    )
