"""Bundle adjustment over poses and inverse depths, with the landmarks eliminated by the Schur complement.

A landmark is a fixed ray in its host camera, where its patch was cut, and one inverse depth along it. Poses are
camera_from_world and are perturbed on the left. Residuals are on bearing vectors, so that they suit any lens. Each is
in standard deviations, under a Cauchy loss.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from voldor_ros.geometry.lie import adjoint, invert, se3_exp
from voldor_ros.geometry.wide_view import by_point, depth_of_point
from voldor_ros.runtime.jit import inner_kernel, kernel

LOSS_SCALE = 2.0  # Standard deviations at which a residual's weight has halved.
_BEHIND_CAMERA = 1e4  # The squared error charged for a landmark that cannot be projected.
_LENGTH_TOLERANCE = 1e-4  # Relative standard deviation of a held length: far stiffer than any observation.
_WIDEST = 4.0  # r² of a predicted landmark. One that lies further out is an outlier.
_FIRST_DAMPING = 1e-6  # Of the diagonal. The start is good, so the first step is nearly Gauss-Newton's.
_DAMPING_AFTER_FAILURE = 1e-3  # The least that shortens a step noticeably.


class Landmarks(NamedTuple):
    """M landmarks."""

    host: np.ndarray
    """(M,) int64 index of the host camera."""
    ray: np.ndarray
    """(M, 3) in the host camera. The landmark lies at ray / inverse depth."""
    prior: np.ndarray
    """(M,) expected inverse depth."""
    prior_weight: np.ndarray
    """(M,) one over its standard deviation; positive."""


class Observations(NamedTuple):
    """K observations of landmarks from cameras other than their hosts."""

    landmark: np.ndarray
    camera: np.ndarray
    measured: np.ndarray
    """(K, 3) x/z, y/z and a sensor's 1/z in that camera. In a `WideView`, its depth stands for z."""
    weight: np.ndarray
    """(K, 3, 3) square root of the information, block diagonal: zero rows for what was not measured."""


class Bearings(NamedTuple):
    """The same, whatever the view."""

    landmark: np.ndarray
    camera: np.ndarray
    measured: np.ndarray
    """(K, 4) a unit vector, and a sensor's inverse range along it."""
    weight: np.ndarray
    """(K, 7) two rows across that vector, which whiten an error in it; and one over the inverse range's deviation."""
    confidence: np.ndarray
    """(K,) a factor on the loss, under 1 where many observations may share one error."""

    @classmethod
    def of(cls, observations: Observations, confidence: np.ndarray | None = None, curvature: float = 0.0) -> "Bearings":
        """From those in a view of this curvature."""
        confidence = np.ones(len(observations.landmark)) if confidence is None else confidence
        return cls(
            observations.landmark,
            observations.camera,
            *to_bearings(observations.measured, observations.weight, curvature),
            confidence,
        )


class ByIntrinsics(NamedTuple):
    """How the residuals change with the three `Intrinsics`, which all cameras share."""

    rays: np.ndarray
    """(M, 3, 3) each landmark's ray in its host, by each of them."""
    observations: np.ndarray
    """(K, 4) for each observation, the factors on P's x and y and on those times r²; and a and b, by which the row
    that P falls on is a + b y / z."""
    rates: np.ndarray
    """(C, 3) the cameras' angular velocities."""
    curvature: float = 0.0
    """Of their view."""


HELD_INTRINSICS = ByIntrinsics(np.zeros((0, 3, 3)), np.zeros((0, 4)), np.zeros((0, 3)))


class Solution(NamedTuple):
    """The adjusted unknowns."""

    poses: np.ndarray
    inverse_depth: np.ndarray
    squared_error: np.ndarray
    """(K,) of each observation's reprojection, in variances."""
    pose_information: np.ndarray
    """(6F, 6F) of the free poses, the landmarks marginalized."""


@kernel
def to_bearings(measured: np.ndarray, weight: np.ndarray, curvature: float) -> tuple[np.ndarray, np.ndarray]:
    """These two fields of `Observations` as those of `Bearings`."""
    bearings = np.empty((len(measured), 4))
    weights = np.empty((len(measured), 7))
    for k in range(len(measured)):
        x, y = measured[k, 0], measured[k, 1]
        z = 1.0 - curvature * (x * x + y * y)
        length = math.sqrt(x * x + y * y + z * z)
        bearings[k, 0], bearings[k, 1], bearings[k, 2] = x / length, y / length, z / length
        bearings[k, 3] = measured[k, 2] / length
        for row in range(2):
            a, b = weight[k, row, 0] * length, weight[k, row, 1] * length
            weights[k, 3 * row], weights[k, 3 * row + 1], weights[k, 3 * row + 2] = by_point(a, b, x, y, curvature)
        weights[k, 6] = weight[k, 2, 2] * length
    return bearings, weights


@inner_kernel
def linearize(
    camera_from_host: np.ndarray,
    ray: np.ndarray,
    inverse_depth: float,
    measured: np.ndarray,
    weight: np.ndarray,
    rows: np.ndarray,
) -> bool:
    """The residual of one row of `Bearings`: W P / (b · P) across its bearing b, and w (d / (b · P) - measured) along
    it, with P = R ray + d t.

    Fills rows (4, 11): the derivatives by the camera's twist (6) and by d, then r, then the derivatives by P (3); and
    under those, P. False behind the camera.
    """
    m, d = camera_from_host, inverse_depth
    px = m[0, 0] * ray[0] + m[0, 1] * ray[1] + m[0, 2] * ray[2] + m[0, 3] * d
    py = m[1, 0] * ray[0] + m[1, 1] * ray[1] + m[1, 2] * ray[2] + m[1, 3] * d
    pz = m[2, 0] * ray[0] + m[2, 1] * ray[1] + m[2, 2] * ray[2] + m[2, 3] * d
    along = measured[0] * px + measured[1] * py + measured[2] * pz
    if not along > 1e-3:
        return False
    nearness = 1.0 / along
    for row in range(3):
        wx = wy = wz = wd = 0.0
        if row < 2:
            wx, wy, wz = weight[3 * row], weight[3 * row + 1], weight[3 * row + 2]
        else:
            wd = weight[6]
        value = (wx * px + wy * py + wz * pz + wd * d) * nearness
        gx = (wx - value * measured[0]) * nearness
        gy = (wy - value * measured[1]) * nearness
        gz = (wz - value * measured[2]) * nearness
        rows[row, 0], rows[row, 1], rows[row, 2] = d * gx, d * gy, d * gz
        rows[row, 3], rows[row, 4], rows[row, 5] = py * gz - pz * gy, pz * gx - px * gz, px * gy - py * gx
        rows[row, 6] = gx * m[0, 3] + gy * m[1, 3] + gz * m[2, 3] + wd * nearness
        rows[row, 7] = value - wd * measured[3]
        rows[row, 8], rows[row, 9], rows[row, 10] = gx, gy, gz
    rows[3, 8], rows[3, 9], rows[3, 10] = px, py, pz
    return True


@inner_kernel
def _by_intrinsics(
    m: np.ndarray,
    of_ray: np.ndarray,
    of_observation: np.ndarray,
    rate: np.ndarray,
    curvature: float,
    rows: np.ndarray,
    by: np.ndarray,
) -> None:
    """Fills by (3, 3) with the derivatives of the residual in `rows` by the intrinsics. m is camera_from_host.

    The predicted landmark moves, and not the measured one, and its own row gives the time. Else the measurement's noise
    would pay for shrinking the rays.
    """
    px, py, pz = rows[3, 8], rows[3, 9], rows[3, 10]
    depth = depth_of_point(px, py, pz, curvature)
    squared = min((px * px + py * py) / (depth * depth + 1e-12), _WIDEST)
    fraction = min(max(of_observation[2] + of_observation[3] * py / max(depth, 1e-6), -1.0), 1.0)
    for j in range(3):
        x = m[0, 0] * of_ray[j, 0] + m[0, 1] * of_ray[j, 1] + m[0, 2] * of_ray[j, 2]
        y = m[1, 0] * of_ray[j, 0] + m[1, 1] * of_ray[j, 1] + m[1, 2] * of_ray[j, 2]
        z = m[2, 0] * of_ray[j, 0] + m[2, 1] * of_ray[j, 1] + m[2, 2] * of_ray[j, 2]
        if j < 2:
            outward = of_observation[j] * squared**j
            x += outward * px
            y += outward * py
            z -= outward * 2.0 * curvature * squared * depth
        else:
            x -= fraction * (rate[1] * pz - rate[2] * py)
            y -= fraction * (rate[2] * px - rate[0] * pz)
            z -= fraction * (rate[0] * py - rate[1] * px)
        for row in range(3):
            by[row, j] = rows[row, 8] * x + rows[row, 9] * y + rows[row, 10] * z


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
    landmarks: Landmarks,
    observations: Bearings,
    intrinsics: ByIntrinsics,
    pairs: np.ndarray,
    of_intrinsics: np.ndarray,
    coupling: np.ndarray,
    depth_terms: np.ndarray,
    squared_error: np.ndarray,
) -> float:
    """Add up the normal equations, and return the loss.

    relative (C, C, 4, 4) holds camera_from_host, adjoints (C, C, 6, 6) their adjoints, slot (C,) each free pose's
    number or -1. Fills pairs (C, C, 6, 11) with JᵀW[J r K], where J is by the relative twist and K by the intrinsics;
    of_intrinsics (3, 4) with KᵀW[K r]; coupling (M, 6F, and 3 for any intrinsics) with the blocks beside the depths;
    and depth_terms (M, 2) with each depth's curvature and gradient.
    """
    loss = 0.0
    for i in range(len(inverse_depth)):
        residual = (inverse_depth[i] - landmarks.prior[i]) * landmarks.prior_weight[i]
        cost, weight = cauchy(residual * residual)
        loss += cost
        depth_terms[i, 0] = weight * landmarks.prior_weight[i] ** 2
        depth_terms[i, 1] = weight * landmarks.prior_weight[i] * residual
    rows = np.empty((4, 11))
    block = np.empty((7, 8))
    by = np.empty((3, 3))
    last = coupling.shape[1] - 3
    for k in range(len(observations.landmark)):
        i, c = observations.landmark[k], observations.camera[k]
        h = landmarks.host[i]
        if not linearize(
            relative[c, h], landmarks.ray[i], inverse_depth[i], observations.measured[k], observations.weight[k], rows
        ):
            squared_error[k] = _BEHIND_CAMERA
            loss += observations.confidence[k] * cauchy(_BEHIND_CAMERA)[0]
            continue
        squared_error[k] = rows[0, 7] ** 2 + rows[1, 7] ** 2
        image_cost, image_weight = cauchy(squared_error[k])
        depth_cost, depth_weight = cauchy(rows[2, 7] ** 2) if rows[2, 7] else (0.0, 1.0)
        loss += observations.confidence[k] * (image_cost + depth_cost)
        image_weight *= observations.confidence[k]
        depth_weight *= observations.confidence[k]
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
        if not len(intrinsics.rays):
            continue
        _by_intrinsics(
            relative[c, h],
            intrinsics.rays[i],
            intrinsics.observations[k],
            intrinsics.rates[c],
            intrinsics.curvature,
            rows,
            by,
        )
        for j in range(3):
            u, v, w = image_weight * by[0, j], image_weight * by[1, j], depth_weight * by[2, j]
            for a in range(6):
                pairs[c, h, a, 8 + j] += u * rows[0, a] + v * rows[1, a] + w * rows[2, a]
            coupling[i, last + j] += u * rows[0, 6] + v * rows[1, 6] + w * rows[2, 6]
            of_intrinsics[j, 3] += u * rows[0, 7] + v * rows[1, 7] + w * rows[2, 7]
            for a in range(3):
                of_intrinsics[j, a] += u * by[0, a] + v * by[1, a] + w * by[2, a]
    return loss


@kernel
def _pose_blocks(
    pairs: np.ndarray, adjoints: np.ndarray, slot: np.ndarray, hessian: np.ndarray, gradient: np.ndarray
) -> None:
    """Spread each pair's sums over its two poses: the Jacobians are J for the camera and -J Ad for the host."""
    carried = np.empty((6, 11))
    last = 6 * (slot.max() + 1)
    for c in range(len(slot)):
        for h in range(len(slot)):
            i, j = 6 * slot[c], 6 * slot[h]
            if pairs[c, h, 3, 3] + pairs[c, h, 4, 4] == 0.0 or (i < 0 and j < 0):
                continue
            for a in range(6):
                for b in range(11):
                    carried[a, b] = 0.0
                    for k in range(6):
                        carried[a, b] -= adjoints[c, h, k, a] * pairs[c, h, k, b]
            for a in range(6):
                if i >= 0:
                    gradient[i + a] += pairs[c, h, a, 7]
                if j >= 0:
                    gradient[j + a] += carried[a, 7]
                for b in range(len(gradient) - last):
                    if i >= 0:
                        hessian[i + a, last + b] += pairs[c, h, a, 8 + b]
                    if j >= 0:
                        hessian[j + a, last + b] += carried[a, 8 + b]
                for b in range(6):
                    if i >= 0:
                        hessian[i + a, i + b] += pairs[c, h, a, b]
                    if j >= 0:
                        for k in range(6):
                            hessian[j + a, j + b] -= carried[a, k] * adjoints[c, h, k, b]
                    if i >= 0 and j >= 0:
                        hessian[j + a, i + b] += carried[a, b]
                        hessian[i + b, j + a] += carried[a, b]


class Equations:
    """The normal equations at one value of the unknowns. `slot` (C,) has each free pose's number, and else -1.

    Unless the `intrinsics` are held, their three columns follow those of the poses.
    """

    def __init__(
        self,
        poses: np.ndarray,
        inverse_depth: np.ndarray,
        slot: np.ndarray,
        landmarks: Landmarks,
        observations: Bearings,
        intrinsics: ByIntrinsics = HELD_INTRINSICS,
    ) -> None:
        self.poses = poses
        self.inverse_depth = inverse_depth
        self._slot = slot
        last = 6 * (int(slot.max()) + 1)
        size = last + 3 * (intrinsics is not HELD_INTRINSICS)
        count = len(poses)
        inverses = invert(poses)
        self._relative = poses[:, None] @ inverses[None]
        adjoints = adjoint(poses)[:, None] @ adjoint(inverses)[None]
        pairs = np.zeros((count, count, 6, 11))
        of_intrinsics = np.zeros((3, 4))
        self.coupling = np.zeros((len(inverse_depth), size))
        self.depth_terms = np.empty((len(inverse_depth), 2))
        self.squared_error = np.empty(len(observations.landmark))
        self.loss = _accumulate(
            relative=self._relative,
            adjoints=adjoints,
            slot=slot,
            inverse_depth=inverse_depth,
            landmarks=landmarks,
            observations=observations,
            intrinsics=intrinsics,
            pairs=pairs,
            of_intrinsics=of_intrinsics,
            coupling=self.coupling,
            depth_terms=self.depth_terms,
            squared_error=self.squared_error,
        )
        self.hessian = np.zeros((size, size))
        self.gradient = np.zeros(size)
        _pose_blocks(pairs, adjoints, slot, self.hessian, self.gradient)
        if size > last:
            self.hessian[last:, :last] = self.hessian[:last, last:].T
            self.hessian[last:, last:] = of_intrinsics[:, :3]
            self.gradient[last:] = of_intrinsics[:, 3]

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

    def reduced(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The Schur complement and its right-hand side."""
        shared = self.coupling / (self.depth_terms[:, :1] * (1.0 + damping))
        hessian = self.hessian + np.diag(damping * np.diag(self.hessian) + 1e-9) - shared.T @ self.coupling
        return hessian, self.gradient - shared.T @ self.depth_terms[:, 1]

    def inverse_depth_after(self, twists: np.ndarray, damping: float) -> np.ndarray:
        """By back-substitution of a step (6F,) of the free poses."""
        curvature, slope = self.depth_terms.T
        return self.inverse_depth - (slope + self.coupling @ twists) / (curvature * (1.0 + damping))

    def step(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The poses and the inverse depths after one Levenberg-Marquardt step."""
        twists = -np.linalg.solve(*self.reduced(damping))
        poses = self.poses.copy()
        for camera, twist in zip(np.flatnonzero(self._slot >= 0), twists.reshape(-1, 6), strict=True):
            poses[camera] = se3_exp(twist) @ poses[camera]
        return poses, self.inverse_depth_after(twists, damping)


class _HasLoss(Protocol):
    loss: float


Linearized = TypeVar("Linearized", bound=_HasLoss)


def levenberg_marquardt(
    first: Linearized, stepped: Callable[[Linearized, float], Linearized], iterations: int, tolerance: float = 1e-3
) -> Linearized:
    """The best normal equations that are reached. `stepped` gives those after a step with this damping.

    It stops once a step lowers the loss by less than the fraction `tolerance`.
    """
    best = first
    damping = _FIRST_DAMPING
    for _ in range(iterations):
        trial = stepped(best, damping)
        if not trial.loss <= best.loss:
            damping = max(_DAMPING_AFTER_FAILURE, damping * 10.0)
            continue
        converged = best.loss - trial.loss <= tolerance * abs(best.loss)
        best = trial
        damping *= 0.1
        if converged:
            break
    return best


def _slots(free: np.ndarray) -> np.ndarray:
    """Each free pose's number among the free ones, and -1 for the others."""
    return np.where(free, np.cumsum(free) - 1, -1)


def least_loss(
    poses: np.ndarray, free: np.ndarray, inverse_depth: np.ndarray, landmarks: Landmarks, observations: Bearings
) -> float:
    """The loss that one Gauss-Newton step from these unknowns would reach."""
    equations = Equations(poses, inverse_depth, _slots(free), landmarks, observations)
    hessian, gradient = equations.reduced(_FIRST_DAMPING)
    curvature, slope = equations.depth_terms.T
    return float(equations.loss - slope @ (slope / curvature) - gradient @ np.linalg.solve(hessian, gradient))


def adjust(
    poses: np.ndarray,
    free: np.ndarray,
    inverse_depth: np.ndarray,
    landmarks: Landmarks,
    observations: Observations,
    iterations: int,
    held: tuple[int, int] | None = None,
    tolerance: float = 1e-3,
) -> Solution:
    """Adjust the `free` (C,) ones of the poses (C, 4, 4), and all inverse depths.

    `held` names two cameras whose distance must stay, which holds the scale where nothing else does.
    """
    bearings = Bearings.of(observations)
    slot = _slots(free)
    length = float(np.linalg.norm((poses[held[0]] @ invert(poses[held[1]]))[:3, 3])) if held else 0.0

    def equations_at(poses: np.ndarray, inverse_depth: np.ndarray) -> Equations:
        equations = Equations(poses, inverse_depth, slot, landmarks, bearings)
        if held and length > 1e-9:
            equations.hold_length(held[0], held[1], length)
        return equations

    first = equations_at(poses, inverse_depth)
    best = levenberg_marquardt(first, lambda last, damping: equations_at(*last.step(damping)), iterations, tolerance)
    pose_information, _ = best.reduced(damping=0.0)
    return Solution(
        poses=best.poses,
        inverse_depth=best.inverse_depth,
        squared_error=best.squared_error,
        pose_information=pose_information,
    )
