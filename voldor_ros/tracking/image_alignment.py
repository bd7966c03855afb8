"""Sparse direct image alignment: the motion that best matches small patches round the last frame's landmarks."""

import math

import numpy as np

from voldor_ros.geometry.gauss_newton import descend, moved
from voldor_ros.geometry.wide_view import by_point, depth_of_point
from voldor_ros.runtime.jit import kernel
from voldor_ros.tracking.pyramid import Pyramid, read_square

_SIDE = 4  # Pixels of a patch: so small that it needs no warp from one frame to the next.
_AREA = _SIDE * _SIDE
_FINEST_LEVEL = 1  # Patch alignment takes over from here.
_ITERATIONS = 12  # At most, on each level.
_CONVERGED = 0.05  # Pixels of the level. The next level mends a smaller error.
_MIN_PATCHES = 8  # Fewer hardly fix six unknowns, a gain and an offset.


@kernel
def pixel_jacobian(x: float, y: float, d: float, fx: float, fy: float, curvature: float, jacobian: np.ndarray) -> None:
    """Fill (2, 6) with the pixel's derivative by a twist of the landmark behind (x, y) at inverse depth d."""
    z = 1.0 - curvature * (x * x + y * y)
    for row, focal in enumerate((fx, fy)):
        gx, gy, gz = by_point(1.0 - row, float(row), x, y, curvature)
        by_twist = (d * gx, d * gy, d * gz, y * gz - z * gy, z * gx - x * gz, x * gy - y * gx)
        for k in range(6):
            jacobian[row, k] = focal * by_twist[k]


@kernel
def align_images(
    last: Pyramid,
    new: Pyramid,
    intrinsics: tuple[float, float, float, float],
    points: np.ndarray,
    guess: np.ndarray,
    coarsest_level: int,
    curvature: float,
) -> np.ndarray:
    """new_from_last (4, 4), refined from a guess. landmarks (N, 3) hold x/z, y/z and 1/z in the last camera.

    With a `curvature`, the depth of a `WideView` stands for z.

    Minimizes the sum over 4x4 patches of (I_new - mean) / gain - (I_last - mean), from coarse to fine, by inverse
    compositional Gauss-Newton. One gain and one offset serve all patches, and each patch has a Cauchy weight.
    """
    pose = guess.copy()
    count = len(points)
    templates = np.zeros((count, 3, _AREA), np.float32)
    bordered = np.empty((_SIDE + 2) ** 2, np.float32)
    for level in range(min(coarsest_level, len(last.levels) - 1), _FINEST_LEVEL - 1, -1):
        zoom = 0.5**level
        fx = intrinsics[0] * zoom
        fy = intrinsics[1] * zoom
        cx = intrinsics[2] * zoom
        cy = intrinsics[3] * zoom
        weights = np.zeros(count)
        for i in range(count):
            u, v = points[i, 0] * fx + cx, points[i, 1] * fy + cy
            if read_square(last.pixels, last.levels, level, u, v, _SIDE + 2, bordered):
                weights[i] = 1.0
                for k in range(_AREA):
                    offset = (k // _SIDE + 1) * (_SIDE + 2) + k % _SIDE + 1
                    templates[i, 0, k] = bordered[offset]
                    templates[i, 1, k] = 0.5 * (bordered[offset + 1] - bordered[offset - 1])
                    templates[i, 2, k] = 0.5 * (bordered[offset + _SIDE + 2] - bordered[offset - _SIDE - 2])
        for _ in range(_ITERATIONS):
            equations = _equations(new, level, (fx, fy, cx, cy), curvature, points, templates, weights, pose)
            twist = descend(equations)
            pose = moved(pose, twist, on_left=False)
            gained = 0.0
            for k in range(6):
                gained -= twist[k] * equations[k, 6]
            if not gained > _CONVERGED**2 * (equations[3, 3] + equations[4, 4]) / (2.0 * fx * fy):
                break
    return pose


@kernel
def _equations(
    new: Pyramid,
    level: int,
    intrinsics: tuple[float, float, float, float],
    curvature: float,
    points: np.ndarray,
    templates: np.ndarray,
    weights: np.ndarray,
    pose: np.ndarray,
) -> np.ndarray:
    """[H g] (6, 7). templates (N, 3, 16) hold values and gradients; weights (N,), 0 for no template, are renewed."""
    fx, fy, cx, cy = intrinsics
    count = len(points)
    m = pose
    equations = np.zeros((6, 7))
    values = np.empty((count, _AREA), np.float32)
    seen = np.zeros(count, np.bool_)
    total = old_sum = old_squares = new_sum = new_squares = 0.0
    patches = 0
    for i in range(count):
        x, y, d = points[i, 0], points[i, 1], points[i, 2]
        w = 1.0 - curvature * (x * x + y * y)
        px = m[0, 0] * x + m[0, 1] * y + m[0, 2] * w + m[0, 3] * d
        py = m[1, 0] * x + m[1, 1] * y + m[1, 2] * w + m[1, 3] * d
        z = depth_of_point(px, py, m[2, 0] * x + m[2, 1] * y + m[2, 2] * w + m[2, 3] * d, curvature)
        u, v = px / z * fx + cx, py / z * fy + cy
        if weights[i] > 0 and z > 0.1 and read_square(new.pixels, new.levels, level, u, v, _SIDE, values[i]):
            seen[i] = True
            total += weights[i] * _AREA
            patches += 1
            a = aa = b = bb = np.float32(0.0)
            for k in range(_AREA):
                old = templates[i, 0, k]
                now = values[i, k]
                a += old
                aa += old * old
                b += now
                bb += now * now
            old_sum += weights[i] * a
            old_squares += weights[i] * aa
            new_sum += weights[i] * b
            new_squares += weights[i] * bb
    if patches < _MIN_PATCHES:
        return equations
    gain = math.sqrt((old_squares - old_sum**2 / total + total) / (new_squares - new_sum**2 / total + total))
    scale = np.float32(gain)
    offset = np.float32((old_sum - gain * new_sum) / total)
    sums = np.zeros((count, 6))
    typical = 0.0
    for i in range(count):
        if seen[i]:
            xx = xy = yy = xr = yr = rr = np.float32(0.0)
            for k in range(_AREA):
                gx = templates[i, 1, k]
                gy = templates[i, 2, k]
                r = scale * values[i, k] + offset - templates[i, 0, k]
                xx += gx * gx
                xy += gx * gy
                yy += gy * gy
                xr += gx * r
                yr += gy * r
                rr += r * r
            sums[i, 0], sums[i, 1], sums[i, 2], sums[i, 3], sums[i, 4], sums[i, 5] = xx, xy, yy, xr, yr, rr
            typical += math.log(rr + _AREA) / patches
    jacobian = np.empty((2, 6))
    typical = math.exp(typical)
    for i in range(count):
        if seen[i]:
            w = 1.0 / (1.0 + sums[i, 5] / (2.0 * typical))
            weights[i] = w
            pixel_jacobian(points[i, 0], points[i, 1], points[i, 2], fx, fy, curvature, jacobian)
            for j in range(6):
                p, q = w * jacobian[0, j], w * jacobian[1, j]
                along_x = p * sums[i, 0] + q * sums[i, 1]
                along_y = p * sums[i, 1] + q * sums[i, 2]
                equations[j, 6] += p * sums[i, 3] + q * sums[i, 4]
                for k in range(6):
                    equations[j, k] += along_x * jacobian[0, k] + along_y * jacobian[1, k]
    return equations
