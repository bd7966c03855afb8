"""COLMAP's cameras.bin, images.bin and points3D.bin. Its ids count from 1, and its top left pixel is at (0.5, 0.5)."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.lie import invert, to_quaternion

_PINHOLE = 1  # The id of that camera model.
_POINT_2D = np.dtype([("pixel", "<f8", 2), ("point", "<i8")])


class ModelImage(NamedTuple):
    """One registered image."""

    name: str
    camera: int
    """An index of the cameras."""
    world_from_camera: np.ndarray


class ModelPoints(NamedTuple):
    """M points, and their K observations in the order of the points."""

    positions: np.ndarray
    """(M, 3)."""
    colours: np.ndarray
    """(M, 3) BGR."""
    errors: np.ndarray
    """(M,) the mean reprojection error of each, in pixels."""
    track_lengths: np.ndarray
    """(M,)."""
    images: np.ndarray
    """(K,) indices of the images."""
    pixels: np.ndarray
    """(K, 2)."""


def write_model(folder: Path, cameras: Sequence[Camera], images: Sequence[ModelImage], points: ModelPoints) -> None:
    """The three files, for cameras without distortion."""
    with (folder / "cameras.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(cameras)))
        for index, each in enumerate(cameras, 1):
            file.write(
                struct.pack("<IiQQ4d", index, _PINHOLE, *each.size, each.fx, each.fy, each.cx + 0.5, each.cy + 0.5)
            )
    in_images = _write_images(folder / "images.bin", images, points)
    tracks = np.split(np.column_stack([points.images + 1, in_images]).astype("<u4"), np.cumsum(points.track_lengths))
    with (folder / "points3D.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(points.positions)))
        rows = zip(points.positions, points.colours, points.errors, tracks[:-1], strict=True)
        for index, (position, colour, error, track) in enumerate(rows, 1):
            file.write(struct.pack("<Q3d3BdQ", index, *position, *colour[::-1], error, len(track)) + track.tobytes())


def _write_images(path: Path, images: Sequence[ModelImage], points: ModelPoints) -> np.ndarray:
    """Returns each observation's index (K,) among those of its image."""
    table = np.empty(len(points.images), _POINT_2D)
    table["pixel"] = points.pixels + 0.5
    table["point"] = np.repeat(np.arange(1, len(points.positions) + 1), points.track_lengths)
    order = np.argsort(points.images, kind="stable")
    rows_of_images = np.split(order, np.searchsorted(points.images[order], np.arange(1, len(images))))
    in_images = np.empty(len(table), np.int64)
    with path.open("wb") as file:
        file.write(struct.pack("<Q", len(images)))
        for index, (image, rows) in enumerate(zip(images, rows_of_images, strict=True), 1):
            pose = invert(image.world_from_camera)
            file.write(struct.pack("<I7dI", index, *np.roll(to_quaternion(pose), 1), *pose[:3, 3], image.camera + 1))
            file.write(image.name.encode() + b"\0" + struct.pack("<Q", len(rows)) + table[rows].tobytes())
            in_images[rows] = np.arange(len(rows))
    return in_images
