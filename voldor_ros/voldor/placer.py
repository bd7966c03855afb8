"""Placing a new frame against the window from its flow alone: no initial guess is needed."""

from typing import NamedTuple

import numpy as np

from voldor_ros.flow.polish import level_exposure
from voldor_ros.geometry import two_view
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, per_axis, scaled, transform
from voldor_ros.geometry.placement import Placement
from voldor_ros.geometry.sampling import nearest
from voldor_ros.voldor.corner_fit import MIN_CORNERS, Assumptions, CornerFit
from voldor_ros.voldor.pose import find_pose
from voldor_ros.voldor.solver import PARALLEL_SECTION
from voldor_ros.voldor.view import View
from voldor_ros.voldor.window import Window

_MIN_SAMPLES = 40  # Pixels with a depth. From fewer, P3P's hypotheses repeat each other.
_DRAWN_SAMPLES = 4096  # Pixels among which the hypotheses choose; more would only cost time.
_BANDWIDTH_SHARE = 0.3  # Of the median flow, whose error grows with its length: the width of the mode's kernel.
_MIN_BANDWIDTH = 3.0  # Pixels at working size. Three points' noise spreads the hypotheses even without motion.
_NO_TRANSLATION = 0.5  # Pixels of the view. If a rotation explains the corners this well, it is all that is seen.
_SPEED_WEIGHT = 0.7  # Of the last speed against the last depth. Over a gap, speed changes less.
_SPEED_GATE = 3.0  # If the two differ by more than this factor, the robot has stopped or set off: depth alone counts.

# Blur and a rolling shutter defeat the corners. The dense flow then suffices if it passes all of these.
_DENSE_ERROR = 2.5  # Working pixels within which the flow agrees with the pose.
_DENSE_SHARE = 0.4  # Of the pixels with a depth, that must agree.
_DENSE_IMAGE_SHARE = 0.1  # Of all pixels, that must agree: a small patch may be one moving thing.
_DENSE_CORRELATION = 0.7  # Of the two images where it agrees. RAFT invents a smooth flow between unrelated ones.
_DENSE_SLACK = 5.0  # The corners' errors are then taken to be this many times larger.


class Found(NamedTuple):
    """A pose from the flow, and the fit that gave it."""

    placement: Placement
    fit: CornerFit
    assumed: Assumptions

    def refined_pose(self, rigidness: np.ndarray) -> np.ndarray:
        """world_from_camera, fitted again without what moves; as it was if that fails."""
        refined = self.fit.refine(self.placement.world_from_camera, self.assumed, rigidness)
        return (refined or self.placement).world_from_camera


class Placer:
    """Finds the pose of one new view, which has its flow to the anchor."""

    def __init__(self, window: Window, camera: Camera, view: View, corners: np.ndarray) -> None:
        assert view.flow is not None
        self._window = window
        self._camera = camera
        self._view = view
        self._flow = view.flow
        self._world_from_anchor = window.anchor.world_from_camera
        self._fit = CornerFit(window, camera, view, corners)
        self._no_depth = DepthMap.unknown(len(corners))

    def place(self, random: np.random.Generator) -> Found | None:
        """The pose, or None if the flow does not show a rigid scene."""
        assumed = Assumptions(self._no_depth)
        anchor_from_new = self._mode_of_poses(random) if self._window.depth.is_usable() else None
        if anchor_from_new is not None:
            carried = self._window.carry(self._flow, anchor_from_new)
            assumed = Assumptions(carried.at(self._fit.working_pixels))
            found = self._refined(anchor_from_new, assumed)
            if found is None and self._is_densely_supported(anchor_from_new, carried):
                found = self._refined(anchor_from_new, assumed._replace(slack=_DENSE_SLACK))
            if found is not None:
                return found
        if np.count_nonzero(self._fit.is_precise) < MIN_CORNERS:
            return None
        return self._by_rotation(assumed) or self._by_essential_matrix()

    def _refined(self, anchor_from_new: np.ndarray, assumed: Assumptions) -> Found | None:
        placement = self._fit.refine(self._world_from_anchor @ anchor_from_new, assumed)
        return None if placement is None else Found(placement, self._fit, assumed)

    def _mode_of_poses(self, random: np.random.Generator) -> np.ndarray | None:
        """anchor_from_new by P3P, between the anchor's points and the pixels whose flow ends on them."""
        window = self._window
        depth = window.depth_along(self._flow)
        rows, columns = np.nonzero(depth.sure())
        if len(rows) < _MIN_SAMPLES:
            return None
        chosen = random.integers(len(rows), size=_DRAWN_SAMPLES)
        rows, columns = rows[chosen], columns[chosen]
        pixels = window.camera.grid[rows, columns]
        moves = self._flow[rows, columns]
        points = window.camera.rays(pixels + moves) / depth.inverse_depth[rows, columns, None]
        width = max(_MIN_BANDWIDTH, _BANDWIDTH_SHARE * float(np.median(np.linalg.norm(moves, axis=1))))
        rigidness = nearest(window.rigidness, pixels + moves)
        with PARALLEL_SECTION:
            pose = find_pose(points, window.camera.rays(pixels), rigidness, width / window.camera.focal, random)
        return None if pose is None else invert(pose)

    def _is_densely_supported(self, anchor_from_new: np.ndarray, depth: DepthMap) -> bool:
        camera = self._window.camera
        sure = depth.sure()
        points = camera.rays(camera.grid[sure]) / depth.inverse_depth[sure, None]
        rigid_places = camera.project(transform(anchor_from_new, points))
        places = (camera.grid + self._flow)[sure]
        agrees = np.linalg.norm(rigid_places - places, axis=1) < _DENSE_ERROR
        if np.count_nonzero(agrees) < max(_DENSE_SHARE * len(agrees), _DENSE_IMAGE_SHARE * sure.size):
            return False
        new = _detail(self._view)[sure][agrees]
        old = nearest(_detail(self._window.anchor), places[agrees])
        return bool(new @ old > _DENSE_CORRELATION * np.linalg.norm(new) * np.linalg.norm(old))

    def _by_rotation(self, assumed: Assumptions) -> Found | None:
        """A pure rotation, if that explains the corners."""
        new, old = self._fit.rays[:2, self._fit.is_precise]
        rotation, remaining = two_view.fit_rotation(new, old)
        if not np.median(remaining) * self._camera.focal < _NO_TRANSLATION:
            return None
        unseen_angle = _NO_TRANSLATION / self._camera.focal
        spread = unseen_angle * per_axis(1.0 / self._overall_inverse_depth, 0.3)
        placement = self._fit.placement(self._world_from_anchor @ rotation, np.diag(spread**2), parallax=0.0)
        return Found(placement, self._fit, assumed)

    def _by_essential_matrix(self) -> Found | None:
        """The pose from two views alone, scaled to the anchor's depth, or else to the last depth and speed."""
        window = self._window
        new, old = self._fit.rays[:2, self._fit.is_precise]
        motion = two_view.fit_essential(new, old)
        if motion is None:
            return None
        in_anchor = window.depth.at(self._camera.pixels_in(window.camera, self._fit.pixels[1, self._fit.is_precise]))
        sure = in_anchor.sure()
        expected: float | np.ndarray
        if np.count_nonzero(sure) >= MIN_CORNERS:
            new = new[sure]
            old = old[sure]
            expected = in_anchor.inverse_depth[sure]
            coasted = 0.0
        else:
            expected = self._overall_inverse_depth
            elapsed = self._view.stamp - window.anchor.stamp
            coasted = window.memory.speed / window.typical_inverse_depth * elapsed

        found = None
        for _ in range(2):  # Refinement changes the depths that set the scale.
            motion = scaled(motion, float(np.median(two_view.triangulate(invert(motion), old, new) / expected)))
            ratio = coasted / (float(np.linalg.norm(motion[:3, 3])) + 1e-12)
            if 1 / _SPEED_GATE < ratio < _SPEED_GATE:
                motion = scaled(motion, ratio**_SPEED_WEIGHT)
            found = self._refined(motion, Assumptions(self._no_depth, holds_length=True))
            if found is None:
                return None
            motion = invert(self._world_from_anchor) @ found.placement.world_from_camera
        return found

    @property
    def _overall_inverse_depth(self) -> float:
        """The median that the last map had over all its pixels, as the corners are spread."""
        return self._window.typical_inverse_depth * self._window.memory.overall_share


def _detail(view: View) -> np.ndarray:
    """The small image round a mean of zero."""
    return level_exposure(view.small.gray) - 128.0
