"""Sweep-to-map registration, as in V-LOAM: vision de-skews each sweep and starts its alignment."""

from collections import deque

import numpy as np
import small_gicp

from voldor_ros.geometry.lie import invert, orthonormal, se3_exp, se3_log, transform

_SWEEPS = 6  # In the local map.
_SPACING = 4.0  # Voxels that the sensor moves, ...
_TURN = 0.3  # ... or radians that it turns, before another sweep joins the map.
_VOXELS_PER_RANGE, _VOXEL_LIMITS = 15.0, (0.05, 0.75)  # Of the median range; metres.
_NEAREST = 3.0  # Voxels. Nearer points are mostly the robot itself.
_REACHES = (4.0, 2.0)  # Voxels over which points correspond, from coarse to fine.
_MIN_POINTS, _MIN_INLIER_SHARE = 100, 0.3
_NEIGHBOURS = 10
_FLAT = 0.03  # Variance across a neighbourhood over its narrower variance along, under which it is a plane ...
_WIDE = 0.1  # ... unless it is a line, such as one ring of the scanner.
_DEGENERATE = 0.008  # A motion that less than this share of the planes resists is left to vision.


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
        self._voxel = self._voxel or float(np.clip(np.median(ranges) / _VOXELS_PER_RANGE, *_VOXEL_LIMITS))
        points = points[ranges > _NEAREST * self._voxel]
        sweep = small_gicp.voxelgrid_sampling(points, self._voxel) if len(points) else None
        if sweep is None or sweep.size() < _MIN_POINTS:
            return None
        tree = small_gicp.KdTree(sweep)
        small_gicp.estimate_covariances(sweep, tree, _NEIGHBOURS)
        points, pose = sweep.points()[:, :3], guess
        if self._map is not None:
            for reach in _REACHES:
                limits = {"max_correspondence_distance": reach * self._voxel, "max_iterations": 10}
                result = small_gicp.align(self._map[0], sweep, self._map[1], pose, **limits)
                pose = result.T_target_source
            if result.num_inliers < _MIN_INLIER_SHARE * len(points) or not np.isfinite(pose).all():
                self._sweeps.clear()
                self._extend(points, guess)
                return None
            pose = orthonormal(guess @ se3_exp(_observable(se3_log(invert(guess) @ pose), points, tree)))
        moved = np.linalg.norm(se3_log(invert(self._last_added) @ pose).reshape(2, 3), axis=1)
        if self._map is None or moved[0] > _SPACING * self._voxel or moved[1] > _TURN:
            self._extend(points, pose)
        return pose

    def _extend(self, points: np.ndarray, pose: np.ndarray) -> None:
        self._sweeps.append(transform(pose, points))
        self._last_added = pose
        self._map = small_gicp.preprocess_points(np.concatenate(self._sweeps), self._voxel, _NEIGHBOURS)


def _observable(twist: np.ndarray, points: np.ndarray, tree: small_gicp.KdTree) -> np.ndarray:
    """The part of a correction that the sweep's planes decide. Along a corridor, none of them does."""
    chosen = points[:: max(1, len(points) // 1000)]
    around = points[np.array(tree.batch_knn_search(chosen, 2 * _NEIGHBOURS)[0])]
    around = around - around.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(around.transpose(0, 2, 1) @ around)
    is_plane = (variances[:, 0] < _FLAT * variances[:, 1]) & (variances[:, 1] > _WIDE * variances[:, 2])
    normals, lever = axes[is_plane, :, 0], float(np.median(np.linalg.norm(chosen, axis=1)))
    rows = np.hstack([normals, np.cross(chosen[is_plane], normals) / lever])
    strengths, directions = np.linalg.eigh(rows.T @ rows)
    kept, units = directions[:, strengths > _DEGENERATE * max(len(rows), _MIN_POINTS)], np.repeat([1.0, lever], 3)
    return kept @ (kept.T @ (twist * units)) / units
