"""The evidence in a window, and the comparison of observed with rigid flow along one line of pixels.

Frame 0 is the newest image. Flow t leads from frame t to frame t + 1, back in time. All arrays are float32.
"""

from typing import NamedTuple

import numpy as np

from voldor_ros.runtime.jit import inner_kernel
from voldor_ros.runtime.vectors import bilinear_pair
from voldor_ros.voldor.residual import table_index

# A plain 0.0 or 1.0 would turn a kernel's sums into float64.
ZERO = np.float32(0.0)
ONE = np.float32(1.0)
_MIN_DEPTH_RATIO = np.float32(0.02)  # A point this much nearer to an earlier camera counts as behind it.

# The rows of a line's work space.
X = 0  # The pixel.
Y = 1
FIRST_X = 2  # The first flow at it.
FIRST_Y = 3
FROM_X = 4  # Where its point lies before a flow.
FROM_Y = 5
TO_X = 6  # Where it lies after that flow.
TO_Y = 7
FLOW_X = 8  # A later flow, as observed where the point lies.
FLOW_Y = 9
FRACTION_X = 10  # The weights with which that was interpolated.
FRACTION_Y = 11
COUNTS = 12  # Whether the term counts.
ROWS = 13


class Terms(NamedTuple):
    """N flows and P depth priors."""

    flows: np.ndarray
    """(N, H, W, 2) in pixels."""
    projections: np.ndarray
    """(N, 3, 4): from (x, y, 1, inverse depth) in frame 0 to homogeneous pixels at the end of each flow."""
    priors: np.ndarray
    """(P, H, W) inverse depth in frame 0."""
    disparity_scales: np.ndarray
    """(P,) pixels of disparity per unit of inverse depth."""


@inner_kernel
def follow_flow(terms: Terms, t: int, inverse_depth: np.ndarray, work: np.ndarray, index: np.ndarray) -> None:
    """Compare flow t with the rigid flow π_{t+1} - π_t of a line of pixels, whose calls go in order of t.

    Fills `index` (n,) uint32 with places in the residual tables, and work (ROWS, n). A term does not count if it
    starts outside the image or ends behind the camera. Each loop does one kind of work, so that it vectorises.
    """
    _, height, width, _ = terms.flows.shape
    xs, ys, counts = work[X], work[Y], work[COUNTS]
    from_x, from_y, to_x, to_y = work[FROM_X], work[FROM_Y], work[TO_X], work[TO_Y]
    flow_x = work[FLOW_X]
    flow_y = work[FLOW_Y]
    fraction_x = work[FRACTION_X]
    fraction_y = work[FRACTION_Y]
    count = len(inverse_depth)
    last_x, last_y = np.float32(width - 1), np.float32(height - 1)
    start_x, start_y = (xs, ys) if t == 0 else (to_x, to_y)
    for i in range(count):
        from_x[i] = start_x[i]
    for i in range(count):
        from_y[i] = start_y[i]
    if t > 0:  # The first flow is read at the pixels themselves: `load_line` has done that.
        for i in range(count):
            x = min(max(from_x[i], ZERO), last_x - np.float32(1e-3))
            y = min(max(from_y[i], ZERO), last_y - np.float32(1e-3))
            column, row = np.int32(x), np.int32(y)
            fraction_x[i] = x - np.float32(column)
            fraction_y[i] = y - np.float32(row)
            index[i] = 2 * (row * np.int32(width) + column)
        _read_flow(terms.flows[t].reshape(-1), 2 * width, index, fraction_x, fraction_y, flow_x, flow_y)
    else:
        flow_x, flow_y = work[FIRST_X], work[FIRST_Y]
    m = terms.projections[t]
    m00, m01, m02, m03 = m[0, 0], m[0, 1], m[0, 2], m[0, 3]
    m10, m11, m12, m13 = m[1, 0], m[1, 1], m[1, 2], m[1, 3]
    m20, m21, m22, m23 = m[2, 0], m[2, 1], m[2, 2], m[2, 3]
    for i in range(count):
        x, y, d = xs[i], ys[i], inverse_depth[i]
        z = m20 * x + m21 * y + m22 + m23 * d
        scale = ONE / max(z, _MIN_DEPTH_RATIO)
        to_x[i] = (m00 * x + m01 * y + m02 + m03 * d) * scale if z > _MIN_DEPTH_RATIO else -last_x
        to_y[i] = (m10 * x + m11 * y + m12 + m13 * d) * scale
    for i in range(count):
        x, y = from_x[i], from_y[i]
        counts[i] = ONE if (x >= ZERO) & (y >= ZERO) & (x <= last_x) & (y <= last_y) & (to_x[i] != -last_x) else ZERO
    for i in range(count):
        u, v = flow_x[i], flow_y[i]
        error_x, error_y = to_x[i] - from_x[i] - u, to_y[i] - from_y[i] - v
        index[i] = table_index(error_x * error_x + error_y * error_y, u * u + v * v)


@inner_kernel
def _read_flow(
    flow: np.ndarray,
    stride: int,
    index: np.ndarray,
    fraction_x: np.ndarray,
    fraction_y: np.ndarray,
    flow_x: np.ndarray,
    flow_y: np.ndarray,
) -> None:
    """Bilinear reads of an interleaved flow."""
    for i in range(len(index)):
        flow_x[i], flow_y[i] = bilinear_pair(flow, index[i], index[i] + stride, fraction_x[i], fraction_y[i])


@inner_kernel
def load_line(terms: Terms, x: int, y: int, step_x: int, step_y: int, work: np.ndarray) -> None:
    """Put a line's pixels, and the first flow at them, into work (ROWS, n)."""
    for i in range(work.shape[1]):
        column, row = np.uintp(x + i * step_x), np.uintp(y + i * step_y)
        work[X, i], work[Y, i] = column, row
        work[FIRST_X, i] = terms.flows[0, row, column, 0]
        work[FIRST_Y, i] = terms.flows[0, row, column, 1]


@inner_kernel
def compare_prior(prior: np.ndarray, scale: np.float32, inverse_depth: np.ndarray, index: np.ndarray) -> None:
    """Places in the residual tables of a line's disparities against a prior's, which stand in for the flow."""
    for i in range(len(index)):
        error = scale * (inverse_depth[i] - prior[i])
        disparity = scale * prior[i]
        index[i] = table_index(error * error, disparity * disparity)
