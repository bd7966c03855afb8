"""The path of a run, as reported online and as corrected since."""

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.estimate import Estimate
from voldor_ros.geometry.lie import invert


class History:
    """Keeps one pose for each frame. The odometry itself keeps none, so that it can run for ever."""

    def __init__(self) -> None:
        self._numbers: list[int] = []
        self._poses: list[np.ndarray] = []
        self._steps: dict[int, np.ndarray | None] = {}
        """For each keyframe, its latest pose in the keyframe before; None where a new map began."""

    def add(self, estimate: Estimate) -> None:
        """Record a frame, and the revisions that came with it."""
        self._numbers.append(estimate.number)
        self._poses.append(estimate.pose)
        last = None
        for number, pose in estimate.revised.items():
            self._steps[number] = self._steps.get(number) if last is None else invert(last) @ pose
            last = pose

    def repeat(self) -> None:
        """Record a frame that was skipped: the pose is held."""
        self._numbers.append(self._numbers[-1] if self._numbers else -1)
        self._poses.append(self._poses[-1] if self._poses else np.eye(4))

    def online(self) -> np.ndarray:
        """(N, 4, 4) as known when each frame arrived."""
        return np.array(self._poses).reshape(-1, 4, 4)

    def refined(self) -> np.ndarray:
        """(N, 4, 4) after all corrections."""
        numbers, poses = np.array(self._numbers), self.online()
        keyframes, last, correction = {}, np.eye(4), np.eye(4)
        for number, step in self._steps.items():
            online = poses[min(int(np.searchsorted(numbers, number)), len(poses) - 1)]
            keyframes[number] = last = correction @ online if step is None else last @ step
            correction = last @ invert(online)
        return corrected(numbers, poses, keyframes)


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
