"""Loop closure and localization: recognise a place, check its temporal consistency, and optimize the pose graph."""

import math
from pathlib import Path

import numpy as np

from voldor_ros.mapping.culling import cull
from voldor_ros.mapping.places.kidnapping import MAX_UNRECOGNISED, KidnapDetector
from voldor_ros.mapping.places.place import SAME_VIEW, LoopConstraint, Place
from voldor_ros.mapping.places.query import Continuity, LoopQuery, LoopResult, MapInfo, SaveResult
from voldor_ros.mapping.places.search import PlaceMatch, PlaceSearch, Verdict
from voldor_ros.mapping.places.temporal_consistency import TemporalConsistency
from voldor_ros.mapping.pose_graph import optimize_places
from voldor_ros.mapping.storage import serialization
from voldor_ros.mapping.storage.replacement import MapFiles

_RELOCALIZATION_QUERIES = 15  # After vision has failed, so many frames are searched whether they are keyframes or not.
_LONG_DISTANCE = (
    # Along the links to an old place. A loop constraint over a longer one has drift to spread over the whole graph.
    3.0
)
_WINDOW = 30  # The newest places, which any other loop constraint moves.
# Of all places: so many pass between two optimizations of the whole graph, which keeps the cost of each alike.
_FULL_OPTIMIZATION_INTERVAL = 0.04
_MAP_SIGMA = 0.03  # Of a pose on mapped ground, in scene depths or radians, from the map's own errors.
_DRIFT_SIGMA = 0.03  # What each unit of distance from mapped ground adds to it.
_NO_DESCRIPTORS = np.zeros((0, 32), np.uint8)


class LoopCloser:
    """Remembers at most `max_places`, beside those of the map that it may load."""

    def __init__(self, max_places: int, load: Path | None = None) -> None:
        self._max_places = max_places
        self._files = MapFiles(load)
        self._atlas, self._vocabulary, self._loaded = serialization.opened(load)
        self._consistency = TemporalConsistency()
        self._kidnapping = KidnapDetector(self._atlas)
        self._continuity = Continuity.STEADY
        """Since the last place."""
        self._is_metric = False
        """Whether the map and the odometry both have metric scale."""
        self._relocalization_queries_left = 0
        self._last_optimized = 0
        """The index of the place at which the whole graph was last optimized."""

    def loaded(self) -> MapInfo | None:
        """Of the loaded map."""
        return self._loaded

    def save(self, path: Path, upright_from_map: np.ndarray) -> SaveResult:
        """Write the map. A loaded one keeps its own frame and scale."""
        is_metric = self._is_metric
        if self._loaded:
            is_metric = self._loaded.is_metric
            upright_from_map = self._loaded.upright_from_map
        return serialization.save(path, self._files, self._atlas, self._vocabulary, is_metric, upright_from_map)

    def add(self, query: LoopQuery) -> LoopResult:
        """Seek the frame among the old places, and remember it if it is a keyframe or is found."""
        atlas = self._atlas
        first_moved = self._catch_up(query)
        place = atlas.add(query, self._continuity)
        search = PlaceSearch(atlas, query, self._is_metric)
        match = search.find(self._vocabulary)
        is_disputed = self._kidnapping.disputes(search, match, query.features)
        constraints = self._accepted(place, match, is_disputed)
        if is_disputed and (constraints or self._kidnapping.has_given_up):
            self._kidnapping.disconnect()

        distance = float(search.distances[constraints[0].old.row]) if constraints else 0.0
        optimizes_all = bool(constraints) and (is_disputed or self._is_due(place, constraints[0], distance))
        if constraints:
            first_moved = min(first_moved, self._close_loop(place, constraints, optimizes_all))
        old_number = constraints[0].old.number if optimizes_all else None
        is_in_doubt = is_disputed and not constraints and self._consistency.is_pending
        sigma = math.inf if is_in_doubt else self._sigma_in_loaded_map(place)
        self._remember(place, query.is_keyframe)

        result = LoopResult(
            map_from_path=place.map_from_path,
            places={each.number: each.in_map for each in atlas.places[first_moved:] if each.number is not None},
            loop=None if old_number is None else (old_number, query.number),
            loop_length=distance,
            sigma=sigma,
            wants_relocalization=self._relocalization_queries_left > 0
            or (self._loaded is not None and math.isinf(sigma)),
        )
        if len(atlas.places) - atlas.loaded > self._max_places:
            self._vocabulary.keep(cull(atlas))
        return result

    def _catch_up(self, query: LoopQuery) -> int:
        """Take in what the odometry has learnt since the last query. Returns the first row that this has moved."""
        self._is_metric = query.is_metric and (self._loaded is None or self._loaded.is_metric)
        self._continuity = max(self._continuity, query.continuity)
        self._relocalization_queries_left -= 1
        if self._loaded and query.continuity >= Continuity.BROKEN:
            self._relocalization_queries_left = _RELOCALIZATION_QUERIES + MAX_UNRECOGNISED
        elif self._atlas.places and query.continuity is Continuity.UNKNOWN:
            self._relocalization_queries_left = _RELOCALIZATION_QUERIES
        if query.continuity is Continuity.UNKNOWN or query.scale_correction is not None:
            self._consistency.forget()
        if query.scale_correction is not None:
            self._atlas.rescale(query.scale_correction)
        first_revised = self._atlas.revise(query.revised)
        return first_revised if query.scale_correction is None else self._atlas.loaded

    def _accepted(self, place: Place, match: PlaceMatch | None, is_disputed: bool) -> list[LoopConstraint]:
        """The finding's loop constraints, if the odometry or the queries before bear them out."""
        if match is not None and match.verdict is Verdict.CONFIRMS:
            return match.constraints
        may_jump = is_disputed and match is not None and match.constraints[0].old.is_loaded
        if match is None or (match.verdict is Verdict.CONTRADICTS and not may_jump):
            self._consistency.add(place, None)
            return []
        self._consistency.add(place, match.constraints[0])
        return match.constraints if self._consistency.is_reached else []

    def _is_due(self, place: Place, constraint: LoopConstraint, distance: float) -> bool:
        """Whether a loop of this length calls for optimizing the whole graph, and not only its newest places."""
        own = self._atlas.own
        last_constraints = next((each.constraints for each in reversed(own) if each.constraints), [])
        brings_scale = constraint.has_scale and not any(each.has_scale for each in last_constraints)
        is_interval_over = place.index - self._last_optimized >= _FULL_OPTIMIZATION_INTERVAL * len(own)
        return distance > _LONG_DISTANCE or brings_scale or is_interval_over

    def _close_loop(self, place: Place, constraints: list[LoopConstraint], optimizes_all: bool) -> int:
        """Returns the first row that has moved."""
        atlas = self._atlas
        first_row = atlas.loaded if optimizes_all else max(atlas.loaded, place.row - _WINDOW)
        atlas.constraint(place, constraints)
        optimize_places(atlas.places, first_row, atlas.parts(), self._is_metric)
        if optimizes_all:
            self._last_optimized = place.index
        self._consistency.forget()
        self._relocalization_queries_left = 0
        return first_row

    def _sigma_in_loaded_map(self, place: Place) -> float:
        """It grows with the last loop constraint's uncertainty, and with how far the odometry disagreed with that."""
        if self._loaded is None:
            return math.inf
        distance = self._atlas.graph_distances_from(place)[: self._atlas.loaded].min()
        last = self._atlas.places[place.row - len(self._atlas.since_loaded_map())]
        of_constraints = [
            math.hypot(
                last.distance_to(constraint.new_in_map), math.sqrt(constraint.covariance[3:, 3:].diagonal().max())
            )
            for constraint in last.constraints
        ]
        return math.hypot(_MAP_SIGMA, _DRIFT_SIGMA * distance, min(of_constraints, default=0.0))

    def _remember(self, place: Place, is_keyframe: bool) -> None:
        """A relocalization query is kept only for its loop constraints.

        Known ground keeps no features, so that it costs next to nothing.
        """
        if not is_keyframe and not place.constraints:
            self._continuity = self._atlas.pop().continuity
            return
        self._continuity = Continuity.STEADY
        if not is_keyframe or any(
            place.distance_to(constraint.old.in_map) < SAME_VIEW for constraint in place.constraints
        ):
            place.features = None
        self._vocabulary.add(_NO_DESCRIPTORS if place.features is None else place.features.descriptors)
