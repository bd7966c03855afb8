"""The sliding window: the last few flows, their poses, and the depth that carries scale from one to the next."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.estimate import RIGID
from voldor_ros.geometry import two_view
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, scaled_about, transform
from voldor_ros.geometry.sampling import nearest
from voldor_ros.tracking.epipolar_gradient import tells_depth
from voldor_ros.voldor.residual import ResidualModel
from voldor_ros.voldor.solver import Prior, Solved, Solver
from voldor_ros.voldor.view import View

_CARRIED_VOTES = 0.5  # Much of the last window's depth came from flows that are still in this one.
_SENSOR_VOTES = 1.5  # More than one flow's, fewer than two's.
_CARRIED_DECAY = 1.15  # Each hand-over makes the carried depth this much less certain.
_MIN_OVERALL_FRACTION = 0.3  # A view that is mostly horizon has no useful median.
_MAX_CHANGE = 2.0  # Of the typical depth from one view to the next. More comes from the remains of a failed flow.
_NEAR = 3.0  # Typical inverse depths: a near point, but no rare one.
_MAX_ZOOM = 3.0  # No flow follows what has grown more between two views.
_MAX_NEARNESS = 50.0  # No point is this many times nearer than the scene's typical one.


class ScaleMemory(NamedTuple):
    """What outlives a restart beside the typical depth, so that a monocular camera roughly keeps its scale."""

    overall_fraction: float = 1.0
    """The median inverse depth of all pixels, over that of the sure ones."""
    speed: float = 0.0
    """In typical depths per second."""


class Window:
    """VOLDOR's window, anchored at its newest view.

    So its depth belongs to the present, and what a camera that moves forward sees now was in view before.
    """

    def __init__(self, camera: Camera, model: ResidualModel, size: int, rounds: int) -> None:
        self.camera = camera
        self.views: list[View] = []
        """Newest first."""
        self.depth = DepthMap.unknown((camera.height, camera.width))
        self.reliable_depth = self.depth
        """Without what the flow has only guessed. Poses and the scale rest on this."""
        self.rigidness = np.ones((camera.height, camera.width), np.float32)
        """Of the newest flow."""
        self.typical_inverse_depth = 1.0
        """The median of the last good map's sure pixels."""
        self.memory = ScaleMemory()
        self.scale_correction = 1.0
        """The product of all factors by which the world was rescaled."""
        self._rays = camera.rays(camera.grid).astype(np.float32)
        self._size = size
        self._solver = Solver(camera, model, rounds)

    @property
    def anchor(self) -> View:
        """The newest view."""
        return self.views[0]

    def start(self, view: View) -> None:
        """Begin anew at this view."""
        self.views = [view]
        self.rigidness = np.ones_like(self.rigidness)
        self._adopt(view.sensor.dense if view.sensor else DepthMap.unknown(self.rigidness.shape))

    def carry(self, depth: DepthMap, flow: np.ndarray, anchor_from_new: np.ndarray) -> DepthMap:
        """A depth of the anchor as a new frame sees it, read where that frame's flow ends."""
        there, sigma = self.depth_along(depth, flow)
        back = invert(anchor_from_new)[2].astype(np.float32)
        positions = self.camera.grid + flow
        x = (positions[..., 0] - self.camera.cx) / self.camera.fx
        y = (positions[..., 1] - self.camera.cy) / self.camera.fy
        ratio = back[0] * x + back[1] * y + back[2] + back[3] * there
        ratio[ratio < 0.1] = np.nan
        return DepthMap(there / ratio, _CARRIED_DECAY * sigma / ratio**2)

    def depth_along(self, depth: DepthMap, flow: np.ndarray) -> DepthMap:
        """A depth of the anchor, as it is at the end of a new frame's flow."""
        positions = self.camera.grid + flow
        return DepthMap(
            inverse_depth=cv2.remap(depth.inverse_depth, positions, None, cv2.INTER_NEAREST, borderValue=np.nan),
            sigma=cv2.remap(depth.sigma, positions, None, cv2.INTER_NEAREST, borderValue=np.nan),
        )

    def predict_flow(self, anchor_from_new: np.ndarray) -> np.ndarray:
        """A rough flow (H, W, 2) from a new frame with this pose to the anchor, from the anchor's depth."""
        pixels = self.camera.grid[4::8, 4::8]
        rotated = self.camera.rays(pixels) @ anchor_from_new[:3, :3].T
        shift = anchor_from_new[:3, 3]
        sure = self.reliable_depth.sure()[1::2, 1::2].astype(np.float32)
        values = np.where(sure > 0, self.reliable_depth.inverse_depth[1::2, 1::2], 0)
        filled = _spread(values) / (_spread(sure) + 1e-7)
        positions = pixels
        for _ in range(3):  # The depth is read where the flow ends.
            there = nearest(filled, positions / 2)
            here = there * rotated[..., 2] / np.maximum(1.0 - there * shift[2], 0.2)
            positions = np.nan_to_num(self.camera.project(rotated + here[..., None] * shift))
        flow = np.clip(positions - pixels, -self.camera.width, self.camera.width)
        return cv2.resize(flow.astype(np.float32), self.camera.size)

    def advance(self, view: View, refine: Callable[[np.ndarray], np.ndarray] | None) -> None:
        """Make a tracked view the anchor, and solve for its depth and rigidness. The older poses are reused.

        `refine` turns the raw rigidness of the view's flow into a better world_from_camera for it.
        """
        assert view.flow is not None
        anchor_from_new = invert(self.anchor.world_from_camera) @ view.world_from_camera
        self.views = [view, *self.views[: self._size]]
        positions = self.camera.grid + view.flow
        priors = [Prior(self.carry(self.depth, view.flow, anchor_from_new), _CARRIED_VOTES)]
        if view.sensor is not None:
            priors.append(Prior(view.sensor.dense, _SENSOR_VOTES))
        triangulated = two_view.triangulate(anchor_from_new.astype(np.float32), self._rays, self._rays_at(positions))
        triangulated = np.clip(triangulated, 0, _MAX_NEARNESS * self.typical_inverse_depth)
        guess = triangulated
        for prior in priors:
            guess = np.where(prior.depth.known(), prior.depth.inverse_depth, guess)

        def update_poses(raw_rigidness: np.ndarray) -> np.ndarray:
            assert refine is not None
            view.world_from_camera = refine(raw_rigidness)
            return self._frames_from_newest()

        visible = view.visible.working
        solved = self._solver.solve(
            flows=np.array([each.flow for each in self.views[:-1]]),
            frame_from_newest=self._frames_from_newest(),
            guesses=[guess, triangulated],
            priors=priors,
            typical=self.typical_inverse_depth,
            usable=visible & self.camera.contains(positions) & nearest(visible, positions) & ~view.blank,
            update_poses=update_poses if refine else None,
        )
        del self.views[len(solved.rigidness) + 1 :]
        self._adopt(self._combine(solved, priors))

    def may_be_new(self, pixels: np.ndarray) -> np.ndarray:
        """Which of the anchor's pixels (N, 2), if they are near, were out of view before. No flow can vouch for them.

        A camera that backs away sees all its near points first in this way.
        """
        if len(self.views) < 2:
            return np.zeros(len(pixels), bool)
        points = self.camera.rays(pixels) / (_NEAR * self.typical_inverse_depth)
        return ~self.camera.contains(self.camera.project(transform(self._frames_from_newest()[0], points)))

    def move(self, world_from_camera: Mapping[int, np.ndarray]) -> None:
        """Take over adjusted poses, by view number. Views without one stay fixed relative to their successor."""
        correction = np.eye(4)
        for view in self.views:
            if view.number in world_from_camera:
                correction = world_from_camera[view.number] @ invert(view.world_from_camera)
            view.world_from_camera = correction @ view.world_from_camera

    def rescale(self, factor: float, centre: np.ndarray) -> None:
        """Make the world `factor` times as large around a point."""
        for view in self.views:
            view.world_from_camera = scaled_about(view.world_from_camera, factor, centre)
        self.depth = self.depth.scaled(factor)
        self.reliable_depth = self.reliable_depth.scaled(factor)
        self.typical_inverse_depth /= factor
        self.scale_correction *= factor

    def _rays_at(self, positions: np.ndarray) -> np.ndarray:
        """(H, W, 2), without z."""
        return cv2.transform(positions, np.linalg.inv(self.camera.matrix)[:2])

    def _frames_from_newest(self) -> np.ndarray:
        return invert(np.array([view.world_from_camera for view in self.views[1:]])) @ self.anchor.world_from_camera

    def _combine(self, solved: Solved, priors: list[Prior]) -> DepthMap:
        """The flows' depth where they are rigid, made surer by the priors that agree with it."""
        self.rigidness = solved.rigidness[0]
        inverse_depth, sigma = solved.depth
        carried = priors[0].depth
        sigma = np.where(solved.agreement[0] > RIGID, np.fmin(sigma, carried.sigma), sigma)
        sigma[(self.rigidness < RIGID) | self.anchor.blank] = np.inf
        old_from_new = self._frames_from_newest()[0]
        sigma[old_from_new[2, 2] + inverse_depth * old_from_new[2, 3] > _MAX_ZOOM] = np.inf
        from_flows = DepthMap(inverse_depth, sigma)
        if self.anchor.sensor is None:
            return from_flows
        return self._fuse_with_sensor(from_flows, self.anchor.sensor.dense, agreement=solved.agreement[1])

    def _fuse_with_sensor(self, from_flows: DepthMap, sensor: DepthMap, agreement: np.ndarray) -> DepthMap:
        """The two weighed by their variances. Where the flows disagree with a trusted sensor, something moves."""
        inverse_depth, sigma = from_flows
        flows_sure = from_flows.sure()
        # A car ahead at our own speed has no flow, as if infinitely far: only a sure depth overrides a sensor.
        outvoted = flows_sure & (agreement < RIGID)
        trusted = sensor.known() & ~outvoted
        self.rigidness = np.where(trusted, np.minimum(self.rigidness, 2 * agreement), self.rigidness)
        with np.errstate(invalid="ignore"):
            fraction = np.where(flows_sure, sensor.sigma**2 / (sensor.sigma**2 + sigma**2), 0)
        fused = sensor.inverse_depth + fraction * (inverse_depth - sensor.inverse_depth)
        return DepthMap(np.where(trusted, fused, inverse_depth), np.where(trusted, sensor.sigma, sigma))

    def _adopt(self, depth: DepthMap) -> None:
        had_depth = self.depth.is_usable()
        known = depth.known() & self.anchor.visible.working
        self.rigidness[self.anchor.visible.fixed] = 0.0
        self.depth = depth.only(known)
        self.reliable_depth = self._reliable(self.depth)
        if self.depth.is_usable():
            typical = float(np.median(self.reliable_depth.inverse_depth[self.reliable_depth.sure()][::4]))
            if had_depth and len(self.views) > 1:
                before = self.typical_inverse_depth
                typical = min(max(typical, before / _MAX_CHANGE), before * _MAX_CHANGE)
            self.typical_inverse_depth = typical
            overall = float(np.median(self.depth.inverse_depth[known][::4]))
            overall_fraction = max(overall / self.typical_inverse_depth, _MIN_OVERALL_FRACTION)
            self.memory = ScaleMemory(overall_fraction, self._speed())

    def _reliable(self, depth: DepthMap) -> DepthMap:
        """The part that a sensor or the texture vouches for; the whole, if that is too little to use."""
        if len(self.views) < 2:
            return depth
        travel = invert(self._frames_from_newest()[0])[:3, 3]
        is_reliable = tells_depth(self.camera, self.anchor.small.gray, travel)
        if self.anchor.sensor is not None:
            is_reliable |= self.anchor.sensor.dense.known()
        reliable = depth.only(is_reliable)
        return reliable if reliable.is_usable() else depth

    def _speed(self) -> float:
        """Between the two newest views, in typical depths per second."""
        if len(self.views) < 2:
            return 0.0
        newest, before = self.views[:2]
        step = float(np.linalg.norm(newest.world_from_camera[:3, 3] - before.world_from_camera[:3, 3]))
        return step * self.typical_inverse_depth / max(newest.stamp - before.stamp, 1e-6)


def _spread(values: np.ndarray) -> np.ndarray:
    """A narrow blur, plus a faint wide one that reaches into the holes."""
    return cv2.blur(values, (5, 5)) + 1e-3 * cv2.blur(values, (41, 41))
