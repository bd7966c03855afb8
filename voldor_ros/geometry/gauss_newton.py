"""The normal equations of a pose, for use inside kernels, where LAPACK's calls cost more than the sums."""

import math

import numpy as np

from voldor_ros.geometry.lie import se3_exp
from voldor_ros.runtime.jit import kernel


@kernel
def descend(equations: np.ndarray) -> np.ndarray:
    """The step -H⁻¹ g, for equations (n, n + 1) = [H g], by Cholesky. What H does not see stays zero."""
    n = len(equations)
    lower = np.zeros((n, n))
    twist = np.zeros(n)
    ridge = 1e-30
    for i in range(n):
        ridge += 1e-10 * equations[i, i]
    for i in range(n):
        for j in range(i + 1):
            rest = equations[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(max(rest, 0.0) + ridge) if i == j else rest / lower[j, j]
    for i in range(n):
        rest = -equations[i, n]
        for k in range(i):
            rest -= lower[i, k] * twist[k]
        twist[i] = rest / lower[i, i]
    for i in range(n - 1, -1, -1):
        rest = twist[i]
        for k in range(i + 1, n):
            rest -= lower[k, i] * twist[k]
        twist[i] = rest / lower[i, i]
    return twist


@kernel
def moved(pose: np.ndarray, twist: np.ndarray, on_left: bool) -> np.ndarray:
    """exp(twist) pose if `on_left`, and else pose exp(twist)."""
    first, second = (se3_exp(twist), pose) if on_left else (pose, se3_exp(twist))
    product = np.zeros((4, 4))
    for i in range(4):
        for j in range(4):
            for k in range(4):
                product[i, j] += first[i, k] * second[k, j]
    return product
