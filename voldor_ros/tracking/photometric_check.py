"""The photometric check: how well a pose explains a whole new image, given a keyframe with its depth.

A wrong match on repeated texture satisfies the landmarks that made it, but not the rest of the image. So the check
chooses between two hypotheses for a frame's pose, or finds them ambiguous.
"""

import math

import cv2
import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, se3_log, transform
from voldor_ros.geometry.sampling import bilinear, detail, thinned
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement, PoseSource

_SAMPLES = 10_000  # Pixels at most, which bounds the cost at any working size.
_MIN_SAMPLES = 200  # In view. Fewer may look alike by chance.
_GRID = 8  # Cells along each side, which are also compared one by one.
_MIN_CELL_SAMPLES = 25  # The same as above, for one cell.
_BLUR = 1.0  # Pixels. It forgives the small errors of a depth map.
_GAP_SAMPLES = 200  # Points that measure how far two poses lie apart.
_SAME = 2.0  # Working pixels. Poses that lie nearer together differ by their noise alone.
_BETTER = 0.9  # Of the other pose's mismatch: what the pose that lies nearer to the prediction must reach to win.
_FAR_BETTER = 0.75  # The same for the other.
_FAIR_SUPPORT = 0.6  # Most of the points then agree closely.
_EXPLAINED = 0.1  # The mismatch of a cell of the image that a pose explains.
_UNEXPLAINED = 0.5  # And of one that it does not.
_OWN_CELLS = 4  # Fewer may be explained by chance.


class ReferenceImage:
    """A keyframe's pixels of sure depth. Nothing changes it, so the tracker's thread can be handed it."""

    def __init__(self, camera: Camera, gray: np.ndarray, depth: DepthMap, world_from_camera: np.ndarray) -> None:
        self._camera = camera
        self.position = world_from_camera[:3, 3].copy()
        rows, columns = np.nonzero(thinned(depth.sure(), _SAMPLES))
        points = camera.rays(camera.grid[rows, columns]) / depth.inverse_depth[rows, columns, None]
        self._points = transform(world_from_camera, points)
        self._cells = rows * _GRID // camera.height * _GRID + columns * _GRID // camera.width
        self._values = softened(gray)[rows, columns]

    def mismatch(self, image: np.ndarray, world_from_camera: np.ndarray) -> float:
        """One minus the correlation with a new, `softened` image at this pose: 0 for a perfect match, 1 for none.

        NaN if too little of the keyframe would be in view.
        """
        seen, old, new = self._compared(image, world_from_camera)
        if np.count_nonzero(seen) < _MIN_SAMPLES:
            return math.nan
        return 1.0 - float(old @ new / (np.linalg.norm(old) * np.linalg.norm(new) + 1e-9))

    def mismatches(self, image: np.ndarray, world_from_camera: np.ndarray) -> np.ndarray:
        """The same (G²,) for each cell of a grid over the keyframe."""
        seen, old, new = self._compared(image, world_from_camera)
        cells = self._cells[seen]
        count, shared, old_energy, new_energy = (
            np.bincount(cells, values, minlength=_GRID**2) for values in (None, old * new, old * old, new * new)
        )
        return np.where(count >= _MIN_CELL_SAMPLES, 1.0 - shared / np.sqrt(old_energy * new_energy + 1e-9), np.nan)

    def gap(self, one: np.ndarray, other: np.ndarray) -> float:
        """The pixels by which the scene lies apart under two poses: its upper quartile, for far things hardly do."""
        points = self._points[:: len(self._points) // _GAP_SAMPLES + 1]
        pixels = self._pixels(points, one)
        seen = self._camera.contains(pixels)
        if not seen.any():
            return float(self._camera.width)
        gaps = np.linalg.norm(pixels - self._pixels(points, other), axis=1)[seen]
        return float(np.quantile(np.nan_to_num(gaps, nan=self._camera.width), 0.75))

    def _compared(self, image: np.ndarray, world_from_camera: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which points are in view, and the old and the new image's values at those."""
        pixels = self._pixels(self._points, world_from_camera)
        seen = self._camera.contains(pixels)
        return seen, self._values[seen], bilinear(image, pixels[seen])

    def _pixels(self, points: np.ndarray, world_from_camera: np.ndarray) -> np.ndarray:
        return self._camera.project(transform(invert(world_from_camera), points))


def softened(gray: np.ndarray) -> np.ndarray:
    """A gray image as it is compared."""
    return cv2.GaussianBlur(detail(gray), (0, 0), _BLUR)


class PhotometricCheck:
    """Chooses between poses for one frame by the whole image, at working size, and else by the prediction."""

    def __init__(
        self, reference: ReferenceImage, gray: np.ndarray, predicted: np.ndarray, is_propagated: bool = False
    ) -> None:
        self._reference = reference
        self._image = softened(gray)
        self.predicted = predicted
        """world_from_camera."""
        self.is_propagated = is_propagated
        """Whether an IMU or wheels have measured that prediction."""
        self._mismatches: dict[bytes, float] = {}

    def choose(self, first: PoseMeasurement, second: PoseMeasurement) -> PoseMeasurement:
        """The better one; the first if they are alike."""
        gap = self._reference.gap
        if gap(first.world_from_camera, second.world_from_camera) < _SAME:
            return first
        nearer, further = sorted((first, second), key=lambda each: gap(self.predicted, each.world_from_camera))
        if self.mismatch(nearer) < _BETTER * self.mismatch(further):
            return nearer
        is_further_better = self.mismatch(further) < _FAR_BETTER * self.mismatch(nearer)
        if is_further_better and not self.is_expected(nearer) and not self.explains_own_region(nearer, further):
            return further
        return as_ambiguous(nearer, further.world_from_camera)

    def is_expected(self, measurement: PoseMeasurement) -> bool:
        """Whether the map's points and the last velocity agree on it. If the image does not, much of it is hidden."""
        is_tracked = measurement.by is PoseSource.TRACKER and measurement.support > _FAIR_SUPPORT
        return is_tracked and self._reference.gap(self.predicted, measurement.world_from_camera) < _SAME

    def explains_own_region(self, one: PoseMeasurement, other: PoseMeasurement) -> bool:
        """Whether a pose explains a part of the image that the other cannot. Then something large moves."""
        own, others = (self._reference.mismatches(self._image, each.world_from_camera) for each in (one, other))
        return int(np.count_nonzero((own < _EXPLAINED) & (others > _UNEXPLAINED))) >= _OWN_CELLS

    def best_of(self, poses: list[np.ndarray]) -> np.ndarray:
        """The pose that explains the image best."""
        return poses[np.argmin(np.nan_to_num([self._reference.mismatch(self._image, pose) for pose in poses], nan=2.0))]

    def mismatch(self, measurement: PoseMeasurement) -> float:
        """Of the whole image: 0 for a perfect match, 1 for none, NaN if that cannot be told."""
        key = measurement.world_from_camera.tobytes()
        if key not in self._mismatches:
            self._mismatches[key] = self._reference.mismatch(self._image, measurement.world_from_camera)
        return self._mismatches[key]


def as_ambiguous(measurement: PoseMeasurement, second_hypothesis: np.ndarray) -> PoseMeasurement:
    """The measurement, marked as ambiguous, with the other pose that fits too."""
    return measurement._replace(
        doubt=Doubt.AMBIGUOUS, second_hypothesis=se3_log(invert(measurement.world_from_camera) @ second_hypothesis)
    )
