"""Detects a mismatch between the map's scale and a depth sensor's.

After one step of a wrong length, the map's landmarks may all agree with that length. The sensor's new landmarks are
then the outliers, and never pull the scale back. The mismatch shows as one ratio, all over the image, of the sensor's
depth to the flow's. A faulty sensor gives many ratios, and beside something large that moves, the rest of the scene
gives a ratio of one.
"""

import numpy as np

from voldor_ros.flow.polish import polish_corners
from voldor_ros.geometry import two_view
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.sampling import nearest
from voldor_ros.tracking.corners import cell_size, find_corners
from voldor_ros.voldor.view import View

_CORNERS = 300  # Cells of the image, each with one corner at most.
_MIN_CORNERS = 20  # Fewer may all lie on one thing that moves.
_MIN_PARALLAX = 5.0  # Working pixels. With less, the flow's own error would count.
_MIN_TELLING = 0.3  # The fraction of the matches that must have it. A few that seem to are mostly the wrong ones.
_MIRRORED = 0.8  # Low in the image, a smaller ratio may be of what a glossy floor mirrors, which lies behind it.
_MAX_OFF_LINE = 0.7  # Working pixels from the epipolar line. A corner further off is a wrong match, or moves.
_NEAR = 0.2  # The fraction within which a ratio counts as one.
_MAX_NEAR = 0.1  # Of the ratios, that may be so by chance.
_MAX_SPREAD = 0.5  # Between the ratios' quartiles, over their median. Sparse scans give a third.


def depth_ratios(new: View, old: View, old_from_new: np.ndarray, camera: Camera) -> np.ndarray | None:
    """The sensor's depth over the flow's (N,), at corners that are surely matched; None if too few have moved."""
    if new.sensor is None:
        return None
    assert new.flow is not None
    sensed = new.sensor.dense
    corners = find_corners(
        new.small.gray, sensed.sure() & new.visible.working, cell_size(new.small.gray.shape, _CORNERS)
    )
    positions, is_precise = polish_corners(
        new.small.gray, old.small.gray, corners, corners + nearest(new.flow, corners)
    )
    rotated = camera.rays(corners) @ old_from_new[:3, :3].T
    by_flow = two_view.triangulate(old_from_new, camera.rays(corners), camera.rays(positions))
    by_sensor = sensed.at(corners).inverse_depth
    larger = np.maximum(by_flow, by_sensor)

    def seen_at(inverse_depth: np.ndarray) -> np.ndarray:
        return camera.project(rotated + inverse_depth[:, None] * old_from_new[:3, 3])

    parallax = np.linalg.norm(seen_at(larger) - camera.project(rotated), axis=1)
    off_line = np.linalg.norm(seen_at(by_flow) - positions, axis=1)
    is_matched = is_precise & (off_line < _MAX_OFF_LINE)
    is_mirrored = (corners[:, 1] > camera.cy) & (by_flow < _MIRRORED * by_sensor)
    tells = is_matched & (parallax > _MIN_PARALLAX) & ~is_mirrored
    if np.count_nonzero(tells) < max(_MIN_CORNERS, _MIN_TELLING * np.count_nonzero(is_matched & ~is_mirrored)):
        return None
    return by_flow[tells] / by_sensor[tells]


class ScaleMismatch:
    """Two keyframes in a row must show the mismatch, because a map often recovers from a single wrong step."""

    def __init__(self) -> None:
        self._last_correction: float | None = None

    def scale_correction(self, ratios: np.ndarray) -> float | None:
        """Take in a keyframe's ratios (N,). The factor by which the map is too small, if there is a mismatch."""
        lower, median, upper = np.quantile(ratios, [0.25, 0.5, 0.75])
        is_mismatched = upper - lower < _MAX_SPREAD * median and np.mean(np.abs(ratios - 1.0) < _NEAR) < _MAX_NEAR
        last_correction = self._last_correction
        self._last_correction = float(median) if is_mismatched else None
        if not is_mismatched or last_correction is None or (last_correction > 1.0) != (median > 1.0):
            return None
        return float(median)
