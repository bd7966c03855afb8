"""Bundle adjustment over poses and inverse depths, with the points eliminated by the Schur complement.

A point is a fixed ray in its host camera, where its patch was cut, and one inverse depth along it. Poses are
camera_from_world and are perturbed on the left. Every residual is in standard deviations, under a Cauchy loss.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from voldor_ros.geometry.lie import adjoint, invert, se3_exp
from voldor_ros.runtime.jit import inner_kernel, kernel

LOSS_SCALE = 2.0  # Standard deviations at which a residual's weight has halved.
_BEHIND_CAMERA = 1e4  # The squared error charged for a point that cannot be projected.
_LENGTH_TOLERANCE = 1e-4  # Relative standard deviation of a held length: far stiffer than any sighting.
_FIRST_DAMPING = 1e-6  # Of the diagonal. The start is good, so the first step is nearly Gauss-Newton's.
_DAMPING_AFTER_FAILURE = 1e-3  # The least that shortens a step noticeably.


class Points(NamedTuple):
    """M points."""

    host: np.ndarray
    """(M,) int64 index of the host camera."""
    ray: np.ndarray
    """(M, 3) in the host camera, z = 1."""
    prior: np.ndarray
    """(M,) expected inverse depth."""
    prior_weight: np.ndarray
    """(M,) one over its standard deviation; positive."""


class Observations(NamedTuple):
    """K sightings of points from cameras other than their hosts."""

    point: np.ndarray
    camera: np.ndarray
    measured: np.ndarray
    """(K, 3) x/z, y/z and a sensor's 1/z in that camera."""
    weight: np.ndarray
    """(K, 3, 3) square root of the information, block diagonal: zero rows for what was not measured."""


class Terms(Protocol):
    """Further residuals, on the poses and on E unknowns of their own."""

    start: np.ndarray
    """(E,)."""

    def equations(self, poses: np.ndarray, unknowns: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, JᵀJ and Jᵀr: by each of the C poses' twists, and then by the unknowns."""


class Solution(NamedTuple):
    """The adjusted unknowns."""

    poses: np.ndarray
    inverse_depth: np.ndarray
    squared_error: np.ndarray
    """(K,) of each observation's reprojection, in variances."""
    depth_information: np.ndarray
    """(M,) one over each inverse depth's variance, given the poses."""
    pose_information: np.ndarray
    """(6F + E, 6F + E) of the free poses and the further unknowns, the points marginalised."""
    further: np.ndarray
    """(E,)."""


@inner_kernel
def linearise(
    camera_from_host: np.ndarray,
    ray: np.ndarray,
    inverse_depth: float,
    measured: np.ndarray,
    weight: np.ndarray,
    rows: np.ndarray,
) -> bool:
    """One observation's residual r = weight ((P_x, P_y, d) / P_z - measured), with P = R ray + d t.

    Fills rows (3, 8): the derivatives by the camera's twist (6) and by d, then r. False behind the camera.
    """
    m, d = camera_from_host, inverse_depth
    px = m[0, 0] * ray[0] + m[0, 1] * ray[1] + m[0, 2] * ray[2] + m[0, 3] * d
    py = m[1, 0] * ray[0] + m[1, 1] * ray[1] + m[1, 2] * ray[2] + m[1, 3] * d
    pz = m[2, 0] * ray[0] + m[2, 1] * ray[1] + m[2, 2] * ray[2] + m[2, 3] * d
    if not pz > 1e-3:
        return False
    x, y, q = px / pz, py / pz, d / pz
    dx = (q, 0.0, -q * x, -x * y, 1.0 + x * x, -y, (m[0, 3] - x * m[2, 3]) / pz, x - measured[0])
    dy = (0.0, q, -q * y, -1.0 - y * y, x * y, x, (m[1, 3] - y * m[2, 3]) / pz, y - measured[1])
    dq = (0.0, 0.0, -q * q, -q * y, q * x, 0.0, (1.0 - q * m[2, 3]) / pz, q - measured[2])
    for j in range(8):
        rows[0, j] = weight[0, 0] * dx[j] + weight[0, 1] * dy[j]
        rows[1, j] = weight[1, 0] * dx[j] + weight[1, 1] * dy[j]
        rows[2, j] = weight[2, 2] * dq[j]
    return True


@kernel
def cauchy(squared: float) -> tuple[float, float]:
    """The loss c² log(1 + s / c²) of a squared residual s, and its derivative: the residual's weight."""
    ratio = 1.0 + squared / (LOSS_SCALE * LOSS_SCALE)
    return LOSS_SCALE * LOSS_SCALE * math.log(ratio), 1.0 / ratio


@kernel
def _accumulate(
    relative: np.ndarray,
    adjoints: np.ndarray,
    slot: np.ndarray,
    inverse_depth: np.ndarray,
    points: Points,
    seen: Observations,
    pairs: np.ndarray,
    coupling: np.ndarray,
    depth_terms: np.ndarray,
    squared_error: np.ndarray,
) -> float:
    """Add up the normal equations, and return the loss.

    relative (C, C, 4, 4) holds camera_from_host, adjoints (C, C, 6, 6) their adjoints, slot (C,) each free pose's
    number or -1. Fills pairs (C, C, 6, 8) with JᵀW[J r] by the relative twist, coupling (M, 6F) with the pose-depth
    blocks, and depth_terms (M, 2) with each depth's curvature and gradient.
    """
    loss = 0.0
    for i in range(len(inverse_depth)):
        residual = (inverse_depth[i] - points.prior[i]) * points.prior_weight[i]
        cost, weight = cauchy(residual * residual)
        loss += cost
        depth_terms[i, 0] = weight * points.prior_weight[i] ** 2
        depth_terms[i, 1] = weight * points.prior_weight[i] * residual
    rows = np.empty((3, 8))
    block = np.empty((7, 8))
    for k in range(len(seen.point)):
        i, c = seen.point[k], seen.camera[k]
        h = points.host[i]
        if not linearise(relative[c, h], points.ray[i], inverse_depth[i], seen.measured[k], seen.weight[k], rows):
            squared_error[k] = _BEHIND_CAMERA
            loss += cauchy(_BEHIND_CAMERA)[0]
            continue
        squared_error[k] = rows[0, 7] ** 2 + rows[1, 7] ** 2
        image_cost, image_weight = cauchy(squared_error[k])
        depth_cost, depth_weight = cauchy(rows[2, 7] ** 2) if rows[2, 7] else (0.0, 1.0)
        loss += image_cost + depth_cost
        for a in range(7):
            u = image_weight * rows[0, a]
            v = image_weight * rows[1, a]
            w = depth_weight * rows[2, a]
            for b in range(8):
                block[a, b] = u * rows[0, b] + v * rows[1, b] + w * rows[2, b]
        depth_terms[i, 0] += block[6, 6]
        depth_terms[i, 1] += block[6, 7]
        for a in range(6):
            for b in range(8):
                pairs[c, h, a, b] += block[a, b]
            if slot[c] >= 0:
                coupling[i, 6 * slot[c] + a] += block[a, 6]
            if slot[h] >= 0:  # Moving the host by a twist moves the relative pose by minus its adjoint.
                for b in range(6):
                    coupling[i, 6 * slot[h] + a] -= adjoints[c, h, b, a] * block[b, 6]
    return loss


@kernel
def _pose_blocks(
    pairs: np.ndarray, adjoints: np.ndarray, slot: np.ndarray, hessian: np.ndarray, gradient: np.ndarray
) -> None:
    """Spread each pair's sums over its two poses: the Jacobians are J for the camera and -J Ad for the host."""
    carried = np.empty((6, 8))
    for c in range(len(slot)):
        for h in range(len(slot)):
            i, j = 6 * slot[c], 6 * slot[h]
            if pairs[c, h, 3, 3] + pairs[c, h, 4, 4] == 0.0 or (i < 0 and j < 0):
                continue
            for a in range(6):
                for b in range(8):
                    carried[a, b] = 0.0
                    for k in range(6):
                        carried[a, b] -= adjoints[c, h, k, a] * pairs[c, h, k, b]
            for a in range(6):
                if i >= 0:
                    gradient[i + a] += pairs[c, h, a, 7]
                if j >= 0:
                    gradient[j + a] += carried[a, 7]
                for b in range(6):
                    if i >= 0:
                        hessian[i + a, i + b] += pairs[c, h, a, b]
                    if j >= 0:
                        for k in range(6):
                            hessian[j + a, j + b] -= carried[a, k] * adjoints[c, h, k, b]
                    if i >= 0 and j >= 0:
                        hessian[j + a, i + b] += carried[a, b]
                        hessian[i + b, j + a] += carried[a, b]


class _Equations:
    """The normal equations at one value of the unknowns."""

    def __init__(
        self, poses: np.ndarray, inverse_depth: np.ndarray, slot: np.ndarray, points: Points, seen: Observations
    ) -> None:
        self.poses = poses
        self.inverse_depth = inverse_depth
        self.further = np.zeros(0)
        self._slot = slot
        size = 6 * (int(slot.max()) + 1)
        count = len(poses)
        inverses = invert(poses)
        self._relative = poses[:, None] @ inverses[None]
        adjoints = adjoint(poses)[:, None] @ adjoint(inverses)[None]
        pairs = np.zeros((count, count, 6, 8))
        self.coupling = np.zeros((len(inverse_depth), size))
        self.depth_terms = np.empty((len(inverse_depth), 2))
        self.squared_error = np.empty(len(seen.point))
        self.loss = _accumulate(
            relative=self._relative,
            adjoints=adjoints,
            slot=slot,
            inverse_depth=inverse_depth,
            points=points,
            seen=seen,
            pairs=pairs,
            coupling=self.coupling,
            depth_terms=self.depth_terms,
            squared_error=self.squared_error,
        )
        self.hessian = np.zeros((size, size))
        self.gradient = np.zeros(size)
        _pose_blocks(pairs, adjoints, slot, self.hessian, self.gradient)

    def hold_length(self, first: int, second: int, length: float) -> None:
        """Add the residual that keeps two cameras `length` apart."""
        row = np.zeros(len(self.gradient))
        distance = np.linalg.norm(self._relative[first, second, :3, 3])
        for camera, other in ((first, second), (second, first)):
            if self._slot[camera] >= 0:
                start = 6 * self._slot[camera]
                row[start : start + 3] = self._relative[camera, other, :3, 3] / (distance * length * _LENGTH_TOLERANCE)
        residual = (distance / length - 1.0) / _LENGTH_TOLERANCE
        self.loss += float(residual**2)
        self.hessian += np.outer(row, row)
        self.gradient += row * residual

    def add(self, terms: Terms, further: np.ndarray) -> None:
        """Add further residuals, at this value of their unknowns."""
        loss, hessian, gradient = terms.equations(self.poses, further)
        kept = np.append(np.repeat(self._slot >= 0, 6), np.ones(len(further), bool))
        more = (0, len(further))
        self.further = further
        self.loss += loss
        self.hessian = np.pad(self.hessian, more) + hessian[np.ix_(kept, kept)]
        self.gradient = np.pad(self.gradient, more) + gradient[kept]

    def reduced(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The Schur complement and its right-hand side."""
        shared = self.coupling / (self.depth_terms[:, :1] * (1.0 + damping))
        size = self.coupling.shape[1]
        hessian = self.hessian + np.diag(damping * np.diag(self.hessian) + 1e-9)
        hessian[:size, :size] -= shared.T @ self.coupling
        gradient = self.gradient.copy()
        gradient[:size] -= shared.T @ self.depth_terms[:, 1]
        return hessian, gradient

    def step(self, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The poses, the inverse depths and the further unknowns after one Levenberg-Marquardt step."""
        hessian, gradient = self.reduced(damping)
        twists, further_change = np.split(-np.linalg.solve(hessian, gradient), [self.coupling.shape[1]])
        change = (self.depth_terms[:, 1] + self.coupling @ twists) / (self.depth_terms[:, 0] * (1.0 + damping))
        poses = self.poses.copy()
        for camera, twist in zip(np.flatnonzero(self._slot >= 0), twists.reshape(-1, 6), strict=True):
            poses[camera] = se3_exp(twist) @ poses[camera]
        return poses, self.inverse_depth - change, self.further + further_change


def _slots(free: np.ndarray) -> np.ndarray:
    """Each free pose's number among the free ones, and -1 for the others."""
    return np.where(free, np.cumsum(free) - 1, -1)


def least_loss(
    poses: np.ndarray, free: np.ndarray, inverse_depth: np.ndarray, points: Points, seen: Observations
) -> float:
    """The loss that one Gauss-Newton step from these unknowns would reach."""
    equations = _Equations(poses, inverse_depth, _slots(free), points, seen)
    hessian, gradient = equations.reduced(_FIRST_DAMPING)
    curvature, slope = equations.depth_terms.T
    return float(equations.loss - slope @ (slope / curvature) - gradient @ np.linalg.solve(hessian, gradient))


def adjust(
    poses: np.ndarray,
    free: np.ndarray,
    inverse_depth: np.ndarray,
    points: Points,
    seen: Observations,
    iterations: int,
    held: tuple[int, int] | None = None,
    tolerance: float = 1e-3,
    terms: Terms | None = None,
) -> Solution:
    """Adjust the `free` (C,) ones of the poses (C, 4, 4), and all inverse depths.

    `held` names two cameras whose distance must stay, which holds the scale where nothing else does.
    It stops once a step lowers the loss by less than the share `tolerance`.
    """
    slot = _slots(free)
    length = float(np.linalg.norm((poses[held[0]] @ invert(poses[held[1]]))[:3, 3])) if held else 0.0

    def equations_at(poses: np.ndarray, inverse_depth: np.ndarray, further: np.ndarray) -> _Equations:
        equations = _Equations(poses, inverse_depth, slot, points, seen)
        if held and length > 1e-9:
            equations.hold_length(held[0], held[1], length)
        if terms:
            equations.add(terms, further)
        return equations

    best = equations_at(poses, inverse_depth, terms.start if terms else np.zeros(0))
    damping = _FIRST_DAMPING
    for _ in range(iterations):
        trial = equations_at(*best.step(damping))
        if not trial.loss <= best.loss:
            damping = max(_DAMPING_AFTER_FAILURE, damping * 10.0)
            continue
        converged = best.loss - trial.loss <= tolerance * best.loss
        best = trial
        damping *= 0.1
        if converged:
            break
    pose_information, _ = best.reduced(damping=0.0)
    return Solution(
        poses=best.poses,
        inverse_depth=best.inverse_depth,
        squared_error=best.squared_error,
        depth_information=best.depth_terms[:, 0],
        pose_information=pose_information,
        further=best.further,
    )
