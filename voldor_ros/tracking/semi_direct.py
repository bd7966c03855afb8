"""The semi-direct tracker: image alignment, then patch alignment against keyframes, then a robust pose."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from voldor_ros.geometry import two_view
from voldor_ros.geometry.bundle import cauchy, linearize, to_bearings
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.gauss_newton import descend, moved
from voldor_ros.geometry.intrinsics import Intrinsics, at_middle_row, row_fractions
from voldor_ros.geometry.lie import invert, orthonormal, rigid, se3_log
from voldor_ros.geometry.sampling import nearest
from voldor_ros.geometry.wide_view import depth_of, lifted
from voldor_ros.runtime.jit import kernel
from voldor_ros.tracking import patches
from voldor_ros.tracking.image_alignment import align_images
from voldor_ros.tracking.pose_measurement import FrameMatches, PoseMeasurement, PoseSource
from voldor_ros.tracking.pyramid import Pyramid

_WIDE_LEVEL = 4  # Of the pyramid. One of its pixels is sixteen of the image's, which sets the reach.
_NARROW_LEVEL = 2  # The same for the search that trusts the prediction.
_PATCH_REACH = 4.0  # Pixels over which patch alignment finds its match.
_MAX_SPREAD = 3.0  # Pixels. A landmark less certain than this along its epipolar line is left to its depth filter.
INLIER = 9.0  # Variances: three standard deviations.
_MIN_INLIERS = 20  # Landmarks. Fewer can agree on a wrong pose by chance.
_MIN_INLIER_FRACTION = 0.2  # Of the cells that hold a landmark. The rest may be hidden by something that moves.
_STRUGGLING = 0.45  # Fraction of the landmarks that the newest keyframe saw, under which the map needs new ones.
_PURE_ROTATION = 0.5  # Median error in pixels up to which landmarks at infinity explain the view.
_SPURIOUS = 0.02  # The observability that noise alone gives a direction along edges: see `_without_spurious`.
# The cosine of the angle from a fisheye's axis, within which the parallax is taken: dense depth needs it there.
_CENTRAL = math.cos(math.radians(55))
_ITERATIONS = 8  # Three while the loss narrows, and five at its own scale.


class TrackingMap(NamedTuple):
    """What the tracker needs of the local map. Nothing changes it, so keyframes can be added beside the tracker."""

    hosts: tuple[Pyramid, ...]
    numbers: np.ndarray
    """(K,) of their frames."""
    world_from_hosts: np.ndarray
    """(K, 4, 4), the newest keyframe last."""
    patches: patches.Patches
    landmarks: np.ndarray
    """(M, 4) homogeneous, in the newest keyframe."""
    guides: np.ndarray
    """(N, 4) a few of them that it saw, for image alignment."""
    expected: int
    """How many cells of the newest keyframe hold a point."""
    has_depth: bool
    """If not, the landmarks lie at infinity and tell only the rotation."""
    intrinsics: Intrinsics
    twists: np.ndarray
    """(K, 6) of the hosts."""
    pixel_noise_scale: float
    """The factor by which this camera's matches err more than a perfect one's."""


class Exposure(NamedTuple):
    """What gives the camera's velocity while a rolling shutter reads a frame."""

    elapsed: float = math.inf
    """Seconds since the last image."""
    rate: np.ndarray | None = None
    """(3,) by a gyroscope."""

    def twist(self, step: np.ndarray) -> np.ndarray:
        """(6,) after a step last_from_new."""
        twist = se3_log(step) / self.elapsed
        return twist if self.rate is None else np.append(twist[:3], self.rate)


class Tracker:
    """Tracks frames against the local map."""

    def __init__(self, camera: Camera, cell: int) -> None:
        self._camera = camera
        self._cell = cell

    def track(
        self,
        image: Pyramid,
        usable: np.ndarray,
        last_image: Pyramid,
        last_pose: np.ndarray,
        step: np.ndarray,
        local_map: TrackingMap,
        exposure: Exposure,
    ) -> list[PoseMeasurement]:
        """The frame's pose, from the last frame's and a predicted step last_from_new; none if too few landmarks agree.

        A wide search can slide on to the next tile of a repeated texture. So a narrow one, which stays with the
        prediction, is made too. If they end apart, there may be two answers.
        """
        intrinsics, curvature = self._camera.intrinsics, self._camera.curvature
        last_from_key = invert(last_pose) @ local_map.world_from_hosts[-1]
        guides = _seen_from(last_from_key, local_map.guides, curvature)
        guides = guides[nearest(usable, guides[:, :2] * intrinsics[:2] + intrinsics[2:])]
        wide = align_images(last_image, image, intrinsics, guides, invert(step), _WIDE_LEVEL, curvature)
        starts = [wide]
        if self._lie_apart(wide, invert(step), guides):
            narrow = align_images(last_image, image, intrinsics, guides, invert(step), _NARROW_LEVEL, curvature)
            if self._lie_apart(wide, narrow, guides):
                starts.append(narrow)
        measurements = (
            self._fit(image, usable, new_from_last @ last_from_key, local_map, exposure.twist(invert(new_from_last)))
            for new_from_last in starts
        )
        return [measurement for measurement in measurements if measurement is not None]

    def _lie_apart(self, one: np.ndarray, other: np.ndarray, guides: np.ndarray) -> bool:
        """Whether patch alignment could not get from one motion to the other."""
        landmarks = np.column_stack([lifted(guides, self._camera.curvature), guides[:, 2]])
        gaps = self._camera.project(landmarks @ one[:3].T) - self._camera.project(landmarks @ other[:3].T)
        return int(np.count_nonzero(np.linalg.norm(gaps, axis=1) > _PATCH_REACH)) > len(guides) / 4

    def _fit(
        self, image: Pyramid, usable: np.ndarray, new_from_key: np.ndarray, local_map: TrackingMap, twist: np.ndarray
    ) -> PoseMeasurement | None:
        """Match the map's landmarks from a nearly right pose, and fit the pose to them."""
        camera = self._camera
        world_from_key = local_map.world_from_hosts[-1]
        new_from_hosts = new_from_key @ invert(world_from_key) @ local_map.world_from_hosts
        found = patches.match(
            local_map.hosts,
            image,
            camera,
            new_from_hosts,
            local_map.patches,
            _MAX_SPREAD,
            self._cell,
            local_map.intrinsics,
            np.vstack([local_map.twists, twist]),
        )
        chosen = np.flatnonzero((found.status == patches.FOUND) & nearest(usable, found.pixel))
        if len(chosen) < _MIN_INLIERS:
            return None

        spread = found.epipolar[chosen] * local_map.patches.sigma[chosen, None]
        of_depth = spread[:, :, None] * spread[:, None]
        weight, corner_weight = (
            patches.whitening(of_match + of_depth, camera) / local_map.pixel_noise_scale
            for of_match in (found.covariance[chosen], _as_corners(found.covariance[chosen]))
        )
        landmarks = local_map.landmarks[chosen]
        rays = true_rays(camera, found.pixel[chosen], landmarks @ new_from_key.T, local_map.intrinsics, twist)
        errors = np.empty(len(chosen))
        new_from_key, information = refine_pose(new_from_key, landmarks, rays, weight, camera.curvature, errors)
        inliers = int(np.count_nonzero(errors < INLIER))
        tried = min(int(np.count_nonzero(found.status != patches.NOT_TRIED)), local_map.expected)
        if inliers < max(_MIN_INLIERS, _MIN_INLIER_FRACTION * tried):
            return None

        if local_map.has_depth:
            as_corners = corner_information(new_from_key, landmarks, rays, corner_weight, camera.curvature, errors)
            information = _without_spurious(information, as_corners)
        else:
            new_from_key = rigid(new_from_key[:3, :3])
            rotated = camera.project(landmarks[:, :3] @ new_from_key[:3, :3].T)
            if not np.median(np.linalg.norm(rotated - camera.project(rays), axis=1)) < _PURE_ROTATION:
                return None
            information[:3, :3] = information[3:, 3:]

        guides = local_map.guides / depth_of(local_map.guides, camera.curvature)[:, None]
        is_central = guides[:, 2] > _CENTRAL * np.linalg.norm(guides[:, :3], axis=1)
        if camera.curvature and np.count_nonzero(is_central) >= _MIN_INLIERS:
            guides = guides[is_central]
        angle = np.hypot(new_from_key[0, 2], new_from_key[1, 2])
        return PoseMeasurement(
            world_from_camera=orthonormal(world_from_key @ invert(new_from_key)),
            covariance=np.linalg.inv(information),
            by=PoseSource.TRACKER,
            parallax=two_view.parallax(new_from_key, guides[:, :3], guides[:, 3]),
            moved=float(angle * camera.focal / camera.width),
            struggling=inliers < _STRUGGLING * local_map.expected,
            inliers=inliers,
            support=float(np.mean(errors < INLIER / local_map.pixel_noise_scale**2)),
            matches=FrameMatches(
                local_map.numbers[local_map.patches.host[chosen]],
                local_map.patches.pixel[chosen],
                found.pixel[chosen],
                weight,
            ),
        )


def true_rays(
    camera: Camera, pixels: np.ndarray, landmarks: np.ndarray, intrinsics: Intrinsics, twist: np.ndarray
) -> np.ndarray:
    """(N, 3) at depth 1, for pixels that show homogeneous landmarks (N, 4) which lie about there in the camera."""
    curvature = camera.curvature
    rays = lifted(intrinsics.straightened(camera.rays(pixels)), curvature)
    points = np.column_stack([rays, landmarks[:, 3] / depth_of(landmarks, curvature)])
    points = at_middle_row(points, row_fractions(camera, pixels), intrinsics.readout * twist[None])
    return points[:, :3] / depth_of(points, curvature)[:, None]


def _as_corners(covariance: np.ndarray) -> np.ndarray:
    """The covariances (N, 2, 2) that matches would have if they were as good along their edges as across them."""
    xx, xy, yy = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    least = (xx * yy - xy * xy) / (0.5 * (xx + yy) + np.hypot(0.5 * (xx - yy), xy))
    return least[:, None, None] * np.eye(2)


def _without_spurious(information: np.ndarray, as_corners: np.ndarray) -> np.ndarray:
    """The information (6, 6) less what noise has made up.

    A direction's observability is its information over what it would have if each match were a corner. Noise turns
    each edgelet a little, so many of them on one line seem to fix the motion along it, but only repeat the guess.
    """
    ratios, directions = scipy.linalg.eigh(information, as_corners + 1e-9 * np.diag(as_corners.diagonal()))
    ratios = np.maximum(ratios, 0.1 * _SPURIOUS)
    basis = as_corners @ directions
    return (basis * ratios / (1.0 + (_SPURIOUS / ratios) ** 4)) @ basis.T


def _seen_from(camera_from_points: np.ndarray, landmarks: np.ndarray, curvature: float) -> np.ndarray:
    """x, y and 1 over the depth (N, 3) of those homogeneous landmarks (M, 4) that the camera can project."""
    landmarks = landmarks @ camera_from_points.T
    depth = depth_of(landmarks, curvature)
    return np.ascontiguousarray(landmarks[depth > 1e-3][:, (0, 1, 3)] / depth[depth > 1e-3, None])


@kernel
def refine_pose(
    pose: np.ndarray, landmarks: np.ndarray, rays: np.ndarray, weight: np.ndarray, curvature: float, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """camera_from_points and its information (6, 6), under a Cauchy loss that narrows from wide to its own scale.

    Homogeneous landmarks (N, 4) are seen along rays (N, 3), with whitening (N, 3, 3). Fills their squared errors (N,).
    """
    bearings, weights = to_bearings(rays, weight, curvature)
    rows = np.empty((4, 11))
    equations = np.zeros((6, 7))
    for iteration in range(_ITERATIONS):
        width = 4.0 ** max(0, 3 - iteration)
        equations[:] = 0.0
        for i in range(len(landmarks)):
            errors[i] = np.inf
            if linearize(pose, landmarks[i], landmarks[i, 3], bearings[i], weights[i], rows):
                errors[i] = rows[0, 7] ** 2 + rows[1, 7] ** 2
                _, robust = cauchy(errors[i] / width)
                for a in range(6):
                    p, q = robust * rows[0, a], robust * rows[1, a]
                    equations[a, 6] += p * rows[0, 7] + q * rows[1, 7]
                    for b in range(6):
                        equations[a, b] += p * rows[0, b] + q * rows[1, b]
        pose = moved(pose, descend(equations), on_left=True)
    return pose, equations[:, :6].copy()


@kernel
def corner_information(
    pose: np.ndarray, landmarks: np.ndarray, rays: np.ndarray, weight: np.ndarray, curvature: float, errors: np.ndarray
) -> np.ndarray:
    """The information (6, 6) with another whitening, but the robust weights of the errors from `refine_pose`."""
    bearings, weights = to_bearings(rays, weight, curvature)
    rows = np.empty((4, 11))
    information = np.zeros((6, 6))
    for i in range(len(landmarks)):
        if linearize(pose, landmarks[i], landmarks[i, 3], bearings[i], weights[i], rows):
            _, robust = cauchy(errors[i])
            for a in range(6):
                for b in range(6):
                    information[a, b] += robust * (rows[0, a] * rows[0, b] + rows[1, a] * rows[1, b])
    return information
