"""The pose graph, by GTSAM: SE(3) where the scale is metric, and Sim(3) where it drifts."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import gtsam
import numpy as np

from voldor_ros.geometry.lie import rigid
from voldor_ros.geometry.similarity import rigid_part, scale_of, similarity

_HUBER = 2.0  # Standard deviations beyond which a loop pulls no harder.
_FIXED = 1e-6  # The standard deviation that pins a node.
_GTSAM_ORDER = [3, 4, 5, 0, 1, 2]  # It has the rotation first.


class Edge(NamedTuple):
    """A measured similarity between two nodes."""

    first: int
    second: int
    first_from_second: np.ndarray
    covariance: np.ndarray
    """(6, 6) in the second's frame: translation first."""
    scale_sigma: float
    """Of the scale's logarithm."""
    is_loop: bool = False


def optimise(
    nodes: Mapping[int, np.ndarray], fixed: Collection[int], edges: Sequence[Edge], is_metric: bool
) -> dict[int, np.ndarray]:
    """The nodes that are not fixed, as they best fit the edges. Loops are under a Huber loss."""
    size = 6 if is_metric else 7
    between = gtsam.BetweenFactorPose3 if is_metric else gtsam.BetweenFactorSimilarity3
    prior = gtsam.PriorFactorPose3 if is_metric else gtsam.PriorFactorSimilarity3

    def value(matrix: np.ndarray) -> object:
        pose = rigid_part(matrix)
        scale = scale_of(matrix)
        return gtsam.Pose3(pose) if is_metric else gtsam.Similarity3(pose[:3, :3], pose[:3, 3] / scale, scale)

    graph = gtsam.NonlinearFactorGraph()
    values = gtsam.Values()
    for key, node in nodes.items():
        values.insert(key, value(node))
    for key in fixed:
        graph.add(prior(key, value(nodes[key]), gtsam.noiseModel.Isotropic.Sigma(size, _FIXED)))
    for edge in edges:
        covariance = edge.scale_sigma**2 * np.eye(size)
        covariance[:6, :6] = edge.covariance[_GTSAM_ORDER][:, _GTSAM_ORDER]
        noise = gtsam.noiseModel.Gaussian.Covariance(covariance, False)
        if edge.is_loop:
            noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(_HUBER), noise)
        graph.add(between(edge.first, edge.second, value(edge.first_from_second), noise))
    result = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()

    def matrix(key: int) -> np.ndarray:
        if is_metric:
            return result.atPose3(key).matrix()
        found = result.atSimilarity3(key)
        return similarity(rigid(found.rotation().matrix(), found.scale() * found.translation()), found.scale())

    return {key: matrix(key) for key in nodes if key not in fixed}
