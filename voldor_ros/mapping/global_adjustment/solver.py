"""The sparse normal equations of all keyframes.

The variables are the first camera's pose at each keyframe, perturbed on the right, and each camera's `Intrinsics`.
Every landmark has one host, so the Schur complement is a sum of one small dense block for each host. Only one host's
landmarks are linearized at a time: the memory is that of the sparse matrix.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from voldor_ros.estimator.factors.factor import Factor
from voldor_ros.estimator.factors.reprojection import Measurements
from voldor_ros.estimator.landmarks.correction import Problem
from voldor_ros.estimator.state import INTRINSICS, Key, Values, dimension, pose_key, retracted
from voldor_ros.geometry import bundle
from voldor_ros.geometry.lie import adjoint, invert
from voldor_ros.mapping.global_adjustment.archive import KeyframeArchive, Tracks

_BLOCK = 6  # Columns for each variable. The intrinsics leave three unused.
_RIDGE = 1e-6  # With it, what nothing observes stays where it is.
_RELATIVE_RIDGE = 1e-11  # Of the diagonal: the same against the rounding of large sums.
_DEPTH_DAMPING = 1e-6


class Estimates(NamedTuple):
    """One value of all unknowns."""

    values: Values
    inverse_depths: list[np.ndarray]
    """Of each image's landmarks."""


def intrinsics_key(camera: int) -> Key:
    """Of one of the archive's cameras."""
    return INTRINSICS.of_camera(camera)


def image_poses(archive: KeyframeArchive, values: Values, indices: Sequence[int]) -> np.ndarray:
    """(N, 4, 4) world_from_image."""
    images = (archive.images[index] for index in indices)
    return np.array([values[pose_key(image.number)] @ image.camera_from_image for image in images])


class Host:
    """One image's landmarks, as a bundle of that image and of those that observe them."""

    def __init__(self, archive: KeyframeArchive, index: int) -> None:
        self._archive = archive
        self.tracks: Tracks = archive.tracks(index)
        observers, places = np.unique(self.tracks.observations.camera, return_inverse=True)
        self.indices: list[int] = [index, *observers.tolist()]
        self._observations = self.tracks.observations._replace(camera=places + 1)
        self._images = [archive.images[each] for each in self.indices]
        self._intrinsics_key = intrinsics_key(self._images[0].camera)
        self.keys = [*(pose_key(image.number) for image in self._images), self._intrinsics_key]

    def measurements(self, values: Values, inverse_depth: np.ndarray) -> Measurements:
        """Without the errors of the lens, the shutter and a sensor's depth."""
        own = np.array([image.confidence for image in self._images])
        problem = Problem(
            self.tracks.landmarks,
            self._observations,
            self.tracks.is_sensed,
            inverse_depth,
            twists=np.array([image.twist for image in self._images]),
            confidence=np.minimum(own[0], own[self._observations.camera]),
        )
        calibration = self._archive.cameras[self._images[0].camera].calibration
        return calibration.measurements(problem, values[self._intrinsics_key])

    def equations(self, values: Values, inverse_depth: np.ndarray) -> bundle.Equations:
        """Their columns are the images' twists on the left of image_from_world, and then the intrinsics."""
        poses = invert(image_poses(self._archive, values, self.indices))
        return bundle.Equations(poses, inverse_depth, np.arange(len(poses)), *self.measurements(values, inverse_depth))

    def jacobian(self) -> np.ndarray:
        """Of those columns by the blocks of the `keys`."""
        by_poses = -adjoint(invert(np.array([image.camera_from_image for image in self._images])))
        return scipy.linalg.block_diag(*by_poses, np.eye(3, _BLOCK))


class GlobalProblem:
    """The archive's landmarks, and further `factors` on the same variables. `is_free` has a mask (6,) for each.

    `check` is called for each host, and may raise to give up.
    """

    def __init__(
        self,
        archive: KeyframeArchive,
        factors: Sequence[Factor],
        is_free: dict[Key, np.ndarray],
        check: Callable[[], None],
    ) -> None:
        self._archive = archive
        self.factors = factors
        self._check = check
        self.keys = list(is_free)
        self.is_free = np.concatenate(list(is_free.values()))
        self._places = {key: place for place, key in enumerate(self.keys)}
        keys_of_hosts = {index: Host(archive, index).keys for index in range(len(archive.images))}
        self.hosts = [index for index, keys in keys_of_hosts.items() if len(keys) > 2]
        groups = [*(keys_of_hosts[index] for index in self.hosts), *(factor.keys for factor in factors)]
        self.pattern = np.unique(np.concatenate([self.cells(keys).ravel() for keys in groups]))
        """The `cells` of the Hessian that hold a block, in rising order."""

    def host(self, index: int) -> Host:
        """Read from the disk."""
        self._check()
        return Host(self._archive, index)

    def places(self, keys: Sequence[Key]) -> np.ndarray:
        """(N,) the number of each variable's block."""
        return np.array([self._places[key] for key in keys], np.int64)

    def cells(self, keys: Sequence[Key]) -> np.ndarray:
        """(N, N) the row times the number of variables, plus the column."""
        places = self.places(keys)
        return places[:, None] * len(self.keys) + places

    def solve(self, start: Estimates, iterations: int, tolerance: float) -> Estimates:
        """By Levenberg-Marquardt."""
        first = _SparseEquations(self, start)
        return bundle.levenberg_marquardt(first, _SparseEquations.stepped, iterations, tolerance).estimates


class _SparseEquations:
    """At one value of the unknowns, with the landmarks eliminated."""

    def __init__(self, problem: GlobalProblem, estimates: Estimates) -> None:
        self._problem = problem
        self.estimates = estimates
        self.loss = 0.0
        self._blocks = np.zeros((len(problem.pattern), _BLOCK, _BLOCK))
        self._gradient = np.zeros((len(problem.keys), _BLOCK))
        values = estimates.values
        for index in problem.hosts:
            host = problem.host(index)
            equations = host.equations(values, estimates.inverse_depths[index])
            self._add(host.keys, equations.loss, *equations.reduced(_DEPTH_DAMPING), host.jacobian())
        for factor in problem.factors:
            part = factor.linearize(values)
            padding = scipy.linalg.block_diag(*(np.eye(dimension(key, values[key]), _BLOCK) for key in factor.keys))
            self._add(factor.keys, part.loss, part.hessian, part.gradient, padding)

    def stepped(self, damping: float) -> "_SparseEquations":
        """After one step. Each host is linearized once more for its back-substitution, which spares keeping it."""
        problem, (values, inverse_depths) = self._problem, self.estimates
        step = self._step(damping)
        moved = {
            key: retracted(key, values[key], own[: dimension(key, values[key])])
            for key, own in zip(problem.keys, step, strict=True)
        }
        inverse_depths = list(inverse_depths)
        for index in problem.hosts:
            host = problem.host(index)
            twists = host.jacobian() @ step[problem.places(host.keys)].ravel()
            inverse_depths[index] = host.equations(values, inverse_depths[index]).inverse_depth_after(twists, damping)
        return _SparseEquations(problem, Estimates(moved, inverse_depths))

    def _add(
        self, keys: Sequence[Key], loss: float, hessian: np.ndarray, gradient: np.ndarray, by_blocks: np.ndarray
    ) -> None:
        problem, count = self._problem, len(keys)
        self.loss += loss
        blocks = (by_blocks.T @ hessian @ by_blocks).reshape(count, _BLOCK, count, _BLOCK).swapaxes(1, 2)
        self._blocks[np.searchsorted(problem.pattern, problem.cells(keys))] += blocks
        self._gradient[problem.places(keys)] += (gradient @ by_blocks).reshape(count, _BLOCK)

    def _step(self, damping: float) -> np.ndarray:
        """(N, 6) for each variable."""
        problem, count = self._problem, len(self._gradient)
        rows, columns = np.divmod(problem.pattern, count)
        starts = np.searchsorted(rows, np.arange(count + 1))
        hessian = scipy.sparse.bsr_matrix((self._blocks, columns, starts), shape=(_BLOCK * count,) * 2).tocsc()
        free = np.flatnonzero(problem.is_free)
        hessian = hessian[free][:, free]
        hessian += scipy.sparse.diags(_RIDGE + (_RELATIVE_RIDGE + damping**2) * np.abs(hessian.diagonal()))
        # It is positive definite, so the diagonal needs no pivoting, which would fill it in.
        factored = scipy.sparse.linalg.splu(
            hessian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        step = np.zeros(self._gradient.size)
        step[free] = -factored.solve(self._gradient.ravel()[free])
        return step.reshape(count, _BLOCK)
