"""The pose graph, by GTSAM: SE(3) where the scale is metric, and Sim(3) where it drifts.

A similarity is a 4x4 matrix whose rotation is multiplied by its scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import gtsam
import numpy as np

from voldor_ros.geometry.lie import rigid

_HUBER = 2.0  # Standard deviations.
_FIXED = 1e-6


class Edge(NamedTuple):
    """A measured similarity between two nodes."""

    first: int
    second: int
    first_from_second: np.ndarray
    sigmas: tuple[float, float, float]
    """Of the rotation in radians, the translation, and the scale's logarithm."""
    is_loop: bool = False


def similarity(pose: np.ndarray, scale: float) -> np.ndarray:
    """The rigid pose, of something whose own unit is `scale` long."""
    return pose @ np.diag([scale, scale, scale, 1.0])


def split(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The rigid pose and the scale."""
    scale = float(np.linalg.norm(matrix[:3, 0]))
    return rigid(matrix[:3, :3] / scale, matrix[:3, 3]), scale


def optimise(nodes: Sequence[np.ndarray], edges: Sequence[Edge], is_metric: bool) -> list[np.ndarray]:
    """The nodes that best fit the edges, the first one fixed. Loops are under a Huber loss."""
    size = 6 if is_metric else 7
    between = gtsam.BetweenFactorPose3 if is_metric else gtsam.BetweenFactorSimilarity3
    prior = gtsam.PriorFactorPose3 if is_metric else gtsam.PriorFactorSimilarity3

    def value(matrix: np.ndarray) -> object:
        pose, scale = split(matrix)
        return gtsam.Pose3(pose) if is_metric else gtsam.Similarity3(pose[:3, :3], pose[:3, 3] / scale, scale)

    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for key, node in enumerate(nodes):
        values.insert(key, value(node))
    graph.add(prior(0, value(nodes[0]), gtsam.noiseModel.Isotropic.Sigma(size, _FIXED)))
    for edge in edges:
        noise = gtsam.noiseModel.Diagonal.Sigmas(np.repeat(edge.sigmas, 3)[:size])
        if edge.is_loop:
            noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(_HUBER), noise)
        graph.add(between(edge.first, edge.second, value(edge.first_from_second), noise))
    result = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    if is_metric:
        return [result.atPose3(key).matrix() for key in range(len(nodes))]
    found = (result.atSimilarity3(key) for key in range(len(nodes)))
    return [similarity(rigid(s.rotation().matrix(), s.scale() * s.translation()), s.scale()) for s in found]
