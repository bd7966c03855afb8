"""Temporal consistency. One view may fit a wrong place by chance, so several must ask for the same correction."""

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import scale_of
from voldor_ros.mapping.places.place import LoopConstraint, Place, pose_distances
from voldor_ros.mapping.places.search import SAME_POSE

_CONSISTENT_QUERIES = 3  # Queries in a row.
_MAX_EMPTY_QUERIES = 2  # Queries between two of them that may find nothing, as blurred ones do.


class TemporalConsistency:
    """Counts the queries that have asked for the latest correction."""

    def __init__(self) -> None:
        self._map_from_path = np.eye(4)
        self._count = 0
        self._misses = 0

    def asks_for_jump(self, place: Place) -> bool:
        """Whether a correction is pending that would take this place elsewhere."""
        return self._count > 0 and bool(place.distance_to(self._map_from_path @ place.pose) > SAME_POSE)

    @property
    def is_reached(self) -> bool:
        """Whether enough have asked for it."""
        return self._count >= _CONSISTENT_QUERIES

    def forget(self) -> None:
        """Begin anew."""
        self._count = 0

    def add(self, place: Place, constraint: LoopConstraint | None) -> None:
        """Take in what a query has found."""
        self._misses = 0 if constraint else self._misses + 1
        if self._misses > _MAX_EMPTY_QUERIES:
            self.forget()
        if constraint is None:
            return
        in_map = constraint.new_in_map
        expected = self._map_from_path @ place.pose
        if pose_distances(expected, in_map, place.scene_depth * scale_of(in_map)) > SAME_POSE:
            self.forget()
        self._map_from_path = in_map @ invert(place.pose)
        self._count += 1
