"""Placing a new frame against the window from its flow alone: no initial guess is needed."""

from typing import NamedTuple

import numpy as np

from voldor_ros.flow.polish import level_exposure, polish_corners
from voldor_ros.geometry import bundle, two_view
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, orthonormal, scaled, transform
from voldor_ros.geometry.placement import Placement
from voldor_ros.geometry.sampling import bilinear, nearest
from voldor_ros.voldor.pose import find_pose
from voldor_ros.voldor.solver import PARALLEL_SECTION
from voldor_ros.voldor.window import View, Window

CORNERS = 600
MIN_CORNERS = 15
_TRACK_LENGTH = 3  # Flows through which a corner is followed; three views already tie the scale.
_PRECISE_SIGMA = 0.3  # Pixels of the view, where Lucas-Kanade held ...
_ROUGH_SIGMA = 3.0  # ... and where there is only the dense flow.
_INLIER = 9.0  # Variances.
_MIN_INLIER_SHARE = 0.05  # Of the corners. Between unrelated images, about one in a hundred passes by chance.
_CARRIED_SIGMA = 0.3  # Relative. The carried depth starts a corner, but the older views decide its scale.
_UNKNOWN_SIGMA = 2.0  # In typical inverse depths.
_BANDWIDTH_SHARE, _MIN_BANDWIDTH = 0.3, 3.0  # Of the median flow; pixels at working size.
_NO_TRANSLATION = 0.5  # Pixels of the view. If a rotation explains the corners this well, it is all that is seen.
_SPEED_WEIGHT, _SPEED_GATE = 0.7, 3.0  # Over a gap, speed changes less than depth, unless the two differ this much.
_MIN_SAMPLES = 40
# Blur and a rolling shutter defeat the corners. The dense flow then suffices if, where it agrees with the pose to so
# many working pixels, it covers this share of the depth map and makes the two images correlate this well.
_DENSE_ERROR, _DENSE_SHARE, _DENSE_CORRELATION = 2.5, 0.4, 0.7
_DENSE_SLACK = 5.0  # The corners' errors are then taken to be this many times larger.


class _Tracks(NamedTuple):
    """The new frame's corners, followed back through the window."""

    pixels: np.ndarray
    """(L + 1, M, 2) in the new frame, the anchor and so on."""
    sigma: np.ndarray
    """(L, M) pixels; infinite once a track has left the image."""


class Placer:
    """Finds one new frame's pose, and refines it robustly on its corners."""

    def __init__(self, window: Window, camera: Camera, view: View, corners: np.ndarray) -> None:
        self._window, self._camera, self._view = window, camera, view
        self._views = [view, *window.views[:_TRACK_LENGTH]]
        self._tracks = self._follow(corners)
        self._rays = camera.rays(self._tracks.pixels)
        self._working_pixels = camera.pixels_in(window.camera, corners)
        self._measured = [
            each.sensor.at(pixels) if each.sensor else DepthMap.unknown(len(corners))
            for each, pixels in zip(self._views[:2], self._tracks.pixels, strict=False)
        ]
        self._prior = DepthMap.unknown(len(corners))
        self._from_two_views, self._slack = False, 1.0

    def place(self, random: np.random.Generator) -> Placement | None:
        """The pose, or None if the flow does not show a rigid scene."""
        precise = self._tracks.sigma[0] < _ROUGH_SIGMA
        anchor = self._window.views[0].world_from_camera
        anchor_from_new = self._from_depth(random) if self._window.depth.is_usable() else None
        if anchor_from_new is not None:
            assert self._view.flow is not None
            carried = self._window.carry(self._view.flow, anchor_from_new)
            self._prior = carried.at(self._working_pixels)
            placement = self.refine(anchor @ anchor_from_new)
            if placement is None and self._is_densely_supported(anchor_from_new, carried):
                self._slack = _DENSE_SLACK
                placement = self.refine(anchor @ anchor_from_new)
            if placement is not None:
                return placement
        self._slack = 1.0
        return self._start(precise) if np.count_nonzero(precise) >= MIN_CORNERS else None

    def refine(self, world_from_camera: np.ndarray, rigidness: np.ndarray | None = None) -> Placement | None:
        """Adjust the pose together with the corners' depths, the older poses fixed; weigh by a map of rigidness."""
        poses = invert(np.array([world_from_camera, *(view.world_from_camera for view in self._views[1:])]))
        anchor_from_new = poses[1] @ world_from_camera
        typical, rays = self._window.typical_inverse_depth, self._rays
        sensed, carried = self._measured[0].known(), self._prior.known()
        prior = np.where(carried, self._prior.inverse_depth, typical)
        sigma = np.where(carried, np.maximum(self._prior.sigma, _CARRIED_SIGMA * prior), _UNKNOWN_SIGMA * typical)
        prior = np.where(sensed, self._measured[0].inverse_depth, prior).astype(float)
        sigma = np.where(sensed, self._measured[0].sigma, sigma).astype(float)
        triangulated = np.clip(two_view.triangulate(anchor_from_new, rays[0], rays[1]), 0.0, 5.0 * typical)
        points = bundle.Points(np.zeros(len(prior), np.int64), rays[0], prior, 1.0 / sigma)
        seen = self._observations(rigidness)
        start = np.where(sensed | carried, prior, triangulated)
        held = (0, 1) if self._from_two_views else None
        solution = bundle.adjust(poses, np.arange(len(poses)) == 0, start, points, seen, 8, held)
        good = (seen.camera == 1) & (solution.squared_error < _INLIER)
        inliers = seen.point[good & (self._tracks.sigma[0, seen.point] < _ROUGH_SIGMA * self._slack)]
        if len(inliers) < max(MIN_CORNERS, _MIN_INLIER_SHARE * len(prior)):
            return None
        world_from_camera = orthonormal(invert(solution.poses[0]))
        # Over all corners: near ones are the first to fail, and would otherwise hide how far the camera has come.
        parallax = two_view.parallax(poses[1] @ world_from_camera, rays[0], np.maximum(solution.inverse_depth, 0))
        return self._placement(world_from_camera, np.linalg.inv(solution.pose_information), parallax)

    def _is_densely_supported(self, anchor_from_new: np.ndarray, depth: DepthMap) -> bool:
        camera, flow, sure = self._window.camera, self._view.flow, depth.sure()
        assert flow is not None
        pixels, places = camera.grid[sure], (camera.grid + flow)[sure]
        rigid = camera.project(transform(anchor_from_new, camera.rays(pixels) / depth.inverse_depth[sure, None]))
        agrees = np.linalg.norm(rigid - places, axis=1) < _DENSE_ERROR
        if np.count_nonzero(agrees) < max(_DENSE_SHARE * len(agrees), 0.1 * sure.size):
            return False
        new, old = (level_exposure(view.small) - 128.0 for view in self._views[:2])
        new, old = new[sure][agrees], nearest(old, places[agrees])
        return bool(new @ old > _DENSE_CORRELATION * np.linalg.norm(new) * np.linalg.norm(old))

    def _placement(self, world_from_camera: np.ndarray, covariance: np.ndarray, parallax: float) -> Placement:
        moved = np.median(np.abs(self._tracks.pixels[1] - self._tracks.pixels[0]).max(axis=1)) / self._camera.width
        return Placement(world_from_camera, covariance, "voldor", parallax, float(moved))

    def _follow(self, corners: np.ndarray) -> _Tracks:
        camera, working = self._camera, self._window.camera
        pixels, variances = [corners], [np.zeros(len(corners))]
        for source, target in zip(self._views, self._views[1:], strict=False):
            assert source.flow is not None
            small = camera.pixels_in(working, pixels[-1])
            places = working.pixels_in(camera, small + bilinear(source.flow, small))
            variance = np.where(camera.contains(places, margin=2), variances[-1], np.inf)
            alive = np.isfinite(variance)
            places[alive], precise = polish_corners(source.texture, target.texture, pixels[-1][alive], places[alive])
            variance[alive] += np.where(precise, _PRECISE_SIGMA, _ROUGH_SIGMA) ** 2
            pixels.append(places)
            variances.append(variance)
        return _Tracks(np.array(pixels), np.sqrt(variances[1:]))

    def _observations(self, rigidness: np.ndarray | None) -> bundle.Observations:
        step, point = np.nonzero(np.isfinite(self._tracks.sigma))
        measured, weight = self._rays[step + 1, point], np.zeros((len(point), 3, 3))
        weight[:, 0, 0] = weight[:, 1, 1] = self._camera.focal / (self._slack * self._tracks.sigma[step, point])
        sensed = (step == 0) & self._measured[1].known()[point] & (self._tracks.sigma[0, point] < _ROUGH_SIGMA)
        measured[sensed, 2] = self._measured[1].inverse_depth[point[sensed]]
        weight[sensed, 2, 2] = 1.0 / (self._slack * self._measured[1].sigma[point[sensed]])
        if rigidness is not None:
            weight *= np.sqrt(nearest(rigidness, self._working_pixels[point]))[:, None, None]
        return bundle.Observations(np.ascontiguousarray(point), step + 1, measured, weight)

    def _from_depth(self, random: np.random.Generator) -> np.ndarray | None:
        """anchor_from_new by P3P, between the anchor's points and the pixels whose flow ends on them."""
        window, flow = self._window, self._view.flow
        assert flow is not None
        depth = window.depth_along(flow)
        rows, columns = np.nonzero(depth.sure())
        if len(rows) < _MIN_SAMPLES:
            return None
        chosen = random.integers(len(rows), size=4096)
        rows, columns = rows[chosen], columns[chosen]
        pixels, moves = window.camera.grid[rows, columns], flow[rows, columns]
        points = window.camera.rays(pixels + moves) / depth.inverse_depth[rows, columns, None]
        width = max(_MIN_BANDWIDTH, _BANDWIDTH_SHARE * float(np.median(np.linalg.norm(moves, axis=1))))
        rigidness = nearest(window.rigidness, pixels + moves)
        with PARALLEL_SECTION:
            pose = find_pose(points, window.camera.rays(pixels), rigidness, width / window.camera.focal, random)
        return None if pose is None else invert(pose)

    def _start(self, precise: np.ndarray) -> Placement | None:
        """The pose from two views alone, scaled to the anchor's depth, or else to the last depth and speed."""
        anchor = self._window.views[0].world_from_camera
        typical: float | np.ndarray = self._window.typical_inverse_depth * self._window.memory.overall_share
        new, old = self._rays[0, precise], self._rays[1, precise]
        rotation, remaining = two_view.fit_rotation(new, old)
        if np.median(remaining) * self._camera.focal < _NO_TRANSLATION:
            spread = _NO_TRANSLATION / self._camera.focal * np.repeat([1.0 / typical, 0.3], 3)
            return self._placement(anchor @ rotation, np.diag(spread**2), 0.0)
        motion = two_view.fit_essential(new, old)
        if motion is None:
            return None
        self._prior, self._from_two_views = DepthMap.unknown(len(precise)), True
        places = self._camera.pixels_in(self._window.camera, self._tracks.pixels[1, precise])
        expected = self._window.depth.at(places)
        sure = expected.sure()
        coasted = (
            self._window.memory.speed / self._window.typical_inverse_depth * (self._view.stamp - self._views[1].stamp)
        )
        if np.count_nonzero(sure) >= MIN_CORNERS:
            coasted = 0.0
            new, old, typical = new[sure], old[sure], expected.inverse_depth[sure]
        placement = None
        for _ in range(2):  # Refinement changes the depths that set the scale.
            motion = scaled(motion, float(np.median(two_view.triangulate(invert(motion), old, new) / typical)))
            ratio = coasted / (float(np.linalg.norm(motion[:3, 3])) + 1e-12)
            motion = scaled(motion, ratio**_SPEED_WEIGHT) if 1 / _SPEED_GATE < ratio < _SPEED_GATE else motion
            placement = self.refine(anchor @ motion)
            if placement is None:
                return None
            motion = invert(anchor) @ placement.world_from_camera
        return placement
