"""The path of a run, as reported online and as corrected since."""

import bisect

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.estimate import Estimate
from voldor_ros.geometry.lie import invert


class History:
    """Keeps one pose for each frame. The odometry itself keeps none, so that it can run for ever."""

    def __init__(self, is_registered: bool = False) -> None:
        self._is_registered = is_registered
        self._numbers: list[int] = []
        self._poses: list[tuple[np.ndarray, np.ndarray]] = []
        """As reported, and before loop closure."""
        self._steps: dict[int, np.ndarray | None] = {}
        """For each keyframe, its latest pose in the keyframe before; None where a new map began."""
        self._places: dict[int, np.ndarray] = {}
        self._loops: list[tuple[int, int]] = []

    def add(self, estimate: Estimate) -> None:
        """Record a frame, and the revisions that came with it."""
        self._numbers.append(estimate.number)
        self._poses.append((estimate.map_pose if self._is_registered else estimate.pose, estimate.registered_pose))
        last = None
        for number, pose in () if self._is_registered else estimate.revised.items():
            self._steps[number] = self._steps.get(number) if last is None else invert(last) @ pose
            last = pose
        if estimate.loop is not None:
            self._loops.append(estimate.loop)
            self._places = {}
        self._places.update(estimate.places)

    def repeat(self) -> None:
        """Record a frame that was skipped: the pose is held."""
        self._numbers.append(self._numbers[-1] if self._numbers else -1)
        self._poses.append(self._poses[-1] if self._poses else (np.eye(4), np.eye(4)))

    def row(self, number: int) -> int:
        """The place in the path of the frame with this number."""
        return min(bisect.bisect_left(self._numbers, number), len(self._numbers) - 1)

    def loops(self) -> np.ndarray:
        """(L, 2) the rows that each loop joins."""
        return np.array([self.row(number) for loop in self._loops for number in loop], int).reshape(-1, 2)

    def online(self) -> np.ndarray:
        """(N, 4, 4) as known when each frame arrived."""
        return np.array([pose for pose, _ in self._poses]).reshape(-1, 4, 4)

    def refined(self) -> np.ndarray:
        """(N, 4, 4) after all corrections."""
        numbers, poses = np.array(self._numbers), np.array([pose for _, pose in self._poses]).reshape(-1, 4, 4)
        keyframes, last, correction = {}, np.eye(4), np.eye(4)
        for number, step in self._steps.items():
            online = poses[self.row(number)]
            keyframes[number] = last = correction @ online if step is None else last @ step
            correction = last @ invert(online)
        return corrected(numbers, corrected(numbers, poses, keyframes), self._places if self._loops else {})


def corrected(numbers: np.ndarray, poses: np.ndarray, keyframes: dict[int, np.ndarray]) -> np.ndarray:
    """The poses (N, 4, 4) of frames with rising numbers (N,), bent to pass through new poses of some of them."""
    keys = np.array([number for number in keyframes if len(numbers) and numbers[0] <= number <= numbers[-1]])
    if not len(keys):
        return poses
    corrections = np.array([keyframes[key] for key in keys]) @ invert(poses[np.searchsorted(numbers, keys)])
    place = np.interp(numbers, keys, np.arange(len(keys)))
    before, after = corrections[place.astype(int)] @ poses, corrections[np.ceil(place).astype(int)] @ poses
    result = before + (place % 1)[:, None, None] * (after - before)
    result[:, :3, :3] = Rotation.from_matrix(result[:, :3, :3]).as_matrix()
    return result
