"""Moves the run's places so that they fit both the odometry's steps and the ties."""

import math

import numpy as np

from voldor_ros.geometry.lie import invert, per_axis
from voldor_ros.mapping.places import Place
from voldor_ros.mapping.pose_graph import Edge, optimise
from voldor_ros.mapping.sighting import Continuity

# Of the odometry, from one place to the next.
_STEP_SHIFT = 0.002  # Scene depths.
_STEP_TURN = 0.002  # Radians.
_STEP_SCALE = 0.015  # Of its logarithm.
_LOOSENING = {  # Times those.
    Continuity.STEADY: 1.0,
    Continuity.DOUBTFUL: 3.0,
    Continuity.BROKEN: 10.0,
    Continuity.BLIND: 30.0,
}
_WITHOUT_METRES = 3.0  # Times the shift's, for one camera alone.
_TIE_SCALE = 0.03  # Of the logarithm of the ratio between two views' depths.
_UNMEASURED_SCALE = 1.0  # The same where the new view had no depth.


def bend(places: list[Place], first_row: int, parts: np.ndarray, is_metric: bool) -> None:
    """Move the places from this row on. `parts` has the same label for all that steps and ties connect."""
    edges = []
    for place in places[first_row:]:
        if place.continuity is not Continuity.UNKNOWN:
            edges.append(_step(places[place.row - 1], place, is_metric))
        for tie in place.ties:
            scale_sigma = _TIE_SCALE if tie.has_scale else _UNMEASURED_SCALE
            covariance = len(place.ties) * tie.covariance  # They share the new view's errors.
            edges.append(Edge(tie.old.row, place.row, tie.old_from_new, covariance, scale_sigma, is_loop=True))
    rows = sorted({row for edge in edges for row in (edge.first, edge.second)})
    oldest_of_part = {parts[row]: row for row in reversed(rows)}
    fixed = {row for row in rows if row < first_row} | set(oldest_of_part.values())
    for row, in_map in optimise({row: places[row].in_map for row in rows}, fixed, edges, is_metric).items():
        places[row].in_map = in_map


def _step(old: Place, new: Place, is_metric: bool) -> Edge:
    factor = _LOOSENING[new.continuity] * math.sqrt(new.index - old.index)
    shift = _STEP_SHIFT * new.scene_depth * (1.0 if is_metric else _WITHOUT_METRES)
    sigmas = factor * per_axis(shift, _STEP_TURN)
    return Edge(old.row, new.row, invert(old.pose) @ new.pose, np.diag(sigmas**2), factor * _STEP_SCALE)
