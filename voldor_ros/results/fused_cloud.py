"""The keyframes' points, fused into one coloured cloud of bounded size."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from voldor_ros.estimate import Keyframe
from voldor_ros.geometry.lie import invert, transform

_STEP = 3  # Pixels.
_FARTHEST = 3.0  # Median depths. Beyond, errors along the ray smear the cloud.
_VOXEL = 0.006  # Median depths: about the distance between neighbouring points.
_MIN_PIECE = 100


class FusedCloud:
    """Keeps each keyframe's points in its camera's frame, so that later corrections of its pose carry them along."""

    def __init__(self, max_points: int) -> None:
        self._max_points, self._count, self._thinning = max_points, 0, 1
        self._pieces: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self._random = np.random.default_rng(0)

    def add(self, keyframe: Keyframe, camera_pose: np.ndarray, corrected_pose: np.ndarray) -> None:
        """Take in a keyframe, with the camera's pose at it before and after correction."""
        points, colours = keyframe.cloud(_STEP)
        if not len(points):
            return
        points = transform(invert(camera_pose), points).astype(np.float32)
        near = np.flatnonzero(points[:, 2] < _FARTHEST * np.median(points[:, 2]))
        chosen = self._random.permutation(near)[: max(_MIN_PIECE, len(near) // self._thinning)]
        self._pieces[keyframe.number] = points[chosen], colours[chosen], corrected_pose
        self._count += len(chosen)
        if self._count > self._max_points:
            pieces = list(self._pieces.items())
            if self._count > 2 * _MIN_PIECE * len(pieces):
                self._thinning *= 2
                self._pieces = {key: (xyz[::2].copy(), bgr[::2].copy(), pose) for key, (xyz, bgr, pose) in pieces}
            else:
                self._pieces = dict(pieces[::2])
            self._count = sum(len(piece[0]) for piece in self._pieces.values())

    @property
    def poses(self) -> dict[int, np.ndarray]:
        """Each piece's pose, by frame number."""
        return {number: piece[2] for number, piece in self._pieces.items()}

    def remove(self, number: int) -> None:
        """Forget a keyframe's points, if there are any."""
        self._count -= len(self._pieces.pop(number, ((),))[0])

    def move(self, poses: Mapping[int, np.ndarray]) -> None:
        """Take over new poses, by frame number."""
        self._pieces = {key: (xyz, bgr, poses.get(key, pose)) for key, (xyz, bgr, pose) in self._pieces.items()}

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """One point (N, 3) for each voxel that holds any, and its BGR colour."""
        pieces = [piece for piece in self._pieces.values() if len(piece[0])]
        if not pieces:
            return np.zeros((0, 3)), np.zeros((0, 3), np.uint8)
        points = np.concatenate([transform(pose, xyz) for xyz, _, pose in pieces])
        voxel = _VOXEL * np.median([xyz[0, 2] for xyz, _, _ in pieces])
        kept = np.unique(np.floor(points / voxel).astype(np.int64) @ (1, 2**21, 2**42), return_index=True)[1]
        return points[kept], np.concatenate([bgr for _, bgr, _ in pieces])[kept]


def write_ply(path: Path, points: np.ndarray, colours: np.ndarray) -> None:
    """Binary PLY, from points (N, 3) and BGR colours."""
    table = np.empty(len(points), [("position", "<f4", 3), ("colour", "u1", 3)])
    table["position"], table["colour"] = points, colours[:, ::-1]
    properties = [f"float {name}" for name in "xyz"] + [f"uchar {name}" for name in ("red", "green", "blue")]
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(table)}"]
    lines += [f"property {each}" for each in properties]
    path.write_bytes("\n".join([*lines, "end_header\n"]).encode() + table.tobytes())
