"""Every motion that two views of the same points allow, from a search over the direction of travel.

A solver that starts from one guess finds one solution. But a narrow view confuses a rotation with a step sideways,
which leads to depth reversal, and one plane always allows two motions. The search finds all of them.
"""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry import two_view
from voldor_ros.geometry.bundle import cauchy
from voldor_ros.geometry.gauss_newton import descend, moved
from voldor_ros.geometry.lie import rigid
from voldor_ros.runtime.jit import kernel

_DIRECTIONS = 96  # Over the sphere, about 20 degrees apart: each minimum's basin is wider.
_SEARCH_POINTS = 120  # That score each direction. More would only cost time.
_REFINED = 6  # The best directions that lie apart are refined.
_APART = math.cos(math.radians(25))  # Directions that are nearer than this are one answer.
_SEARCH_WIDTHS = (256.0, 64.0, 16.0, 16.0, 4.0)  # Of the loss, in variances, for each iteration.
_ROTATION_WIDTHS = (16.0, 16.0, 4.0)  # The same, where the rotation is nearly right.
_REFINING_WIDTHS = (16.0, 16.0, 4.0, 4.0, 4.0, *[1.0] * 7)  # The same, where the direction is nearly right too.
_SKEW_SIGMA = 0.003  # Radians of rotation, for each unit of y/z, that a rolling shutter adds between two images.
_MAX_ERROR = 36.0  # Variances. A worse match is wrong, and by how much says nothing of the motion.


class Hypothesis(NamedTuple):
    """One motion that fits the two views."""

    second_from_first: np.ndarray
    """Its translation has length 1."""
    loss: float


def search(first: np.ndarray, second: np.ndarray, sigma: float) -> list[Hypothesis]:
    """The distinct motions between rays (N, 3), best first. `sigma` is the rays' error in radians."""
    first = np.ascontiguousarray(first)
    second = np.ascontiguousarray(second)
    rotation, _ = two_view.fit_rotation(first, second)
    step = len(first) // _SEARCH_POINTS + 1
    few_first = first[::step].copy()
    few_second = second[::step].copy()
    rough = []
    for direction in _sphere():
        motion = rigid(rotation[:3, :3], direction)
        loss = _fit(motion, few_first, few_second, sigma, np.array(_SEARCH_WIDTHS), frees_direction=False)
        rough.append(Hypothesis(motion, loss))
    return _distinct([_refine(each.second_from_first, first, second, sigma) for each in _distinct(rough)[:_REFINED]])


def _refine(second_from_first: np.ndarray, first: np.ndarray, second: np.ndarray, sigma: float) -> Hypothesis:
    """The answer that lies downhill from a motion."""
    motion = _with_unit_step(second_from_first)
    return Hypothesis(motion, _fit(motion, first, second, sigma, np.array(_REFINING_WIDTHS), frees_direction=True))


def loss_of(second_from_first: np.ndarray, first: np.ndarray, second: np.ndarray, sigma: float) -> float:
    """How badly a motion fits, with each point at its best depth, and with the best rotation for its direction."""
    motion = _with_unit_step(second_from_first)
    return _fit(motion, first, second, sigma, np.array(_ROTATION_WIDTHS), frees_direction=False)


def is_same(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two motions travel in about one direction."""
    return bool(_with_unit_step(one)[:3, 3] @ _with_unit_step(other)[:3, 3] > _APART)


def _with_unit_step(motion: np.ndarray) -> np.ndarray:
    shift = motion[:3, 3] + 1e-12
    return rigid(motion[:3, :3], shift / np.linalg.norm(shift))


def _distinct(hypotheses: list[Hypothesis]) -> list[Hypothesis]:
    kept: list[Hypothesis] = []
    for hypothesis in sorted(hypotheses, key=lambda each: each.loss):
        if not any(is_same(hypothesis.second_from_first, each.second_from_first) for each in kept):
            kept.append(hypothesis)
        if len(kept) == _REFINED:
            break
    return kept


def _sphere() -> np.ndarray:
    """Evenly spread unit vectors (D, 3), along a spiral that turns by the golden angle."""
    index = np.arange(_DIRECTIONS)
    z = 1.0 - (2.0 * index + 1.0) / _DIRECTIONS
    angle = index * math.pi * (3.0 - math.sqrt(5.0))
    return np.column_stack([np.sqrt(1.0 - z**2) * np.cos(angle), np.sqrt(1.0 - z**2) * np.sin(angle), z])


@kernel
def _fit(
    motion: np.ndarray, first: np.ndarray, second: np.ndarray, sigma: float, widths: np.ndarray, frees_direction: bool
) -> float:
    """Gauss-Newton on a motion (4, 4) in place, one iteration for each width of the Cauchy loss. Returns the loss.

    A rotation (3,) that grows with the row is fitted too. Without it, a rolling shutter favours a false motion.
    """
    equations = np.empty((9, 10))
    skew = np.zeros(3)
    for width in widths:
        _linearize(motion, skew, first, second, sigma, width, equations)
        for a in range(3):
            equations[6 + a, 6 + a] += (sigma / _SKEW_SIGMA) ** 2
            equations[6 + a, 9] += (sigma / _SKEW_SIGMA) ** 2 * skew[a]
        shift = motion[:3, 3].copy()
        stiffness = equations[3, 3] + equations[4, 4] + equations[5, 5] + 1.0
        for a in range(3):
            for b in range(3):  # The step's length is held, and perhaps its direction.
                equations[a, b] += stiffness * shift[a] * shift[b]
            equations[a, a] += 1e-7 * stiffness if frees_direction else 1e6 * stiffness
        twist = descend(equations)
        for a in range(3):
            motion[a, 3] = 0.0
            shift[a] += twist[a]
            skew[a] += twist[6 + a]
            twist[a] = 0.0
        rotated = moved(motion, twist, on_left=True)
        length = math.sqrt(shift[0] ** 2 + shift[1] ** 2 + shift[2] ** 2)
        for a in range(3):
            motion[a, 3] = shift[a] / length
            for b in range(3):
                motion[a, b] = rotated[a, b]
    skew_loss = (skew[0] ** 2 + skew[1] ** 2 + skew[2] ** 2) / _SKEW_SIGMA**2
    return _linearize(motion, skew, first, second, sigma, 1.0, equations) + skew_loss


@kernel
def _linearize(
    m: np.ndarray,
    skew: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    sigma: float,
    width: float,
    equations: np.ndarray,
) -> float:
    """Fill [H g] (9, 10) by a change of the translation t, a rotation on the left, and the skew (3,); return the loss.

    A point's error is its distance from the half line (R first + d t, d ≥ 0) in the second image: across the line,
    and also along it if the point would lie behind the camera.
    """
    equations[:] = 0.0
    row = np.empty(10)
    loss = 0.0
    for i in range(len(first)):
        a, b = first[i, 0], first[i, 1]
        z = max(m[2, 0] * a + m[2, 1] * b + m[2, 2], 0.05)
        x = (m[0, 0] * a + m[0, 1] * b + m[0, 2]) / z
        y = (m[1, 0] * a + m[1, 1] * b + m[1, 2]) / z
        u, v = second[i, 0], second[i, 1]
        x, y = (
            x + v * (-x * y * skew[0] + (1.0 + x * x) * skew[1] - y * skew[2]),
            y + v * (-(1.0 + y * y) * skew[0] + x * y * skew[1] + x * skew[2]),
        )
        ex, ey = m[0, 3] - x * m[2, 3], m[1, 3] - y * m[2, 3]
        length = math.hypot(ex, ey) + 1e-9
        ex, ey = ex / length, ey / length
        along = (u - x) * ex + (v - y) * ey
        across = (u - x) * ey - (v - y) * ex
        squared = (across**2 + min(along, 0.0) ** 2) / sigma**2
        loss += cauchy(min(squared, _MAX_ERROR))[0]
        weight = cauchy(squared / width)[1]
        nearness = max(along, 0.0) / length
        shrink = 1.0 - nearness * m[2, 3]
        for side in range(2 if along < 0.0 else 1):
            nx, ny, error = (ey, -ex, -across) if side == 0 else (ex, ey, -along)
            row[0] = nearness * nx
            row[1] = nearness * ny
            row[2] = -nearness * (nx * x + ny * y)
            row[3] = -shrink * (nx * x * y + ny * (1.0 + y * y))
            row[4] = shrink * (nx * (1.0 + x * x) + ny * x * y)
            row[5] = shrink * (ny * x - nx * y)
            for j in range(3):
                row[6 + j] = v * row[3 + j]
            row[9] = error
            for j in range(9):
                for k in range(10):
                    equations[j, k] += weight * row[j] * row[k]
    return loss
