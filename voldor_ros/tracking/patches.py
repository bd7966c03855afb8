"""Finding a host image's point in another image: an affinely warped patch, searched along the epipolar line and
aligned by Lucas-Kanade. Tracking, the depth filters and stereo all match through this."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import skew
from voldor_ros.geometry.wide_view import depth_of_point
from voldor_ros.runtime.jit import inner_kernel, kernel
from voldor_ros.runtime.vectors import dot64
from voldor_ros.tracking.pyramid import Pyramid, read_patch

# The values of `Matches.status`.
NOT_TRIED = 0
FAILED = 1
FOUND = 2

MAX_HOSTS = 16  # A kernel is compiled for one length of tuple.
_SIDE = 8  # Pixels of a patch, so that it fills the vector of `dot64`.
_AREA = _SIDE * _SIDE
_MEAN_WEIGHTS = np.full(_AREA, 1 / _AREA, np.float32)  # A dot product with these is a mean.
_MIN_CORRELATION = 0.8  # Of an aligned patch with its template. Under it, alignment has settled on something else.
_MIN_GRADIENT = 1.0 * _AREA  # Summed squares, in gray levels per pixel. A flatter patch holds only noise.
_EDGELET = 0.03  # The ratio of the structure tensor's eigenvalues under which a patch is an edge.
_ALONG_EDGE = 1e4  # The variance that stands for no measurement, in px².
_NOISE_FACTOR = 4.0  # Neighbouring residuals are correlated: a patch holds fewer measurements than pixels.
_FLOOR = 0.12  # Pixels. No match is better: interpolation, lens model and the patch's own depth variation.
_MIN_AREA_RATIO = 0.1  # A patch that has shrunk more no longer looks like itself.
_MAX_AREA_RATIO = 24.0  # Nor does one that has grown more, even two levels up the pyramid.
_LK_REACH = 1.5  # Pixels that Lucas-Kanade crosses safely.
_MAX_SEARCH = 40  # Steps along the epipolar line, which bounds one point's cost.
_UNIQUENESS = 0.05  # The best correlation on the line must beat any distant one by this.


Lens = tuple[float, float, float, float, float]
"""The principal point, `Intrinsics.focal`, and the radial term and the view's curvature, both per px²."""
_PERFECT = Intrinsics()


class Patches(NamedTuple):
    """M points, each a small plane in front of its host image."""

    host: np.ndarray
    """(M,) int64."""
    pixel: np.ndarray
    """(M, 2) in the host."""
    inverse_depth: np.ndarray
    sigma: np.ndarray
    """(M,) of the inverse depth."""
    slope: np.ndarray
    """(M, 2) the inverse depth's relative change per pixel."""


class Matches(NamedTuple):
    """Where M points were found."""

    status: np.ndarray
    pixel: np.ndarray
    covariance: np.ndarray
    """(M, 2, 2) in px²."""
    epipolar: np.ndarray
    """(M, 2) pixels that the point moves per unit of inverse depth."""
    predicted: np.ndarray
    """(M, 2) where it would be at its expected depth."""

    @property
    def is_edgelet(self) -> np.ndarray:
        """(M,) which were measured across an edge alone."""
        return self.covariance[:, 0, 0] + self.covariance[:, 1, 1] >= _ALONG_EDGE


def match(
    hosts: Sequence[Pyramid],
    target: Pyramid,
    camera: Camera,
    target_from_hosts: np.ndarray,
    patches: Patches,
    max_spread: float = math.inf,
    cell: int = 0,
    intrinsics: Intrinsics = _PERFECT,
    twists: np.ndarray | None = None,
) -> Matches:
    """Find the patches in the target. The hosts have its size, and the poses (K, 4, 4).

    Points whose uncertain depth spreads them by more than `max_spread` pixels are not tried. With a `cell` size,
    the first point found in each square cell is the last one tried there. A rolling shutter needs the `twists`
    (K + 1, 6) of the hosts and the target.
    """
    lift = np.eye(4)
    lift[:3, :3] = camera.matrix
    projections = lift @ target_from_hosts @ np.linalg.inv(lift)
    count = len(patches.host)
    found = Matches(
        status=np.full(count, NOT_TRIED, np.uint8),
        pixel=np.zeros((count, 2)),
        covariance=np.zeros((count, 2, 2)),
        epipolar=np.zeros((count, 2)),
        predicted=np.zeros((count, 2)),
    )
    padded = tuple(hosts[min(index, len(hosts) - 1)].pixels for index in range(MAX_HOSTS))
    lens = (
        camera.cx,
        camera.cy,
        float(intrinsics.focal),
        intrinsics.radial / camera.focal**2,
        camera.curvature / camera.focal**2,
    )
    per_row = np.zeros((0, 4, 4))
    if twists is not None and intrinsics.readout:
        per_row = np.zeros((len(twists), 4, 4))
        per_row[:, :3, :3] = skew(twists[:, 3:])
        per_row[:, :3, 3] = twists[:, :3]
        per_row = lift @ per_row @ np.linalg.inv(lift) * (intrinsics.readout / camera.height)
    _match(padded, target, projections, per_row, lens, patches, max_spread, cell, found)
    return found


@inner_kernel
def _project(m: np.ndarray, lens: Lens, x: float, y: float, d: float) -> tuple[float, float, float]:
    """A host's pixel at inverse depth d in the target, and its depth there over that in the host."""
    cx, cy, focal, k, curvature = lens
    inward = focal + k * ((x - cx) ** 2 + (y - cy) ** 2)
    x, y = x - inward * (x - cx), y - inward * (y - cy)
    bend = curvature * ((x - cx) ** 2 + (y - cy) ** 2)
    x, y, w = x - bend * cx, y - bend * cy, 1.0 - bend  # The camera matrix times the ray.
    u = m[0, 0] * x + m[0, 1] * y + m[0, 2] * w + m[0, 3] * d
    v = m[1, 0] * x + m[1, 1] * y + m[1, 2] * w + m[1, 3] * d
    w = m[2, 0] * x + m[2, 1] * y + m[2, 2] * w + m[2, 3] * d
    z = depth_of_point(u - cx * w, v - cy * w, w, curvature)
    u, v = (u + cx * (z - w)) / z, (v + cy * (z - w)) / z
    zoom = 1.0 / (1.0 - focal)
    outward = min(max(k * zoom**3 * ((u - cx) ** 2 + (v - cy) ** 2), -0.1), 0.1)
    outward = zoom * (1.0 + outward + 3.0 * outward * outward)
    return cx + outward * (u - cx), cy + outward * (v - cy), z


@inner_kernel
def _epipolar(m: np.ndarray, lens: Lens, u: float, v: float, z: float) -> tuple[float, float]:
    """The derivative of `_project`'s pixel by the inverse depth, given its result."""
    cx, cy, _, _, curvature = lens
    x, y = u - cx, v - cy
    outward = x * (m[0, 3] - cx * m[2, 3]) + y * (m[1, 3] - cy * m[2, 3])
    deeper = (m[2, 3] + 2.0 * curvature * outward) / (1.0 + curvature * (x * x + y * y))
    beyond = deeper - m[2, 3]
    return (m[0, 3] - u * deeper + cx * beyond) / z, (m[1, 3] - v * deeper + cy * beyond) / z


@inner_kernel
def _between_rows(
    m: np.ndarray, of_host: np.ndarray, of_target: np.ndarray, host_row: float, target_row: float, rolled: np.ndarray
) -> None:
    """Fills rolled (4, 4) with the projection between two rows, which are counted from the middle one.

    It is m + host_row m G_host - target_row G_target m, where each G (4, 4) is that camera's motion during one row.
    """
    for a in range(3):
        for b in range(4):
            rolled[a, b] = m[a, b]
            for c in range(4):
                rolled[a, b] += host_row * m[a, c] * of_host[c, b] - target_row * of_target[a, c] * m[c, b]


@kernel
def _match(
    hosts: tuple[np.ndarray, ...],
    target: Pyramid,
    projections: np.ndarray,
    per_row: np.ndarray,
    lens: Lens,
    patches: Patches,
    max_spread: float,
    cell: int,
    found: Matches,
) -> None:
    width = target.levels[0, 1]
    height = target.levels[0, 2]
    top = len(target.levels) - 1
    taken = np.zeros((height // cell + 1, width // cell + 1) if cell else (1, 1), np.bool_)
    work = np.empty((5, (_SIDE + 2) ** 2), np.float32)
    rolled = np.empty((4, 4))
    middle = 0.5 * (height - 1)
    for i in range(len(patches.host)):
        m = projections[patches.host[i]]
        host = hosts[patches.host[i]]
        x = patches.pixel[i, 0]
        y = patches.pixel[i, 1]
        d = patches.inverse_depth[i]
        u, v, z = _project(m, lens, x, y, d)
        if len(per_row) and z > 0.05 and 0 < v < height:
            _between_rows(m, per_row[patches.host[i]], per_row[-1], y - middle, v - middle, rolled)
            m = rolled
            u, v, z = _project(m, lens, x, y, d)
        if not (z > 0.05 and _SIDE < u < width - _SIDE and _SIDE < v < height - _SIDE):
            continue
        ex, ey = _epipolar(m, lens, u, v, z)
        spread = math.hypot(ex, ey) * patches.sigma[i]
        found.epipolar[i, 0], found.epipolar[i, 1] = ex, ey
        found.predicted[i, 0], found.predicted[i, 1] = u, v
        if spread > max_spread or (cell and taken[int(v) // cell, int(u) // cell]):
            continue
        ux, vx, _ = _project(m, lens, x + 1.0, y, d * (1.0 + patches.slope[i, 0]))
        uy, vy, _ = _project(m, lens, x, y + 1.0, d * (1.0 + patches.slope[i, 1]))
        area = (ux - u) * (vy - v) - (uy - u) * (vx - v)
        if not _MIN_AREA_RATIO < area < _MAX_AREA_RATIO:
            continue
        warp = ((vy - v) / area, (u - uy) / area, (v - vx) / area, (ux - u) / area)  # From the target to the host.
        level = min(top, _level_for(area))
        coarse = min(top, level + 1)
        if not _cut(host, target.levels, x, y, warp, level, work):
            continue
        found.status[i] = FAILED
        if 2.0 * spread > _LK_REACH * 2**coarse:
            far = _project(m, lens, x, y, max(0.0, d - 2.0 * patches.sigma[i]))
            near = _project(m, lens, x, y, d + 2.0 * patches.sigma[i])
            if near[2] < 0.3 * z:  # The line runs into the camera.
                near = (u + 2.0 * patches.sigma[i] * ex, v + 2.0 * patches.sigma[i] * ey, z)
            if not _cut(host, target.levels, x, y, warp, coarse, work):
                continue
            u, v = _search(target, coarse, far[0], far[1], near[0], near[1], work)
        elif _align(target, level, u, v, work, found.pixel[i], found.covariance[i]):
            found.status[i] = FOUND
        elif not _cut(host, target.levels, x, y, warp, coarse, work):
            continue
        if found.status[i] != FOUND and _align(target, coarse, u, v, work, found.pixel[i], found.covariance[i]):
            _cut(host, target.levels, x, y, warp, level, work)
            if _align(target, level, found.pixel[i, 0], found.pixel[i, 1], work, found.pixel[i], found.covariance[i]):
                found.status[i] = FOUND
        if cell and found.status[i] == FOUND:
            taken[int(found.pixel[i, 1]) // cell, int(found.pixel[i, 0]) // cell] = True


@kernel
def _level_for(area: float) -> int:
    """The level of the target on which a patch that has grown to `area` times its size is nearest to its own."""
    if area < 3.0:
        return 0
    if area < 12.0:
        return 1
    return 2


@inner_kernel
def _cut(
    host: np.ndarray,
    levels: np.ndarray,
    x: float,
    y: float,
    warp: tuple[float, float, float, float],
    level: int,
    work: np.ndarray,
) -> bool:
    """The template for one level of the target. False if it leaves the host or is flat.

    Fills work[0] with it, at zero mean, and work[1:3] with its gradients, less what a gain and an offset explain.
    """
    source = 0
    area = (warp[0] * warp[3] - warp[1] * warp[2]) * 4.0**level
    while area > 2.5 and source < len(levels) - 1:
        source += 1
        area = area / 4.0
    start, width, height = levels[source, 0], levels[source, 1], levels[source, 2]
    zoom = 2.0 ** (level - source)
    half = 0.5 * (_SIDE + 1)
    wide = _SIDE + 2
    a = warp[0] * zoom
    b = warp[1] * zoom
    c = warp[2] * zoom
    d = warp[3] * zoom
    x, y = x / 2**source, y / 2**source
    reach_x, reach_y = half * (abs(a) + abs(b)), half * (abs(c) + abs(d))
    if not (reach_x <= x < width - 1.001 - reach_x and reach_y <= y < height - 1.001 - reach_y):
        return False
    template = work[0]
    gx = work[1]
    gy = work[2]
    bordered = work[3]
    for i in range(wide):
        for j in range(wide):
            px = x + a * (j - half) + b * (i - half)
            py = y + c * (j - half) + d * (i - half)
            column, row = int(px), int(py)
            fx = np.float32(px - column)
            fy = np.float32(py - row)
            offset = start + row * width + column
            p = np.float32(host[np.uintp(offset)])
            q = np.float32(host[np.uintp(offset + 1)])
            r = np.float32(host[np.uintp(offset + width)])
            s = np.float32(host[np.uintp(offset + width + 1)])
            upper = p + fx * (q - p)
            bordered[i * wide + j] = upper + fy * (r + fx * (s - r) - upper)
    for i in range(_SIDE):
        for j in range(_SIDE):
            offset = (i + 1) * wide + j + 1
            template[i * _SIDE + j] = bordered[offset]
            gx[i * _SIDE + j] = np.float32(0.5) * (bordered[offset + 1] - bordered[offset - 1])
            gy[i * _SIDE + j] = np.float32(0.5) * (bordered[offset + wide] - bordered[offset - wide])
    for k in range(3):
        _remove_mean(work[k])
    energy = dot64(template, template)
    if energy < _MIN_GRADIENT:
        return False
    projection_x, projection_y = dot64(gx, template) / energy, dot64(gy, template) / energy
    for k in range(_AREA):
        gx[k] -= projection_x * template[k]
        gy[k] -= projection_y * template[k]
    return True


@inner_kernel
def _remove_mean(values: np.ndarray) -> None:
    mean = dot64(values, _MEAN_WEIGHTS)
    for k in range(_AREA):
        values[k] -= mean


@inner_kernel
def _search(
    target: Pyramid, level: int, x0: float, y0: float, x1: float, y1: float, work: np.ndarray
) -> tuple[float, float]:
    """The place of best correlation on a segment, in pixels of the image; NaN if another is nearly as good."""
    template = work[0]
    values = work[3]
    scores = work[4]
    zoom = 2.0**level
    length = math.hypot(x1 - x0, y1 - y0) / zoom
    if not length < 3.0 * _MAX_SEARCH:
        return np.nan, np.nan
    steps = min(_MAX_SEARCH, int(length) + 1)
    energy = dot64(template, template)
    best = 0
    dx, dy = (x1 - x0) / steps, (y1 - y0) / steps
    for k in range(steps + 1):
        scores[k] = -1.0
        if read_patch(target.pixels, target.levels, level, (x0 + k * dx) / zoom, (y0 + k * dy) / zoom, values):
            _remove_mean(values)
            scores[k] = dot64(values, template) / math.sqrt(energy * dot64(values, values) + 1.0)
        best = k if scores[k] > scores[best] else best
    for k in range(1, steps):
        if abs(k - best) > 2 and scores[k] > max(scores[best] - _UNIQUENESS, scores[k - 1], scores[k + 1]):
            return np.nan, np.nan
    return x0 + best * dx, y0 + best * dy


@inner_kernel
def _align(
    target: Pyramid, level: int, u: float, v: float, work: np.ndarray, pixel: np.ndarray, covariance: np.ndarray
) -> bool:
    """Inverse-compositional Lucas-Kanade from (u, v): steps of -H⁻¹ Σ g I / gain, with H = Σ g gᵀ.

    An edgelet moves only along its gradient. Fills pixel (2,) and its covariance (2, 2), σ² H⁻¹ plus a floor.
    """
    template = work[0]
    gx = work[1]
    gy = work[2]
    values = work[3]
    zoom = 2.0**level
    xx = float(dot64(gx, gx))
    xy = float(dot64(gx, gy))
    yy = float(dot64(gy, gy))
    energy = dot64(template, template)
    gap = math.sqrt((xx - yy) ** 2 + 4.0 * xy * xy)
    strong = 0.5 * (xx + yy + gap)
    weak = 0.5 * (xx + yy - gap)
    if strong < 0.25 * _MIN_GRADIENT:
        return False
    nx, ny = (strong - yy + 1e-9, xy) if xx > yy else (xy, strong - xx + 1e-9)
    norm = math.hypot(nx, ny)
    nx = nx / norm
    ny = ny / norm
    is_edge = weak < _EDGELET * strong
    x = u / zoom
    y = v / zoom
    correlation = 0.0
    step = 1.0
    for _ in range(10):
        if not read_patch(target.pixels, target.levels, level, x, y, values):
            return False
        _remove_mean(values)
        gain = math.sqrt((dot64(values, values) + 1.0) / energy)
        correlation = dot64(values, template) / (gain * energy)
        bx, by = dot64(values, gx) / gain, dot64(values, gy) / gain
        across = (nx * bx + ny * by) / strong
        along = 0.0 if is_edge else (nx * by - ny * bx) / weak
        damping = 0.75 if step < 0.3 else 1.0  # Central differences understate a sharp image's gradient.
        x -= damping * (across * nx - along * ny)
        y -= damping * (across * ny + along * nx)
        step = math.hypot(across, along)
        if step < 0.03:
            break
    if correlation < _MIN_CORRELATION or step > 0.2 or math.hypot(x - u / zoom, y - v / zoom) > 2.0 * _LK_REACH:
        return False
    noise = _NOISE_FACTOR * energy * max(0.0, 1.0 - correlation**2) / _AREA
    across = (noise / strong + _FLOOR**2) * zoom**2
    along = _ALONG_EDGE if is_edge else (noise / weak + _FLOOR**2) * zoom**2
    pixel[0] = x * zoom
    pixel[1] = y * zoom
    covariance[0, 0] = across * nx * nx + along * ny * ny
    covariance[1, 1] = across * ny * ny + along * nx * nx
    covariance[0, 1] = covariance[1, 0] = (across - along) * nx * ny
    return True


def whitening(covariance: np.ndarray, camera: Camera) -> np.ndarray:
    """W (N, 3, 3), zero but for the 2x2 block that turns an error in x/z and y/z into standard deviations."""
    xx = covariance[:, 0, 0]
    xy = covariance[:, 0, 1]
    yy = covariance[:, 1, 1]
    weight = np.zeros((len(xx), 3, 3))
    rest = 1.0 / np.sqrt(yy - xy * xy / xx)
    weight[:, 0, 0] = camera.fx / np.sqrt(xx)
    weight[:, 1, 0] = -camera.fx * rest * xy / xx
    weight[:, 1, 1] = camera.fy * rest
    return weight


def depth_measured(matches: Matches, inverse_depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each match says of its point's inverse depth, and the variance; linearized at the predicted pixels."""
    c = matches.covariance
    ex, ey = matches.epipolar.T
    with np.errstate(divide="ignore", invalid="ignore"):
        determinant = c[:, 0, 0] * c[:, 1, 1] - c[:, 0, 1] ** 2
        gain = np.stack([c[:, 1, 1] * ex - c[:, 0, 1] * ey, c[:, 0, 0] * ey - c[:, 0, 1] * ex], -1)
        gain /= determinant[:, None]
        variance = 1.0 / (gain * matches.epipolar).sum(axis=1)
        return inverse_depth + variance * (gain * (matches.pixel - matches.predicted)).sum(axis=1), variance
