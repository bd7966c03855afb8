"""The pose graph over the run's places, optimized by GTSAM: in SE(3) with metric scale, and else in Sim(3)."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import gtsam
import numpy as np

from voldor_ros.geometry.lie import invert, per_axis, rigid
from voldor_ros.geometry.similarity import rigid_part, scale_of, similarity
from voldor_ros.mapping.places.place import Place
from voldor_ros.mapping.places.query import Continuity

_HUBER = 2.0  # Standard deviations beyond which a loop pulls no harder.
_FIXED = 1e-6  # The standard deviation that pins a node.
_GTSAM_ORDER = [3, 4, 5, 0, 1, 2]  # It has the rotation first.
# Of the odometry, from one place to the next.
_STEP_SHIFT = 0.002  # Scene depths.
_STEP_ROTATION = 0.002  # Radians.
_STEP_SCALE = 0.015  # Of its logarithm.
_INFLATION = {  # Times those.
    Continuity.STEADY: 1.0,
    Continuity.DOUBTFUL: 3.0,
    Continuity.BROKEN: 10.0,
    Continuity.BLIND: 30.0,
}
_WITHOUT_METRES = 3.0  # Times the shift's, for a monocular camera alone.
_LOOP_SCALE = 0.03  # Of the logarithm of the ratio between two views' depths.
_UNMEASURED_SCALE = 1.0  # The same where the new view had no depth.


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


def optimize(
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


def optimize_places(places: list[Place], first_row: int, parts: np.ndarray, is_metric: bool) -> None:
    """Move the places from this row on. `parts` has the same label for all that steps and loop constraints connect."""
    edges = []
    for place in places[first_row:]:
        if place.continuity is not Continuity.UNKNOWN:
            edges.append(_step(places[place.row - 1], place, is_metric))
        for constraint in place.constraints:
            scale_sigma = _LOOP_SCALE if constraint.has_scale else _UNMEASURED_SCALE
            covariance = len(place.constraints) * constraint.covariance  # They share the new view's errors.
            edges.append(
                Edge(constraint.old.row, place.row, constraint.old_from_new, covariance, scale_sigma, is_loop=True)
            )
    rows = sorted({row for edge in edges for row in (edge.first, edge.second)})
    oldest_of_part = {parts[row]: row for row in reversed(rows)}
    fixed = {row for row in rows if row < first_row} | set(oldest_of_part.values())
    for row, in_map in optimize({row: places[row].in_map for row in rows}, fixed, edges, is_metric).items():
        places[row].in_map = in_map


def _step(old: Place, new: Place, is_metric: bool) -> Edge:
    factor = _INFLATION[new.continuity] * math.sqrt(new.index - old.index)
    shift = _STEP_SHIFT * new.scene_depth * (1.0 if is_metric else _WITHOUT_METRES)
    variances = (factor * per_axis(shift, _STEP_ROTATION)) ** 2
    if is_metric and new.step_variances is not None:  # Wheels bridge a bare wall far better than a scan can place it.
        variances = variances / _INFLATION[new.continuity] ** 2 + new.step_variances
    return Edge(old.row, new.row, invert(old.pose) @ new.pose, np.diag(variances), factor * _STEP_SCALE)
