"""The pose graph, by GTSAM: SE(3) where the scale is metric, and Sim(3) where it drifts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import gtsam
import numpy as np

from voldor_ros.geometry.lie import rigid
from voldor_ros.geometry.similarity import rigid_part, scale_of, similarity

_HUBER = 2.0  # Standard deviations beyond which a loop pulls no harder.
_FIXED = 1e-6  # The standard deviation that pins the first node.


class Sigmas(NamedTuple):
    """An edge's standard deviations."""

    turn: float
    """In radians."""
    shift: float
    scale: float
    """Of its logarithm."""

    def summed_over(self, steps: int) -> "Sigmas":
        """Those of a chain of so many independent edges."""
        factor = math.sqrt(steps)
        return Sigmas(turn=factor * self.turn, shift=factor * self.shift, scale=factor * self.scale)


class Edge(NamedTuple):
    """A measured similarity between two nodes."""

    first: int
    second: int
    first_from_second: np.ndarray
    sigmas: Sigmas
    is_loop: bool = False


def optimise(nodes: Sequence[np.ndarray], edges: Sequence[Edge], is_metric: bool) -> list[np.ndarray]:
    """The nodes that best fit the edges, the first one fixed. Loops are under a Huber loss."""
    size = 6 if is_metric else 7
    between = gtsam.BetweenFactorPose3 if is_metric else gtsam.BetweenFactorSimilarity3
    prior = gtsam.PriorFactorPose3 if is_metric else gtsam.PriorFactorSimilarity3

    def value(matrix: np.ndarray) -> object:
        pose = rigid_part(matrix)
        scale = scale_of(matrix)
        return gtsam.Pose3(pose) if is_metric else gtsam.Similarity3(pose[:3, :3], pose[:3, 3] / scale, scale)

    graph = gtsam.NonlinearFactorGraph()
    values = gtsam.Values()
    for key, node in enumerate(nodes):
        values.insert(key, value(node))
    graph.add(prior(0, value(nodes[0]), gtsam.noiseModel.Isotropic.Sigma(size, _FIXED)))
    for edge in edges:
        sigmas = [edge.sigmas.turn] * 3 + [edge.sigmas.shift] * 3 + [edge.sigmas.scale]
        noise = gtsam.noiseModel.Diagonal.Sigmas(np.array(sigmas[:size]))
        if edge.is_loop:
            noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(_HUBER), noise)
        graph.add(between(edge.first, edge.second, value(edge.first_from_second), noise))
    result = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    if is_metric:
        return [result.atPose3(key).matrix() for key in range(len(nodes))]
    found = (result.atSimilarity3(key) for key in range(len(nodes)))
    return [similarity(rigid(s.rotation().matrix(), s.scale() * s.translation()), s.scale()) for s in found]
