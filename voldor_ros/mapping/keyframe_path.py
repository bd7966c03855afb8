"""The best path that the odometry alone gives: its keyframes, chained by their latest steps."""

import numpy as np

from voldor_ros.estimate import Estimate
from voldor_ros.geometry.lie import invert, orthonormal
from voldor_ros.geometry.similarity import rescaled_pose, scaling_about

_KEPT = 16  # Keyframes: twice as many as bundle adjustment moves.


class KeyframePath:
    """The path before loop closure. Its frame is `odom`, but unlike `odom` it may jump and be rescaled into metres.

    Without `takes_revisions`, the reported path is the better one, since a LiDAR or the floor's plane has shaped it.
    """

    def __init__(self, takes_revisions: bool) -> None:
        self._takes_revisions = takes_revisions
        self._path_from_registered = np.eye(4)
        self._start: np.ndarray | None = None
        self.pose = np.eye(4)
        """The camera's, at the last frame."""
        self.keyframes: dict[int, np.ndarray] = {}
        """The same at the newest keyframes, by frame number."""

    def add(self, estimate: Estimate, lag: np.ndarray | None = None) -> np.ndarray | None:
        """Go on to a frame, with its `FrameInput.lag`. If all earlier poses were rescaled, returns that similarity."""
        scale_correction = None
        if self._start is None:
            self._start = (self._path_from_registered @ estimate.registered_pose)[:3, 3]
        elif estimate.rescaled != 1.0:
            scale_correction = scaling_about(self._start, estimate.rescaled)
            self.keyframes = {number: rescaled_pose(pose, scale_correction) for number, pose in self.keyframes.items()}
            self._path_from_registered = (
                rescaled_pose(self.pose, scale_correction) @ invert(self.pose) @ self._path_from_registered
            )
        if estimate.revised:
            self._revise(estimate)
        self.pose = self._path_from_registered @ estimate.registered_pose @ (np.eye(4) if lag is None else lag)
        return scale_correction

    def cut(self) -> None:
        """No later revision is to be joined to the keyframes so far."""
        self.keyframes = {}

    def go_on_from(self, registered_pose: np.ndarray) -> None:
        """The last frame's pose has been declared to be this. The path does not move with it."""
        self._path_from_registered = self.pose @ invert(registered_pose)

    def _revise(self, estimate: Estimate) -> None:
        numbers = list(estimate.revised)
        oldest = next((each for each in numbers if each in self.keyframes), None)
        if self._takes_revisions and oldest is not None:
            self._path_from_registered = orthonormal(self.keyframes[oldest] @ invert(estimate.revised[oldest]))
            numbers = numbers[numbers.index(oldest) :]
        else:
            numbers = numbers[-1:]
        path_from_odom = self._path_from_registered @ estimate.registered_pose @ invert(estimate.pose)
        self.keyframes |= {number: path_from_odom @ estimate.revised[number] for number in numbers}
        self.keyframes = dict(list(self.keyframes.items())[-_KEPT:])
