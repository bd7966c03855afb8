"""Seeks each keyframe's landmarks anew in the keyframes around it, whenever those were taken.

The sliding window has sought a landmark only in the keyframes that soon followed its host, and with the poses and the
intrinsics of that time.
"""

import functools

import numpy as np
from scipy.spatial import KDTree

from voldor_ros.geometry import bundle
from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.global_adjustment.archive import KeyframeArchive, Tracks
from voldor_ros.mapping.global_adjustment.solver import Estimates, image_poses, intrinsics_key
from voldor_ros.tracking import patches
from voldor_ros.tracking.pyramid import Pyramid, build_pyramid

_CANDIDATES = 40  # The nearest images of a camera, among which those are sought that share a host's view.
_TARGETS = 12  # The most of those in which its landmarks are sought, beside the window's.
_LEAST_OVERLAP = 0.1  # The fraction of its landmarks that must lie in their view.
_LEAST_FOUND = 0.3  # Of those that are tried. With fewer, the two poses do not fit, and what is found is chance.
_KEPT_PYRAMIDS = 48  # In memory. Neighbouring hosts have much the same targets.


class Matcher:
    """Matches at these estimates."""

    def __init__(self, archive: KeyframeArchive, estimates: Estimates) -> None:
        self._archive = archive
        self._estimates = estimates
        images = archive.images
        self._poses = image_poses(archive, estimates.values, range(len(images)))
        depths = np.array([image.scene_depth for image in images])
        self._centres = self._poses[:, :3, 3] + 0.5 * depths[:, None] * self._poses[:, :3, 2]
        """Halfway to the scene, so that a rotation counts as a distance too."""
        cameras = np.array([image.camera for image in images])
        self._indices = [np.flatnonzero(cameras == camera) for camera in range(len(archive.cameras))]
        self._trees = [KDTree(self._centres[indices]) for indices in self._indices]
        self._pyramid = functools.lru_cache(_KEPT_PYRAMIDS)(self._read_pyramid)

    def matched(self, host: int) -> Tracks:
        """One image's landmarks, with new observations. Those keep what a sensor has measured at the old ones."""
        tracks = self._archive.tracks(host)
        wanted = tracks.patches._replace(inverse_depth=self._estimates.inverse_depths[host])
        old = tracks.observations
        parts = [bundle.Observations(*(column[:0] for column in old))]
        for target in sorted({*old.camera.tolist(), *self._covisible(host, wanted)}):
            sensed = np.zeros((len(wanted.host), 2))
            rows = old.camera == target
            sensed[old.landmark[rows]] = np.column_stack([old.measured[rows, 2], old.weight[rows, 2, 2]])
            new, fraction = self._observations(host, target, wanted)
            new.measured[:, 2], new.weight[:, 2, 2] = sensed[new.landmark].T
            if rows.any() or fraction >= _LEAST_FOUND:
                parts.append(new)
        observations = bundle.Observations(*map(np.concatenate, zip(*parts, strict=True)))
        return tracks._replace(patches=wanted, observations=observations)

    def _covisible(self, host: int, wanted: patches.Patches) -> list[int]:
        """The nearest images that have the landmarks in view."""
        camera = self._archive.images[host].camera
        indices, view = self._indices[camera], self._archive.cameras[camera].rectifier.tracker_view
        _, nearest = self._trees[camera].query(self._centres[host], range(1, min(len(indices), _CANDIDATES) + 1))
        landmarks = np.column_stack([view.rays(wanted.pixel), wanted.inverse_depth])
        others = indices[nearest][indices[nearest] != host]
        seen = landmarks @ (invert(self._poses[others]) @ self._poses[host])[:, :3].swapaxes(1, 2)
        counts = view.contains(view.project(seen)).sum(axis=1)
        return others[counts > _LEAST_OVERLAP * len(landmarks)][:_TARGETS].tolist()

    def _observations(self, host: int, target: int, wanted: patches.Patches) -> tuple[bundle.Observations, float]:
        """Those that are found in the target, and their fraction of those that were tried."""
        images = self._archive.images
        camera = images[host].camera
        view = self._archive.cameras[camera].rectifier.tracker_view
        found = patches.match(
            [self._pyramid(host)],
            self._pyramid(target),
            view,
            (invert(self._poses[target]) @ self._poses[host])[None],
            wanted,
            intrinsics=Intrinsics(*self._estimates.values[intrinsics_key(camera)].tolist()),
            twists=np.array([images[host].twist, images[target].twist]),
        )
        good = np.flatnonzero(found.status == patches.FOUND)
        weight = patches.whitening(found.covariance[good], view) / images[host].pixel_noise_scale
        observations = bundle.Observations(good, np.full(len(good), target), view.rays(found.pixel[good]), weight)
        return observations, len(good) / max(1, int(np.count_nonzero(found.status != patches.NOT_TRIED)))

    def _read_pyramid(self, index: int) -> Pyramid:
        return build_pyramid(self._archive.spool.get(self._archive.images[index].gray_at))
