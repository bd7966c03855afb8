"""The path of a run, as reported online and as corrected since."""

import bisect

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.geometry.lie import invert, scaled_about
from voldor_ros.geometry.similarity import rescaled_pose, rigid_part, scale_of, similarity
from voldor_ros.mapping.keyframe_path import KeyframePath

_LOST_SHARE = 1e4  # Of a correction, over a tracked frame's: nearly all of the error arose while tracking was lost.


class History:
    """Keeps one pose for each frame. The odometry itself keeps none, so that it can run for ever."""

    def __init__(self, is_registered: bool = False) -> None:
        self._is_registered = is_registered
        self._numbers: list[int] = []
        self._shares: list[float] = []
        self._reported: list[np.ndarray] = []
        self._before_loops: list[np.ndarray] = []
        self._keyframe_path = KeyframePath(takes_revisions=True)
        self._keyframes: dict[int, np.ndarray] = {}
        """The latest pose that the keyframe path has given to each."""
        self._places: dict[int, np.ndarray] = {}
        """Similarities, by rising frame number."""
        self._localised: dict[int, np.ndarray] = {}
        """The poses in a loaded map, by row."""
        self.loop_numbers: list[tuple[int, int]] = []
        """Of the two frames that each loop joins."""

    def add(self, estimate: Estimate) -> None:
        """Record a frame, and the revisions that came with it."""
        correction = self._keyframe_path.add(estimate)
        if correction is not None:
            self._rescale(correction)
        self._numbers.append(estimate.number)
        self._shares.append(_LOST_SHARE if estimate.state == TrackingState.LOST else 1.0)
        self._before_loops.append(estimate.registered_pose)
        if self._is_registered:  # The sweeps give better poses than vision's revisions do.
            self._reported.append(estimate.map_pose)
        else:
            self._reported.append(estimate.pose)
            self._keyframes |= self._keyframe_path.keyframes
        if estimate.loop is not None:
            self.loop_numbers.append(estimate.loop)
        if estimate.places:
            first = min(estimate.places)
            while self._places and next(reversed(self._places)) >= first:  # Some of them may have been thinned out.
                self._places.popitem()
            self._places |= similarities_of_places(estimate)
        if estimate.localised:
            self._localised[len(self._numbers) - 1] = estimate.map_pose

    def repeat(self) -> None:
        """Record a frame that was skipped: the pose is held."""
        self._numbers.append(self._numbers[-1] if self._numbers else -1)
        self._shares.append(0.0)
        for poses in (self._reported, self._before_loops):
            poses.append(poses[-1] if poses else np.eye(4))

    def row(self, number: int) -> int:
        """The row in the path of the frame with this number."""
        return min(bisect.bisect_left(self._numbers, number), len(self._numbers) - 1)

    def loops(self) -> np.ndarray:
        """(L, 2) the rows that each loop joins."""
        return np.array([self.row(number) for loop in self.loop_numbers for number in loop], int).reshape(-1, 2)

    def online(self) -> np.ndarray:
        """The poses (N, 4, 4) as known when each frame arrived."""
        return np.array(self._reported).reshape(-1, 4, 4)

    def localised(self) -> tuple[list[int], np.ndarray]:
        """The rows at which the pose in a loaded map was known, and those poses (N, 4, 4) as they were then."""
        return list(self._localised), np.array(list(self._localised.values())).reshape(-1, 4, 4)

    def refined(self) -> np.ndarray:
        """The poses (N, 4, 4) after all corrections."""
        return rigid_part(self.refined_similarities())

    def refined_similarities(self) -> np.ndarray:
        """The refined poses, each with the scale that takes the odometry's lengths there to the path's."""
        poses = np.array(self._before_loops).reshape(-1, 4, 4)
        adjusted = self.corrected(poses, self._keyframes)
        if self._places:
            return self.corrected(adjusted, self._places)
        if len(adjusted):  # A rescaling has moved the start.
            adjusted[:, :3, 3] += self._reported[0][:3, 3] - adjusted[0, :3, 3]
        return adjusted

    def corrected(self, poses: np.ndarray, keyframes: dict[int, np.ndarray]) -> np.ndarray:
        """The function of this name, for poses (N, 4, 4) of this run's rows."""
        return corrected(np.array(self._numbers), poses, keyframes, np.cumsum(self._shares))

    def _rescale(self, correction: np.ndarray) -> None:
        """Correct the scale of the path so far by this similarity. The online path keeps its end, where it goes on."""
        poses = np.array(self._before_loops)
        self._before_loops = list(scaled_about(poses, scale_of(correction), poses[-1, :3, 3]))
        self._keyframes = {number: rescaled_pose(pose, correction) for number, pose in self._keyframes.items()}


def similarities_of_places(estimate: Estimate) -> dict[int, np.ndarray]:
    """The poses of an estimate's places, each with its scale."""
    return {number: similarity(pose, estimate.place_scales[number]) for number, pose in estimate.places.items()}


def corrected(
    numbers: np.ndarray, poses: np.ndarray, keyframes: dict[int, np.ndarray], progress: np.ndarray | None = None
) -> np.ndarray:
    """The poses (N, 4, 4) of frames with rising numbers (N,), corrected to pass through new poses of some of them.

    If those are similarities, so are the results. In between, the correction is linear in `progress` (N,), or else in
    the numbers.
    """
    keys = np.array([number for number in keyframes if len(numbers) and numbers[0] <= number <= numbers[-1]])
    if not len(keys):
        return poses
    rows, along = np.searchsorted(numbers, keys), numbers if progress is None else progress
    corrections = np.array([keyframes[key] for key in keys]) @ invert(poses[rows])
    position = np.interp(along, along[rows], np.arange(len(keys)))  # 2.5 is halfway from the third key to the fourth.
    before = corrections[position.astype(int)] @ poses
    after = corrections[np.ceil(position).astype(int)] @ poses
    result = before + (position % 1)[:, None, None] * (after - before)
    scales = np.linalg.norm(result[:, :3, :1], axis=1, keepdims=True)
    result[:, :3, :3] = scales * Rotation.from_matrix(result[:, :3, :3] / scales).as_matrix()
    return result
