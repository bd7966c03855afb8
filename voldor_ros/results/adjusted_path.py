"""A run's refined path after the global bundle adjustment, and what that knows of the poses beside the landmarks.

The IMU, the wheels, the ground and a depth camera's geometry enter as they were fused: by each step from one keyframe
to the next, with the covariance that was reported for its frames. Where the images see well, the landmarks outweigh it.
"""

import bisect
from collections.abc import Callable, Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Estimate
from voldor_ros.estimator.factors.factor import Factor
from voldor_ros.estimator.factors.relative_pose import AbsolutePose, RelativePose, UncertainPose
from voldor_ros.estimator.state import pose_key
from voldor_ros.geometry.lie import adjoint, invert, per_axis, rigid, se3_log
from voldor_ros.geometry.similarity import rigid_part, scale_of, similarity
from voldor_ros.mapping.global_adjustment.adjustment import adjust
from voldor_ros.mapping.global_adjustment.archive import KeyframeArchive
from voldor_ros.mapping.global_adjustment.frame_poses import FrameFitter
from voldor_ros.mapping.global_adjustment.solver import Estimates
from voldor_ros.results.history import History

_REGISTERED = 0.003  # Radians, and scene depths: the deviation of a loop, and of a pose in a saved map or a LiDAR's.
_LEAST_STEP = 1e-5  # The same for a step, whatever was reported.


class AdjustedPath(NamedTuple):
    """The result."""

    similarities: np.ndarray
    """See `History.refined_similarities`."""
    estimates: Estimates


class _Keyframe(NamedTuple):
    """As the refined path has it."""

    pose: np.ndarray
    scene_depth: float

    def covariance(self, angle: float) -> np.ndarray:
        """(6, 6) of a pose whose error moves the scene by about this angle."""
        return np.diag((angle * per_axis(self.scene_depth, 1.0)) ** 2)


class PathAdjustment:
    """Follows a run whose keyframes go into the archive. With `is_registered`, a LiDAR has placed every frame."""

    def __init__(self, archive: KeyframeArchive, is_registered: bool) -> None:
        self.archive = archive
        self._is_registered = is_registered
        self._numbers: list[int] = []
        self._stamps: list[float] = []
        self._covariances: list[np.ndarray] = []
        """Of each frame's step, in that frame."""
        self._rescaled: list[float] = []

    def add(self, estimate: Estimate) -> None:
        """Record a frame."""
        to_camera = adjoint(rigid(estimate.pose[:3, :3].T))
        self._numbers.append(estimate.number)
        self._stamps.append(estimate.stamp)
        self._covariances.append(to_camera @ estimate.covariance @ to_camera.T)
        self._rescaled.append(estimate.rescaled)

    def run(self, history: History, check: Callable[[], None]) -> AdjustedPath:
        """Adjust, once. `check` is called often, and may raise to give up."""
        archive, path = self.archive, history.refined_similarities()
        check()
        if archive.failure:
            raise archive.failure
        if not any(len(archive.tracks(index).observations.landmark) for index in range(len(archive.images))):
            raise ValueError("no landmark was seen in two keyframes: the camera must move")
        rows = [history.row(number) for number in self._numbers]
        poses, scales = rigid_part(path[rows]), np.array([scale_of(each) for each in path[rows]])
        later = np.append(np.cumprod(self._rescaled[:0:-1])[::-1], 1.0)  # By which the path was rescaled after a frame.
        for index, image in enumerate(archive.images):
            archive.rescale(index, later[self._place(image.last_seen)] * scales[self._place(image.number)])
        keyframes = {
            each.number: _Keyframe(poses[self._place(each.number)], each.scene_depth) for each in archive.images
        }

        anchors = self._anchors(keyframes, history)
        factors = [*self._steps(keyframes, poses, later * scales), *_loops(keyframes, history), *anchors]
        depths_before = [archive.tracks(index).patches.inverse_depth for index in range(len(archive.images))]
        start = {number: keyframe.pose for number, keyframe in keyframes.items()}
        estimates = adjust(archive, start, factors, holds_first=not anchors, check=check)
        ratios = self._depth_ratios(depths_before, estimates)
        moved = {
            number: similarity(
                estimates.values[pose_key(number)], scales[self._place(number)] * ratios.get(number, 1.0)
            )
            for number in keyframes
        }
        path = history.corrected(path, moved)
        moved |= self._fitted_frames(path[rows], keyframes, FrameFitter(archive, estimates), check)
        return AdjustedPath(history.corrected(path, dict(sorted(moved.items()))), estimates)

    def _place(self, number: int) -> int:
        """Of a frame among those that were recorded."""
        return bisect.bisect_left(self._numbers, number)

    def _steps(self, keyframes: dict[int, _Keyframe], poses: np.ndarray, units: np.ndarray) -> list[Factor]:
        """`poses` (N, 4, 4) are all frames', and `units` (N,) the length in that path of each one's own unit."""
        factors: list[Factor] = []
        for first, second in pairwise(keyframes):
            frames = slice(self._place(first) + 1, self._place(second) + 1)
            stretch = np.array([per_axis(unit, 1.0) for unit in units[frames]])
            carried = adjoint(invert(keyframes[second].pose) @ poses[frames]) * stretch[:, None]
            covariance = (carried @ np.array(self._covariances[frames]) @ carried.swapaxes(1, 2)).sum(axis=0)
            factors.append(_between(keyframes, first, second, covariance + keyframes[second].covariance(_LEAST_STEP)))
        return factors

    def _anchors(self, keyframes: dict[int, _Keyframe], history: History) -> list[Factor]:
        """A keyframe stays near where a LiDAR or a saved map has placed it."""
        localised = set(history.localised()[0])
        return [
            AbsolutePose(number, UncertainPose(keyframe.pose, keyframe.covariance(_REGISTERED)))
            for number, keyframe in keyframes.items()
            if self._is_registered or history.row(number) in localised
        ]

    def _depth_ratios(self, before: list[np.ndarray], estimates: Estimates) -> dict[int, float]:
        """By frame number: how much further the first camera's landmarks lie now. Its dense depth follows them."""
        archive, ratios = self.archive, {}
        for index, (image, old, new) in enumerate(zip(archive.images, before, estimates.inverse_depths, strict=True)):
            is_ahead = (old > 0) & (new > 0)
            is_first = archive.cameras[image.camera].rig_index == 0
            if is_first and is_ahead.any() and not archive.tracks(index).is_sensed.any():
                ratios[image.number] = float(np.median(old[is_ahead] / new[is_ahead]))
        return ratios

    def _fitted_frames(
        self, path: np.ndarray, keyframes: Collection[int], fitter: FrameFitter, check: Callable[[], None]
    ) -> dict[int, np.ndarray]:
        """By frame number: better similarities than those (N, 4, 4) which the keyframes' corrections give."""
        poses, fitted = rigid_part(path), {}
        for frame in (each for each in self.archive.frames if each.number not in keyframes):
            check()
            place = self._place(frame.number)
            before, after = place - 1, min(place + 1, len(poses) - 1)
            elapsed = self._stamps[after] - self._stamps[before]
            twist = se3_log(invert(poses[before]) @ poses[after]) / elapsed if elapsed > 0 else np.zeros(6)
            if (pose := fitter.fitted(frame, poses[place], twist)) is not None:
                fitted[frame.number] = similarity(pose, scale_of(path[place]))
        return fitted


def _loops(keyframes: dict[int, _Keyframe], history: History) -> list[Factor]:
    """The pose graph has closed them, and they stay closed even where no landmark is matched across."""
    numbers = np.array(list(keyframes))
    ends = ([int(numbers[np.abs(numbers - number).argmin()]) for number in loop] for loop in history.loop_numbers)
    return [_between(keyframes, old, new, keyframes[new].covariance(_REGISTERED)) for old, new in ends if old != new]


def _between(keyframes: dict[int, _Keyframe], first: int, second: int, covariance: np.ndarray) -> Factor:
    return RelativePose(
        first, second, UncertainPose(invert(keyframes[first].pose) @ keyframes[second].pose, covariance)
    )
