"""The pose of a camera from three points and their bearings, after Grunert."""

import math

import numpy as np

from voldor_ros.runtime.jit import inner_kernel, kernel

Vector = tuple[float, float, float]


@kernel
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def _times(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _unit(a: Vector) -> Vector:
    return _times(a, 1.0 / math.sqrt(_dot(a, a)))


@inner_kernel
def _row(array: np.ndarray, index: int) -> Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@kernel
def _triangle_axes(first: Vector, second: Vector, third: Vector) -> tuple[Vector, Vector, Vector]:
    x = _unit(_minus(second, first))
    z = _unit(_cross(x, _minus(third, first)))
    return x, _cross(z, x), z


@kernel
def _quartic_roots(b: float, c: float, d: float, e: float) -> tuple[float, float, float, float]:
    """Real roots of x⁴ + b x³ + c x² + d x + e by Ferrari's method; NaN in place of complex ones."""
    p = c - 0.375 * b * b
    q = d - 0.5 * b * c + 0.125 * b**3
    r = e - 0.25 * b * d + b * b * c / 16.0 - 3.0 * b**4 / 256.0
    # The largest root m of the resolvent m³ + p m² + (p²/4 - r) m - q²/8, by Cardano.
    f = -p * p / 12.0 - r
    g = -(p**3) / 108.0 + p * r / 3.0 - q * q / 8.0
    discriminant = 0.25 * g * g + f**3 / 27.0
    if discriminant >= 0.0:
        cube = -0.5 * g - math.copysign(math.sqrt(discriminant), g)
        w = math.copysign(abs(cube) ** (1.0 / 3.0), cube)
        m = w - f / (3.0 * w) - p / 3.0
    else:
        radius = math.sqrt(-f / 3.0)
        m = 2.0 * radius * math.cos(math.acos(min(1.0, max(-1.0, -0.5 * g / radius**3))) / 3.0) - p / 3.0
    s = math.sqrt(2.0 * max(m, 1e-18))
    upper = np.sqrt(-2.0 * (p + m + q / s))
    lower = np.sqrt(-2.0 * (p + m - q / s))
    shift = -0.25 * b
    return shift + (s + upper) / 2, shift + (s - upper) / 2, shift - (s - lower) / 2, shift - (s + lower) / 2


@inner_kernel
def solve_p3p(points: np.ndarray, rays: np.ndarray, chosen: np.ndarray, camera_from_points: np.ndarray) -> bool:
    """Fill the top three rows of camera_from_points (4, 4) so that three points (N, 3) lie on their rays (N, 3).

    `chosen` (4,) names the three, and a fourth that picks among the roots. With distances s, u s and v s along the
    rays, the law of cosines on the triangle's sides gives a quartic in v. Returns whether a root exists.
    """
    p1 = _row(points, chosen[0])
    p2 = _row(points, chosen[1])
    p3 = _row(points, chosen[2])
    p4 = _row(points, chosen[3])
    f1 = _unit(_row(rays, chosen[0]))
    f2 = _unit(_row(rays, chosen[1]))
    f3 = _unit(_row(rays, chosen[2]))
    f4 = _unit(_row(rays, chosen[3]))
    side_b = _dot(_minus(p1, p3), _minus(p1, p3))
    a = _dot(_minus(p2, p3), _minus(p2, p3)) / side_b
    c = _dot(_minus(p1, p2), _minus(p1, p2)) / side_b
    cos_a = _dot(f2, f3)
    cos_b = _dot(f1, f3)
    cos_c = _dot(f1, f2)
    k = a - c
    a4 = (k - 1.0) ** 2 - 4.0 * c * cos_a**2
    a3 = 4.0 * (k * (1.0 - k) * cos_b - (1.0 - a - c) * cos_a * cos_c + 2.0 * c * cos_a**2 * cos_b)
    a2 = 2.0 * (k * k - 1.0 + 2.0 * (k * cos_b) ** 2 + 2.0 * (1.0 - c) * cos_a**2 + 2.0 * (1.0 - a) * cos_c**2)
    a2 -= 8.0 * (a + c) * cos_a * cos_b * cos_c
    a1 = 4.0 * (-k * (1.0 + k) * cos_b + 2.0 * a * cos_c**2 * cos_b - (1.0 - a - c) * cos_a * cos_c)
    a0 = (1.0 + k) ** 2 - 4.0 * a * cos_c**2
    source = _triangle_axes(p1, p2, p3)
    offset = _minus(p4, p1)
    best = -2.0
    for v in _quartic_roots(a3 / a4, a2 / a4, a1 / a4, a0 / a4):
        for _ in range(2):  # Newton's steps win back the digits that the closed form loses.
            v -= ((((a4 * v + a3) * v + a2) * v + a1) * v + a0) / (((4.0 * a4 * v + 3.0 * a3) * v + 2.0 * a2) * v + a1)
        u = ((k - 1.0) * v * v - 2.0 * k * cos_b * v + 1.0 + k) / (2.0 * (cos_c - v * cos_a))
        if not (u > 0.0 and v > 0.0):
            continue
        distance = math.sqrt(side_b / (1.0 + v * v - 2.0 * v * cos_b))
        first = _times(f1, distance)
        target = _triangle_axes(first, _times(f2, u * distance), _times(f3, v * distance))
        fourth = first
        for axis in range(3):
            fourth = _minus(fourth, _times(target[axis], -_dot(source[axis], offset)))
        agreement = _dot(_unit(fourth), f4)
        if agreement > best:
            best = agreement
            for i in range(3):
                camera_from_points[i, 3] = first[i]
                for j in range(3):
                    entry = target[0][i] * source[0][j] + target[1][i] * source[1][j] + target[2][i] * source[2][j]
                    camera_from_points[i, j] = entry
                    camera_from_points[i, 3] -= entry * p1[j]
    return best > -2.0
