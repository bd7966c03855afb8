"""The keyframes' points, fused into one coloured cloud of bounded size."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Keyframe
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.similarity import scale_of
from voldor_ros.runtime.storing import write_whole

_STEP = 2  # Pixels between the points that are taken. Neighbouring depths say little that is new.
FARTHEST = 3.0  # Median depths. Beyond, errors along the ray smear the cloud.
_VOXEL = 0.006  # Median depths: about the distance between neighbouring points.
_MIN_KEYFRAME_POINTS = 100  # Points. Rather than thin the keyframes further, every second one is dropped.
_VOXEL_KEY = (1, 2**21, 2**42)  # Packs a voxel's three indices into one integer.


class _KeyframeCloud(NamedTuple):
    """One keyframe's points, in its camera's frame."""

    points: np.ndarray
    colours: np.ndarray
    pose: np.ndarray

    def halved(self) -> "_KeyframeCloud":
        return _KeyframeCloud(self.points[::2].copy(), self.colours[::2].copy(), self.pose)


class FusedCloud:
    """Keeps each keyframe's points in its camera's frame, so that later corrections of its pose carry them along."""

    def __init__(self, max_points: int) -> None:
        self._max_points = max_points
        self._count = 0
        self._thinning = 1
        self._clouds: dict[int, _KeyframeCloud] = {}
        self._random = np.random.default_rng(0)

    def add(self, keyframe: Keyframe, camera_pose: np.ndarray, corrected_pose: np.ndarray) -> None:
        """Take in a keyframe, with the camera's pose at it before and after correction."""
        points, colours = keyframe.cloud(_STEP)
        if not len(points):
            return
        points = transform(invert(camera_pose), points).astype(np.float32)
        near = np.flatnonzero(points[:, 2] < FARTHEST * np.median(points[:, 2]))
        chosen = self._random.permutation(near)[: max(_MIN_KEYFRAME_POINTS, len(near) // self._thinning)]
        self._clouds[keyframe.number] = _KeyframeCloud(points[chosen], colours[chosen], corrected_pose)
        self._count += len(chosen)
        if self._count > self._max_points:
            self._halve()

    @property
    def poses(self) -> dict[int, np.ndarray]:
        """Each keyframe's pose, by frame number."""
        return {number: cloud.pose for number, cloud in self._clouds.items()}

    def remove(self, number: int) -> None:
        """Forget a keyframe's points, if there are any."""
        if number in self._clouds:
            self._count -= len(self._clouds.pop(number).points)

    def move(self, poses: Mapping[int, np.ndarray]) -> None:
        """Take over new poses, by frame number."""
        for number, cloud in self._clouds.items():
            self._clouds[number] = cloud._replace(pose=poses.get(number, cloud.pose))

    def rescale(self, factor: float) -> None:
        """All depths so far were too small by this factor."""
        if factor != 1.0:
            self._clouds = {
                number: cloud._replace(points=cloud.points * factor) for number, cloud in self._clouds.items()
            }

    def snapshot(self) -> "FusedCloud":
        """A copy that later changes leave alone, for another thread. It shares the points."""
        other = copy.copy(self)
        other._clouds = dict(self._clouds)
        return other

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """One point (N, 3) for each voxel that holds any, and its BGR colour."""
        clouds = [cloud for cloud in self._clouds.values() if len(cloud.points)]
        if not clouds:
            return np.zeros((0, 3)), np.zeros((0, 3), np.uint8)
        points = np.concatenate([transform(cloud.pose, cloud.points) for cloud in clouds])
        colours = np.concatenate([cloud.colours for cloud in clouds])
        first_depths = [scale_of(cloud.pose) * cloud.points[0, 2] for cloud in clouds]  # The order is random.
        voxel = _VOXEL * np.median(first_depths)
        _, kept = np.unique(np.floor(points / voxel).astype(np.int64) @ _VOXEL_KEY, return_index=True)
        return points[kept], colours[kept]

    def _halve(self) -> None:
        if self._count > 2 * _MIN_KEYFRAME_POINTS * len(self._clouds):
            self._thinning *= 2
            self._clouds = {number: cloud.halved() for number, cloud in self._clouds.items()}
        else:
            self._clouds = dict(list(self._clouds.items())[::2])
        self._count = sum(len(cloud.points) for cloud in self._clouds.values())


def write_ply(path: Path, points: np.ndarray, colours: np.ndarray) -> None:
    """Binary PLY, from points (N, 3) and BGR colours."""
    table = np.empty(len(points), [("position", "<f4", 3), ("colour", "u1", 3)])
    table["position"] = points
    table["colour"] = colours[:, ::-1]
    properties = [f"float {name}" for name in "xyz"] + [f"uchar {name}" for name in ("red", "green", "blue")]
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(table)}"]
    lines += [f"property {each}" for each in properties]
    write_whole(path, "\n".join([*lines, "end_header\n"]).encode(), table.tobytes())
