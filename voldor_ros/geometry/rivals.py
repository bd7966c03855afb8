"""Deciding between two poses for one frame, and owning up when that cannot be done."""

import numpy as np

from voldor_ros.geometry.lie import invert, se3_log
from voldor_ros.geometry.likeness import Reference, softened
from voldor_ros.geometry.placement import Doubt, PlacedBy, Placement

_SAME = 2.0  # Working pixels. Poses that lie nearer together differ by their noise alone.
_BETTER = 0.9  # Of the other pose's mismatch: what the pose that lies nearer to the prediction must reach to win.
_FAR_BETTER = 0.75  # The same for the other.
_FAIR_SUPPORT = 0.6  # Most of the points then agree closely.
_EXPLAINED = 0.1  # The mismatch of a cell of the image that a pose explains.
_UNEXPLAINED = 0.5  # And of one that it does not.
_OWN_CELLS = 4  # Fewer may be explained by chance.


class Judge:
    """Judges poses for one frame by the whole image, at working size, and else by the prediction."""

    def __init__(
        self, reference: Reference, gray: np.ndarray, predicted: np.ndarray, is_reckoned: bool = False
    ) -> None:
        self._reference = reference
        self._image = softened(gray)
        self.predicted = predicted
        """world_from_camera."""
        self.is_reckoned = is_reckoned
        """Whether an IMU or wheels have measured that prediction."""
        self._mismatches: dict[bytes, float] = {}

    def choose(self, first: Placement, second: Placement) -> Placement:
        """The better one; the first if they are alike."""
        gap = self._reference.gap
        if gap(first.world_from_camera, second.world_from_camera) < _SAME:
            return first
        nearer, further = sorted((first, second), key=lambda each: gap(self.predicted, each.world_from_camera))
        if self.mismatch(nearer) < _BETTER * self.mismatch(further):
            return nearer
        is_further_better = self.mismatch(further) < _FAR_BETTER * self.mismatch(nearer)
        if is_further_better and not self.is_expected(nearer) and not self.holds_its_own(nearer, further):
            return further
        return in_doubt(nearer, further.world_from_camera)

    def is_expected(self, placement: Placement) -> bool:
        """Whether the map's points and the last velocity agree on it. If the image does not, much of it is hidden."""
        is_tracked = placement.by is PlacedBy.TRACKER and placement.support > _FAIR_SUPPORT
        return is_tracked and self._reference.gap(self.predicted, placement.world_from_camera) < _SAME

    def holds_its_own(self, one: Placement, other: Placement) -> bool:
        """Whether a pose explains a part of the image that the other cannot. Then something large moves."""
        own, others = (self._reference.mismatches(self._image, each.world_from_camera) for each in (one, other))
        return int(np.count_nonzero((own < _EXPLAINED) & (others > _UNEXPLAINED))) >= _OWN_CELLS

    def best_of(self, poses: list[np.ndarray]) -> np.ndarray:
        """The pose that explains the image best."""
        return poses[np.argmin(np.nan_to_num([self._reference.mismatch(self._image, pose) for pose in poses], nan=2.0))]

    def mismatch(self, placement: Placement) -> float:
        """Of the whole image: 0 for a perfect match, 1 for none, NaN if that cannot be told."""
        key = placement.world_from_camera.tobytes()
        if key not in self._mismatches:
            self._mismatches[key] = self._reference.mismatch(self._image, placement.world_from_camera)
        return self._mismatches[key]


def in_doubt(placement: Placement, rival: np.ndarray) -> Placement:
    """The placement, knowing of another pose which fits too."""
    return placement._replace(doubt=Doubt.AMBIGUOUS, rival=se3_log(invert(placement.world_from_camera) @ rival))
