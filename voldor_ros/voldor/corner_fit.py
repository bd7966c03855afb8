"""A new frame's corners, followed back through the window, and the robust fit of its pose to them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voldor_ros.flow.polish import polish_corners
from voldor_ros.geometry import bundle, two_view
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, orthonormal
from voldor_ros.geometry.sampling import bilinear, nearest
from voldor_ros.tracking.pose_measurement import PoseMeasurement, PoseSource
from voldor_ros.voldor.view import View
from voldor_ros.voldor.window import Window

MIN_CORNERS = 15  # Three times the five that fix a motion, so that a wrong one stands out.
_TRACK_LENGTH = 3  # Flows through which a corner is followed; three views already fix the scale.
_PRECISE_SIGMA = 0.3  # Pixels of the view, where Lucas-Kanade held.
_ROUGH_SIGMA = 3.0  # Pixels of the view, where there is only the dense flow.
_INLIER = 9.0  # Variances: three standard deviations.
_MIN_INLIER_FRACTION = 0.05  # Of the corners. Between unrelated images, about one in a hundred passes by chance.
_CARRIED_SIGMA = 0.3  # Relative. The carried depth starts a corner, but the older views decide its scale.
_UNKNOWN_SIGMA = 2.0  # Typical inverse depths: wide enough to say nothing.
_MAX_NEARNESS = 5.0  # Typical inverse depths. A corner that triangulates nearer is started here.
_ITERATIONS = 8  # At most; the adjustment stops once it has converged.


class Assumptions(NamedTuple):
    """What a fit takes for granted beside the corners."""

    carried: DepthMap
    """(M,) the window's depth at the corners."""
    slack: float = 1.0
    """The corners' errors are taken to be this many times their usual size."""
    holds_length: bool = False
    """Whether the distance to the anchor stays as it is given, because no depth fixes it."""


class FoundPose(NamedTuple):
    """A pose that the flow has given or confirmed."""

    measurement: PoseMeasurement
    refined_pose: Callable[[np.ndarray], np.ndarray] | None = None
    """If it came from the flow: world_from_camera from the flow's rigidness, fitted again without what moves."""


class CornerFit:
    """Fits a new view's pose to the feature tracks of its M corners."""

    def __init__(self, window: Window, camera: Camera, view: View, corners: np.ndarray) -> None:
        self._window = window
        self._camera = camera
        self._views = [view, *window.views[:_TRACK_LENGTH]]
        pixels, sigma = self._follow(corners)
        self.pixels = pixels
        """(L + 1, M, 2) in the new frame, the anchor and so on."""
        self.rays = camera.rays(pixels)
        self.working_pixels = camera.pixels_in(window.camera, corners)
        self._sigma = sigma
        """(L, M) pixels; infinite once a track has left the image."""
        self.is_precise = sigma[0] < _ROUGH_SIGMA
        """(M,) whether Lucas-Kanade found the corner in the anchor."""
        self._sensed_in_new = _sensed(view, pixels[0])
        self._sensed_in_anchor = _sensed(window.anchor, pixels[1])

    def found(self, world_from_camera: np.ndarray, assumed: Assumptions) -> FoundPose | None:
        """As `refine`, and ready to be fitted again once the rigidness is known."""
        measurement = self.refine(world_from_camera, assumed)
        if measurement is None:
            return None

        def refined_pose(rigidness: np.ndarray) -> np.ndarray:
            return (self.refine(measurement.world_from_camera, assumed, rigidness) or measurement).world_from_camera

        return FoundPose(measurement, refined_pose)

    def refine(
        self, world_from_camera: np.ndarray, assumed: Assumptions, rigidness: np.ndarray | None = None
    ) -> PoseMeasurement | None:
        """Adjust the pose together with the corners' depths, the older poses fixed; weigh by a map of rigidness."""
        poses = invert(np.array([world_from_camera, *(view.world_from_camera for view in self._views[1:])]))
        anchor_from_world = poses[1]
        landmarks, start = self._landmarks(anchor_from_world @ world_from_camera, assumed.carried)
        observations = self._observations(assumed.slack, rigidness)
        solution = bundle.adjust(
            poses,
            free=np.arange(len(poses)) == 0,
            inverse_depth=start,
            landmarks=landmarks,
            observations=observations,
            iterations=_ITERATIONS,
            held=(0, 1) if assumed.holds_length else None,
        )
        agrees = (observations.camera == 1) & (solution.squared_error < _INLIER)
        counts = self._sigma[0, observations.landmark] < _ROUGH_SIGMA * assumed.slack
        inliers = int(np.count_nonzero(agrees & counts))
        if inliers < max(MIN_CORNERS, _MIN_INLIER_FRACTION * len(start)):
            return None
        world_from_camera = orthonormal(invert(solution.poses[0]))
        # Over all corners: near ones are the first to fail, and would otherwise hide how far the camera has come.
        inverse_depth = np.maximum(solution.inverse_depth, 0)
        parallax = two_view.parallax(anchor_from_world @ world_from_camera, self.rays[0], inverse_depth)
        return self.measurement(world_from_camera, np.linalg.inv(solution.pose_information), parallax, inliers)

    def measurement(
        self, world_from_camera: np.ndarray, covariance: np.ndarray, parallax: float, inliers: int
    ) -> PoseMeasurement:
        """The pose, with how far the corners have moved."""
        moved = np.median(np.abs(self.pixels[1] - self.pixels[0]).max(axis=1)) / self._camera.width
        return PoseMeasurement(
            world_from_camera, covariance, PoseSource.VOLDOR, parallax=parallax, moved=float(moved), inliers=inliers
        )

    def _follow(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners' pixels in each view, and their standard deviations in all but the first."""
        camera = self._camera
        working = self._window.camera
        pixels = [corners]
        variances = [np.zeros(len(corners))]
        for source, target in zip(self._views, self._views[1:], strict=False):
            assert source.flow is not None
            small = camera.pixels_in(working, pixels[-1])
            positions = working.pixels_in(camera, small + bilinear(source.flow, small))
            variance = np.where(camera.contains(positions, margin=2), variances[-1], np.inf)
            alive = np.isfinite(variance)
            positions[alive], precise = polish_corners(
                source.texture, target.texture, pixels[-1][alive], positions[alive]
            )
            variance[alive] += np.where(precise, _PRECISE_SIGMA, _ROUGH_SIGMA) ** 2
            pixels.append(positions)
            variances.append(variance)
        return np.array(pixels), np.sqrt(variances[1:])

    def _landmarks(self, anchor_from_new: np.ndarray, carried: DepthMap) -> tuple[bundle.Landmarks, np.ndarray]:
        """The corners with their priors, from the sensor or else the window; and the inverse depths to start at."""
        typical = self._window.typical_inverse_depth
        sensed = self._sensed_in_new
        is_sensed = sensed.known()
        is_carried = carried.known()
        prior = np.where(is_carried, carried.inverse_depth, typical)
        sigma = np.where(is_carried, np.maximum(carried.sigma, _CARRIED_SIGMA * prior), _UNKNOWN_SIGMA * typical)
        prior = np.where(is_sensed, sensed.inverse_depth, prior).astype(float)
        sigma = np.where(is_sensed, sensed.sigma, sigma).astype(float)
        landmarks = bundle.Landmarks(
            host=np.zeros(len(prior), np.int64), ray=self.rays[0], prior=prior, prior_weight=1.0 / sigma
        )
        triangulated = two_view.triangulate(anchor_from_new, self.rays[0], self.rays[1])
        triangulated = np.clip(triangulated, 0.0, _MAX_NEARNESS * typical)
        return landmarks, np.where(is_sensed | is_carried, prior, triangulated)

    def _observations(self, slack: float, rigidness: np.ndarray | None) -> bundle.Observations:
        step, landmark = np.nonzero(np.isfinite(self._sigma))
        measured = self.rays[step + 1, landmark]
        weight = np.zeros((len(landmark), 3, 3))
        weight[:, 0, 0] = weight[:, 1, 1] = self._camera.focal / (slack * self._sigma[step, landmark])
        sensed = self._sensed_in_anchor
        is_sensed = (step == 0) & sensed.known()[landmark] & self.is_precise[landmark]
        measured[is_sensed, 2] = sensed.inverse_depth[landmark[is_sensed]]
        weight[is_sensed, 2, 2] = 1.0 / (slack * sensed.sigma[landmark[is_sensed]])
        if rigidness is not None:
            weight *= np.sqrt(nearest(rigidness, self.working_pixels[landmark]))[:, None, None]
        return bundle.Observations(
            landmark=np.ascontiguousarray(landmark), camera=step + 1, measured=measured, weight=weight
        )


def _sensed(view: View, pixels: np.ndarray) -> DepthMap:
    return view.sensor.at(pixels) if view.sensor else DepthMap.unknown(len(pixels))
