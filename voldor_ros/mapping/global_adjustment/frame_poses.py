"""The poses of the frames between the keyframes, fitted anew to the tracker's matches of the adjusted landmarks.

The tracker knew neither the final intrinsics nor the motion after a frame, which a rolling shutter needs.
"""

import functools
from collections.abc import Callable

import numpy as np

from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import adjoint, invert, orthonormal
from voldor_ros.mapping.global_adjustment.archive import ArchivedFrame, KeyframeArchive
from voldor_ros.mapping.global_adjustment.solver import Estimates, Host, image_poses, intrinsics_key
from voldor_ros.tracking.semi_direct import INLIER, refine_pose, true_rays

_LEAST_INLIERS = 50  # With fewer, a frame keeps its place between its neighbours.
_KEPT_HOSTS = 48  # In memory. Neighbouring frames have much the same.


class FrameFitter:
    """Fits frames to the landmarks at these estimates."""

    def __init__(self, archive: KeyframeArchive, estimates: Estimates) -> None:
        self._archive = archive
        self._estimates = estimates
        self._landmarks: Callable[[int], tuple[np.ndarray, np.ndarray]] = functools.lru_cache(_KEPT_HOSTS)(self._read)

    def fitted(self, frame: ArchivedFrame, pose: np.ndarray, twist: np.ndarray) -> np.ndarray | None:
        """world_from_camera, from a pose near it and the camera's velocity (6,). None if too few landmarks agree."""
        matches = self._archive.spool.get(frame.matches_at)
        rectifier = self._archive.cameras[frame.camera].rectifier
        view, view_from_camera = rectifier.tracker_view, rectifier.view_from_camera
        landmarks = np.full((len(matches.host), 4), np.nan)
        for host in np.unique(matches.host).tolist():
            names, own = self._landmarks(host)
            rows = np.flatnonzero(matches.host == host)
            wanted = _names(matches.host_pixel[rows])
            places = np.searchsorted(names, wanted)
            is_kept = np.append(names, np.nan)[places] == wanted
            landmarks[rows[is_kept]] = own[places[is_kept]]

        rows = np.flatnonzero(np.isfinite(landmarks[:, 3]))
        landmarks = landmarks[rows] @ (view_from_camera @ invert(pose)).T
        intrinsics = Intrinsics(*self._estimates.values[intrinsics_key(frame.camera)].tolist())
        rays = true_rays(view, matches.pixel[rows], landmarks, intrinsics, adjoint(view_from_camera) @ twist)
        errors = np.empty(len(rows))
        new_from_old, _ = refine_pose(np.eye(4), landmarks, rays, matches.weight[rows], view.curvature, errors)
        if np.count_nonzero(errors < INLIER) < _LEAST_INLIERS:
            return None
        return orthonormal(pose @ invert(new_from_old @ view_from_camera) @ view_from_camera)

    def _read(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """An image's landmarks in the order of their `_names`: those, and homogeneous points (M, 4) in the world."""
        host, (values, inverse_depths) = Host(self._archive, index), self._estimates
        rays = host.measurements(values, inverse_depths[index]).landmarks.ray
        points = np.column_stack([rays, inverse_depths[index]]) @ image_poses(self._archive, values, [index])[0].T
        names = _names(host.tracks.patches.pixel)
        order = np.argsort(names)
        return names[order], points[order]


def _names(pixels: np.ndarray) -> np.ndarray:
    """(M,) numbers that can be sorted, for pixels (M, 2). A landmark is known by its pixel in its host."""
    return pixels[:, 0] + 1j * pixels[:, 1]
