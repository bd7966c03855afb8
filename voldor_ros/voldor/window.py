"""The sliding window: the last few flows, their poses, and the depth that carries scale from one to the next."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.estimate import RIGID
from voldor_ros.geometry import two_view
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, scaled_about
from voldor_ros.geometry.sampling import nearest
from voldor_ros.voldor.residual import ResidualModel
from voldor_ros.voldor.solver import Prior, Solved, Solver
from voldor_ros.voldor.view import View

_CARRIED_VOTES = 0.5  # Much of the last window's depth came from flows that are still in this one.
_SENSOR_VOTES = 1.5  # More than one flow's, fewer than two's.
_CARRIED_DECAY = 1.15  # Each hand-over makes the carried depth this much less certain.
_MIN_OVERALL_SHARE = 0.3  # A view that is mostly horizon has no useful median.
_MAX_NEARNESS = 50.0  # No point is this many times nearer than the scene's typical one.


class ScaleMemory(NamedTuple):
    """With the typical depth, it outlives a restart, and so keeps mono's scale roughly."""

    overall_share: float = 1.0
    """The median inverse depth of all pixels, over that of the sure ones."""
    speed: float = 0.0
    """In typical depths per second."""


class Window:
    """Anchored at its newest view: depth belongs to the present, and what is seen now was in view before."""

    def __init__(self, camera: Camera, usable: np.ndarray, model: ResidualModel, size: int, rounds: int) -> None:
        self.camera = camera
        self.views: list[View] = []
        """Newest first."""
        self.depth = DepthMap.unknown(usable.shape)
        self.rigidness = np.ones(usable.shape, np.float32)
        """Of the newest flow."""
        self.typical_inverse_depth = 1.0
        """The median of the last good map's sure pixels."""
        self.memory = ScaleMemory()
        self._rays = camera.rays(camera.grid).astype(np.float32)
        self._usable = usable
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
        self._adopt(view.sensor.dense if view.sensor else DepthMap.unknown(self._usable.shape))

    def carry(self, flow: np.ndarray, anchor_from_new: np.ndarray) -> DepthMap:
        """The anchor's depth as a new frame sees it, read where that frame's flow ends."""
        there, sigma = self.depth_along(flow)
        back = invert(anchor_from_new)[2].astype(np.float32)
        places = self.camera.grid + flow
        x = (places[..., 0] - self.camera.cx) / self.camera.fx
        y = (places[..., 1] - self.camera.cy) / self.camera.fy
        ratio = back[0] * x + back[1] * y + back[2] + back[3] * there
        ratio[ratio < 0.1] = np.nan
        return DepthMap(there / ratio, _CARRIED_DECAY * sigma / ratio**2)

    def depth_along(self, flow: np.ndarray) -> DepthMap:
        """The anchor's own depth at the end of a new frame's flow."""
        places = self.camera.grid + flow
        return DepthMap(
            inverse_depth=cv2.remap(self.depth.inverse_depth, places, None, cv2.INTER_NEAREST, borderValue=np.nan),
            sigma=cv2.remap(self.depth.sigma, places, None, cv2.INTER_NEAREST, borderValue=np.nan),
        )

    def predict_flow(self, anchor_from_new: np.ndarray) -> np.ndarray:
        """A rough flow (H, W, 2) from a new frame with this pose to the anchor, from the anchor's depth."""
        pixels = self.camera.grid[4::8, 4::8]
        turned = self.camera.rays(pixels) @ anchor_from_new[:3, :3].T
        shift = anchor_from_new[:3, 3]
        sure = self.depth.sure()[1::2, 1::2].astype(np.float32)
        values = np.where(sure > 0, self.depth.inverse_depth[1::2, 1::2], 0)
        filled = _spread(values) / (_spread(sure) + 1e-7)
        places = pixels
        for _ in range(3):  # The depth is read where the flow ends.
            there = nearest(filled, places / 2)
            here = there * turned[..., 2] / np.maximum(1.0 - there * shift[2], 0.2)
            places = np.nan_to_num(self.camera.project(turned + here[..., None] * shift))
        flow = np.clip(places - pixels, -self.camera.width, self.camera.width)
        return cv2.resize(flow.astype(np.float32), self.camera.size)

    def advance(self, view: View, refine: Callable[[np.ndarray], np.ndarray] | None) -> None:
        """Make a placed view the anchor, and solve for its depth and rigidness. The older poses are reused.

        `refine` turns the raw rigidness of the view's flow into a better world_from_camera for it.
        """
        assert view.flow is not None
        anchor_from_new = invert(self.anchor.world_from_camera) @ view.world_from_camera
        self.views = [view, *self.views[: self._size]]
        places = self.camera.grid + view.flow
        priors = [Prior(self.carry(view.flow, anchor_from_new), _CARRIED_VOTES)]
        if view.sensor is not None:
            priors.append(Prior(view.sensor.dense, _SENSOR_VOTES))
        triangulated = two_view.triangulate(anchor_from_new.astype(np.float32), self._rays, self._rays_at(places))
        triangulated = np.clip(triangulated, 0, _MAX_NEARNESS * self.typical_inverse_depth)
        guess = triangulated
        for prior in priors:
            guess = np.where(prior.depth.known(), prior.depth.inverse_depth, guess)

        def update_poses(raw_rigidness: np.ndarray) -> np.ndarray:
            assert refine is not None
            view.world_from_camera = refine(raw_rigidness)
            return self._frames_from_newest()

        solved = self._solver.solve(
            flows=np.array([each.flow for each in self.views[:-1]]),
            frame_from_newest=self._frames_from_newest(),
            guesses=[guess, triangulated],
            priors=priors,
            typical=self.typical_inverse_depth,
            usable=self._usable & self.camera.contains(places) & ~view.blank,
            update_poses=update_poses if refine else None,
        )
        del self.views[len(solved.rigidness) + 1 :]
        self._adopt(self._combine(solved, priors))

    def move(self, world_from_camera: Mapping[int, np.ndarray]) -> None:
        """Take over adjusted poses, by view number. Views without one keep their place beside their successor."""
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
        self.typical_inverse_depth /= factor

    def _rays_at(self, places: np.ndarray) -> np.ndarray:
        camera = self.camera
        return (places - np.array([camera.cx, camera.cy], np.float32)) / np.array([camera.fx, camera.fy], np.float32)

    def _frames_from_newest(self) -> np.ndarray:
        return invert(np.array([view.world_from_camera for view in self.views[1:]])) @ self.anchor.world_from_camera

    def _combine(self, solved: Solved, priors: list[Prior]) -> DepthMap:
        """The flows' depth where they are rigid, made surer by the priors that agree with it."""
        self.rigidness = solved.rigidness[0]
        inverse_depth, sigma = solved.depth
        carried = priors[0].depth
        sigma = np.where(solved.agreement[0] > RIGID, np.fmin(sigma, carried.sigma), sigma)
        sigma[(self.rigidness < RIGID) | self.anchor.blank] = np.inf
        from_flows = DepthMap(inverse_depth, sigma)
        if self.anchor.sensor is None:
            return from_flows
        return self._fuse_with_sensor(from_flows, self.anchor.sensor.dense, agreement=solved.agreement[1])

    def _fuse_with_sensor(self, from_flows: DepthMap, sensor: DepthMap, agreement: np.ndarray) -> DepthMap:
        """The two weighed by their variances. Where the flows disagree with a trusted sensor, something moves."""
        inverse_depth, sigma = from_flows
        flows_sure = from_flows.sure()
        # A car ahead at our own speed has no flow, as if infinitely far: only a sure depth outvotes a sensor.
        outvoted = flows_sure & (agreement < RIGID)
        trusted = sensor.known() & ~outvoted
        self.rigidness = np.where(trusted, np.minimum(self.rigidness, 2 * agreement), self.rigidness)
        with np.errstate(invalid="ignore"):
            share = np.where(flows_sure, sensor.sigma**2 / (sensor.sigma**2 + sigma**2), 0)
        fused = sensor.inverse_depth + share * (inverse_depth - sensor.inverse_depth)
        return DepthMap(np.where(trusted, fused, inverse_depth), np.where(trusted, sensor.sigma, sigma))

    def _adopt(self, depth: DepthMap) -> None:
        known = depth.known() & self._usable
        self.depth = DepthMap(np.where(known, depth.inverse_depth, np.nan), np.where(known, depth.sigma, np.inf))
        if self.depth.is_usable():
            self.typical_inverse_depth = float(np.median(self.depth.inverse_depth[self.depth.sure()][::4]))
            overall = float(np.median(self.depth.inverse_depth[known][::4]))
            overall_share = max(overall / self.typical_inverse_depth, _MIN_OVERALL_SHARE)
            self.memory = ScaleMemory(overall_share, self._speed())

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
