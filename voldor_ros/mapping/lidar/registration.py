"""Sweep-to-map registration, as in V-LOAM: vision de-skews each sweep and starts its alignment."""

from collections import deque

import numpy as np
import small_gicp

from voldor_ros.geometry.lie import invert, orthonormal, per_axis, se3_exp, se3_log, transform, twist_lengths

_SWEEPS = 6  # In the local map, whose size sets the cost of each sweep that joins it.
_SPACING = 4.0  # Voxels that the sensor moves before another sweep joins the map. A nearer one would add little.
_ROTATION = 0.3  # Radians of turning, after which one joins it too.
_VOXELS_PER_RANGE = 15.0  # In the median range, so that a room and a street get about as many points.
_MIN_VOXEL = 0.05  # Metres: a few times a scanner's noise.
_MAX_VOXEL = 0.75  # Metres. Coarser ones lose poles and corners.
_NEAREST = 3.0  # Voxels. Nearer points are mostly the robot itself.
_REACHES = (4.0, 2.0)  # Voxels over which points correspond, from coarse to fine.
_MIN_POINTS = 100  # A sweep with fewer has seen next to nothing.
_MIN_INLIER_FRACTION = 0.3  # Of a sweep's points. With fewer, it does not show the map's place.
_NEIGHBOURS = 10  # Points from which each one's surface is estimated.
_FLAT = 0.03  # Variance across a neighbourhood over its narrower variance along, under which it is a plane.
_WIDE = 0.1  # The narrower variance along over the wider, under which it is a line, such as one ring of the scanner.
_DEGENERATE = 0.008  # A motion that less than this fraction of the planes resists is left to vision.


class Registration:
    """Keeps a bounded local map of sweeps."""

    def __init__(self, voxel: float) -> None:
        self._voxel = voxel
        self._sweeps: deque[np.ndarray] = deque(maxlen=_SWEEPS)
        self._last_added = np.eye(4)
        self._map: tuple[small_gicp.PointCloud, small_gicp.KdTree] | None = None

    def register(self, points: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        """map_from_sensor for a de-skewed sweep (N, 3), or None if it does not fit the map and so starts a new one."""
        ranges = np.linalg.norm(points, axis=1)
        if len(points) < _MIN_POINTS:
            return None
        if not self._voxel:
            self._voxel = float(np.clip(np.median(ranges) / _VOXELS_PER_RANGE, _MIN_VOXEL, _MAX_VOXEL))
        points = points[ranges > _NEAREST * self._voxel]
        sweep = small_gicp.voxelgrid_sampling(points, self._voxel) if len(points) else None
        if sweep is None or sweep.size() < _MIN_POINTS:
            return None
        tree = small_gicp.KdTree(sweep)
        small_gicp.estimate_covariances(sweep, tree, _NEIGHBOURS)
        points = sweep.points()[:, :3]
        pose = guess
        if self._map is not None:
            map_points, map_tree = self._map
            for reach in _REACHES:
                result = small_gicp.align(
                    map_points,
                    sweep,
                    map_tree,
                    pose,
                    max_correspondence_distance=reach * self._voxel,
                    max_iterations=10,
                )
                pose = result.T_target_source
            if result.num_inliers < _MIN_INLIER_FRACTION * len(points) or not np.isfinite(pose).all():
                self._sweeps.clear()
                self._extend(points, guess)
                return None
            pose = orthonormal(guess @ se3_exp(_observable(se3_log(invert(guess) @ pose), points, tree)))
        moved, rotated = twist_lengths(se3_log(invert(self._last_added) @ pose))
        if self._map is None or moved > _SPACING * self._voxel or rotated > _ROTATION:
            self._extend(points, pose)
        return pose

    def _extend(self, points: np.ndarray, pose: np.ndarray) -> None:
        self._sweeps.append(transform(pose, points))
        self._last_added = pose
        self._map = small_gicp.preprocess_points(np.concatenate(self._sweeps), self._voxel, _NEIGHBOURS)


def _observable(twist: np.ndarray, points: np.ndarray, tree: small_gicp.KdTree) -> np.ndarray:
    """The part of a correction that the sweep's planes decide. Along a corridor, none of them does."""
    chosen = points[:: max(1, len(points) // 1000)]
    neighbours, _ = tree.batch_knn_search(chosen, 2 * _NEIGHBOURS)
    around = points[np.array(neighbours)]
    around = around - around.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(around.transpose(0, 2, 1) @ around)
    is_plane = (variances[:, 0] < _FLAT * variances[:, 1]) & (variances[:, 1] > _WIDE * variances[:, 2])
    normals = axes[is_plane, :, 0]
    lever = float(np.median(np.linalg.norm(chosen, axis=1)))
    rows = np.hstack([normals, np.cross(chosen[is_plane], normals) / lever])
    strengths, directions = np.linalg.eigh(rows.T @ rows)
    kept = directions[:, strengths > _DEGENERATE * max(len(rows), _MIN_POINTS)]
    units = per_axis(1.0, lever)
    return kept @ (kept.T @ (twist * units)) / units
