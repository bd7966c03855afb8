"""Estimates a new frame's pose against the window from its flow alone: no initial guess is needed."""

import numpy as np

from voldor_ros.flow.polish import level_exposure
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.sampling import nearest
from voldor_ros.tracking.photometric_check import PhotometricCheck, as_ambiguous
from voldor_ros.tracking.pose_measurement import PoseMeasurement
from voldor_ros.voldor.corner_fit import MIN_CORNERS, Assumptions, CornerFit, FoundPose
from voldor_ros.voldor.pose_mode import find_pose
from voldor_ros.voldor.two_view_motion import TwoViewMotion
from voldor_ros.voldor.view import View
from voldor_ros.voldor.window import Window

_MIN_SAMPLES = 40  # Pixels with a depth. From fewer, P3P's hypotheses repeat each other.
_DRAWN_SAMPLES = 4096  # Pixels among which the hypotheses choose; more would only cost time.
_BANDWIDTH_FRACTION = 0.3  # Of the median flow, whose error grows with its length: the width of the mode's kernel.
_MIN_BANDWIDTH = 3.0  # Pixels at working size. Three points' noise spreads the hypotheses even without motion.
_FAIR_MISMATCH = 0.3  # A pose that explains the image so well by a sensor's depth needs no further check.

# Blur and a rolling shutter defeat the corners. The dense flow then suffices if it passes all of these.
_DENSE_ERROR = 2.5  # Working pixels within which the flow agrees with the pose.
_DENSE_FRACTION = 0.4  # Of the pixels with a depth, that must agree.
_DENSE_IMAGE_FRACTION = 0.1  # Of all pixels, that must agree: a small patch may be one moving thing.
_DENSE_CORRELATION = 0.7  # Of the two images where it agrees. RAFT invents a smooth flow between unrelated ones.
_DENSE_SLACK = 5.0  # The corners' errors are then taken to be this many times larger.


class FlowPoseEstimator:
    """Finds the pose of one new view, which has its flow to the anchor."""

    def __init__(
        self, window: Window, camera: Camera, view: View, corners: np.ndarray, check: PhotometricCheck
    ) -> None:
        assert view.flow is not None
        self._window = window
        self._view = view
        self._flow = view.flow
        self._check = check
        self._world_from_anchor = window.anchor.world_from_camera
        self._fit = CornerFit(window, camera, view, corners)
        self._two_view_motion = TwoViewMotion(window, camera, view, self._fit, check)

    def estimate_pose(self, random: np.random.Generator, tracked: PoseMeasurement | None) -> FoundPose | None:
        """The pose, or None if the flow does not show a rigid scene. `tracked` is the tracker's, which may win."""
        found = self._best(random, tracked)
        if found is None or tracked is not None:
            return found
        extrapolated = found.measurement._replace(world_from_camera=self._check.predicted)
        if self._check.explains_own_region(
            extrapolated, found.measurement
        ):  # Most of the flow may lie on a lorry that passes.
            return FoundPose(as_ambiguous(extrapolated, found.measurement.world_from_camera))
        return found

    def _best(self, random: np.random.Generator, tracked: PoseMeasurement | None) -> FoundPose | None:
        two_view_motion = self._two_view_motion
        found = self._by_depth(random)
        if tracked is not None:
            if found is None and two_view_motion.count < 2 * MIN_CORNERS:
                return None  # The flow has failed, and says nothing of the tracker's pose.
            found = self._better(FoundPose(tracked), found)
        has_sensor = self._window.anchor.sensor is not None
        is_vouched_for = has_sensor and found is not None and self._check.mismatch(found.measurement) < _FAIR_MISMATCH
        if is_vouched_for or two_view_motion.count < MIN_CORNERS:
            return found
        if rotated := two_view_motion.rotation():
            return found or rotated
        if found is None:
            return two_view_motion.motion()
        return self._better(found, two_view_motion.motion()) if has_sensor else two_view_motion.verified(found)

    def _better(self, first: FoundPose, second: FoundPose | None) -> FoundPose:
        if second is None:
            return first
        chosen = self._check.choose(first.measurement, second.measurement)
        winner = first if chosen.world_from_camera is first.measurement.world_from_camera else second
        return winner._replace(measurement=chosen)

    def _by_depth(self, random: np.random.Generator) -> FoundPose | None:
        """The pose from the anchor's depth."""
        anchor_from_new = self._mode_of_poses(random) if self._window.depth.is_usable() else None
        if anchor_from_new is None:
            return None
        carried = self._window.carry(self._window.reliable_depth, self._flow, anchor_from_new)
        assumed = Assumptions(carried.at(self._fit.working_pixels))
        found = self._fit.found(self._world_from_anchor @ anchor_from_new, assumed)
        if found is None and self._is_densely_supported(anchor_from_new, carried):
            found = self._fit.found(self._world_from_anchor @ anchor_from_new, assumed._replace(slack=_DENSE_SLACK))
        return found

    def _mode_of_poses(self, random: np.random.Generator) -> np.ndarray | None:
        """anchor_from_new by P3P, between the anchor's points and the pixels whose flow ends on them."""
        window = self._window
        depth = window.depth_along(window.reliable_depth, self._flow)
        rows, columns = np.nonzero(depth.sure() & self._view.visible.working)
        if len(rows) < _MIN_SAMPLES:
            return None
        chosen = random.integers(len(rows), size=_DRAWN_SAMPLES)
        rows, columns = rows[chosen], columns[chosen]
        pixels = window.camera.grid[rows, columns]
        moves = self._flow[rows, columns]
        points = window.camera.rays(pixels + moves) / depth.inverse_depth[rows, columns, None]
        width = max(_MIN_BANDWIDTH, _BANDWIDTH_FRACTION * float(np.median(np.linalg.norm(moves, axis=1))))
        rigidness = nearest(window.rigidness, pixels + moves)
        pose = find_pose(points, window.camera.rays(pixels), rigidness, width / window.camera.focal, random)
        return None if pose is None else invert(pose)

    def _is_densely_supported(self, anchor_from_new: np.ndarray, depth: DepthMap) -> bool:
        camera = self._window.camera
        sure = depth.sure()
        points = camera.rays(camera.grid[sure]) / depth.inverse_depth[sure, None]
        rigid_positions = camera.project(transform(anchor_from_new, points))
        positions = (camera.grid + self._flow)[sure]
        agrees = np.linalg.norm(rigid_positions - positions, axis=1) < _DENSE_ERROR
        if np.count_nonzero(agrees) < max(_DENSE_FRACTION * len(agrees), _DENSE_IMAGE_FRACTION * sure.size):
            return False
        new = _detail(self._view)[sure][agrees]
        old = nearest(_detail(self._window.anchor), positions[agrees])
        return bool(new @ old > _DENSE_CORRELATION * np.linalg.norm(new) * np.linalg.norm(old))


def _detail(view: View) -> np.ndarray:
    """The small image round a mean of zero."""
    return level_exposure(view.small.gray) - 128.0
