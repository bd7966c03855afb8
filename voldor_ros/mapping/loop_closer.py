"""Loop closure and localization: recognise a place, check its temporal consistency, and optimize the pose graph."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import scaled
from voldor_ros.geometry.similarity import rigid_part, scale_of
from voldor_ros.mapping.culling import cull
from voldor_ros.mapping.grid.scan_matching import Fit, ScanMatch, ScanMatcher
from voldor_ros.mapping.grid.submap import Submaps
from voldor_ros.mapping.places.kidnapping import MAX_UNRECOGNISED, KidnapDetector
from voldor_ros.mapping.places.map_uncertainty import MapUncertainty
from voldor_ros.mapping.places.place import SAME_VIEW, Evidence, LoopConstraint, Place, pose_distances
from voldor_ros.mapping.places.query import Continuity, InitialPose, LoopQuery, LoopResult, MapInfo, SaveResult
from voldor_ros.mapping.places.search import PlaceMatch, PlaceSearch, Verdict
from voldor_ros.mapping.places.temporal_consistency import TemporalConsistency
from voldor_ros.mapping.pose_graph import optimize_places
from voldor_ros.mapping.storage import serialization
from voldor_ros.mapping.storage.replacement import MapFiles

_RELOCALIZATION_QUERIES = 15  # After vision has failed, so many frames are searched whether they are keyframes or not.
# Along the links to an old place. A loop constraint over a longer one has drift to spread over the whole graph.
_LONG_DISTANCE = 3.0
_WINDOW = 30  # The newest places, which any other loop constraint moves.
# Of all places: so many pass between two optimizations of the whole graph, which keeps the cost of each alike.
_FULL_OPTIMIZATION_INTERVAL = 0.04
_NEW_SCAN = 0.05  # The distance from the last scan that was used. From nearer, another would only repeat its errors.
_NO_DESCRIPTORS = np.zeros((0, 32), np.uint8)


class _Finding(NamedTuple):
    """What a query has shown of its place."""

    constraints: list[LoopConstraint]
    """The one that counts most comes first."""
    loop_length: float = 0.0
    is_jump: bool = False
    """Whether they take the place somewhere else in the loaded map."""
    is_in_doubt: bool = False
    """Whether such a jump awaits the next queries."""
    has_disagreed: bool = False
    awaits_confirmation: bool = False


class LoopCloser:
    """Remembers at most `max_places`, beside those of the map that it may load."""

    def __init__(self, max_places: int, load: Path | None = None) -> None:
        self._max_places = max_places
        self._files = MapFiles(load)
        self._atlas, self._vocabulary, self._loaded, self._grid = serialization.opened(load)
        self._matcher = ScanMatcher(*self._grid) if self._grid else None
        self._last_scan: np.ndarray | None = None
        """The pose at which one last became a constraint."""
        self._uncertainty = MapUncertainty()
        self._consistency = TemporalConsistency()
        self._kidnapping = KidnapDetector(self._atlas)
        self._continuity = Continuity.STEADY
        self._step_variances = np.zeros(6)
        """Both since the last place."""
        self._is_metric = False
        """Whether the map and the odometry both have metric scale."""
        self._relocalization_queries_left = 0
        self._last_optimized = 0
        """The index of the place at which the whole graph was last optimized."""

    def loaded(self) -> MapInfo | None:
        """Of the loaded map."""
        return self._loaded

    def loaded_grid(self) -> Submaps | None:
        """If the loaded map has one."""
        return self._grid

    def save(self, path: Path, upright_from_map: np.ndarray, grid: Submaps | None) -> SaveResult:
        """Write the map. A loaded one keeps its own frame and scale."""
        is_metric = self._is_metric
        if self._loaded:
            is_metric = self._loaded.is_metric
            upright_from_map = self._loaded.upright_from_map
        return serialization.save(path, self._files, self._atlas, self._vocabulary, is_metric, upright_from_map, grid)

    def add(self, query: LoopQuery) -> LoopResult:
        """Seek the frame among the old places, and remember it if it is a keyframe or is found."""
        atlas = self._atlas
        first_moved = self._catch_up(query)
        place = atlas.add(query, self._continuity)
        self._step_variances = self._step_variances + query.step_variances
        place.step_variances = self._step_variances if self._loaded else None
        self._uncertainty.propagate(place, query.step_variances)
        found = self._obey(place, query.initial) if query.initial else self._search(place, query)
        constraints = found.constraints
        optimizes_all = bool(constraints) and (found.is_jump or self._is_due(place, constraints[0], found.loop_length))
        if constraints:
            first_moved = min(first_moved, self._close_loop(place, constraints, optimizes_all))
        recognised = [each for each in constraints if each.evidence is Evidence.IMAGE]
        in_loaded_map = [each for each in recognised if each.old.is_loaded]
        if recognised:
            self._consistency.forget()
            self._relocalization_queries_left = 0
        if in_loaded_map:
            self._kidnapping.pose_recognised()
        old_number = constraints[0].old.number if optimizes_all else None
        covariance = self._covariance_in_loaded_map(place)
        if found.is_in_doubt:
            covariance = None
        self._remember(place, query.is_keyframe, recognised)
        is_located = atlas.are_in_loaded_map() | (self._loaded is None)
        numbers = (atlas.places[row].number for row in np.flatnonzero(~is_located))
        result = LoopResult(
            map_from_path=place.map_from_path,
            places={each.number: each.in_map for each in atlas.places[first_moved:] if each.number is not None},
            loop=None if old_number is None else (old_number, query.number),
            loop_length=found.loop_length,
            covariance=covariance,
            is_recognised=bool(in_loaded_map),
            has_scale=any(each.has_scale for each in in_loaded_map),
            has_disagreed=found.has_disagreed,
            strays=frozenset(number for number in numbers if number is not None),
            wants_relocalization=self._relocalization_queries_left > 0
            or (self._loaded is not None and covariance is None),
            awaits_confirmation=found.awaits_confirmation,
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
        if query.continuity is Continuity.UNKNOWN:
            self._uncertainty.forget()
        if query.scale_correction is not None:
            self._atlas.rescale(query.scale_correction)
            self._uncertainty.rescale(query.scale_correction)
        if self._loaded and self._is_metric and self._atlas.own:  # Before metres came, its scale was a guess.
            self._atlas.places[-1].in_map = rigid_part(self._atlas.places[-1].in_map)
        first_revised = self._atlas.revise(query.revised)
        return first_revised if query.scale_correction is None else self._atlas.loaded

    def _obey(self, place: Place, initial: InitialPose) -> _Finding:
        """The place follows a gap, so the user's pose is all that is known of it."""
        self._kidnapping.pose_given()
        self._last_scan = None
        return _Finding([self._atlas.constraint_to_map(place, *initial, Evidence.USER, self._is_metric)], is_jump=True)

    def _search(self, place: Place, query: LoopQuery) -> _Finding:
        """By the image, and by the scan."""
        is_in_metres = self._loaded is not None and self._loaded.is_metric
        if is_in_metres:
            place.first_from_own = scaled(query.first_from_own, 1 / scale_of(place.in_map))
        search = PlaceSearch(self._atlas, query, self._is_metric, self._uncertainty.distance_sigma(place), is_in_metres)
        match = search.find(self._vocabulary)
        scan = self._match_scan(place, query)
        is_disputed = self._kidnapping.disputes(search, match, scan.fit if scan else Fit.UNCLEAR, query)
        constraints = self._accepted(place, match, is_disputed)
        awaits_confirmation = bool(match and not constraints and (is_disputed or match.verdict is Verdict.CORRECTS))
        if match and not constraints and match.constraints[0].old.is_loaded:
            self._uncertainty.contradict(place, match.constraints[0])
        loop_length = float(search.distances[constraints[0].old.row]) if constraints else 0.0
        is_jump = is_disputed and bool(constraints)
        has_disagreed = self._kidnapping.has_given_up and not is_jump
        if is_jump or has_disagreed:
            self._kidnapping.disconnect()
            self._uncertainty.forget()
            constraints = constraints if is_jump else []
        elif scan and scan.fit is Fit.AGREES and not is_disputed and self._is_new_scan(place):
            self._last_scan = place.pose
            from_scan = self._atlas.constraint_to_map(place, scan.map_from_camera, scan.covariance, Evidence.SCAN, True)
            constraints = [*constraints, from_scan]
        is_in_doubt = is_disputed and not constraints and self._consistency.asks_for_jump(place)
        return _Finding(constraints, loop_length, is_jump, is_in_doubt, has_disagreed, awaits_confirmation)

    def _match_scan(self, place: Place, query: LoopQuery) -> ScanMatch | None:
        covariance = self._uncertainty.covariance
        if self._matcher is None or query.scan is None or covariance is None or not self._is_metric:
            return None
        return self._matcher.match(query.scan, rigid_part(place.in_map), covariance)

    def _is_new_scan(self, place: Place) -> bool:
        last = self._last_scan
        return last is None or float(pose_distances(last, place.pose, place.scene_depth)) > _NEW_SCAN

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
        return first_row

    def _covariance_in_loaded_map(self, place: Place) -> np.ndarray | None:
        if not self._atlas.are_in_loaded_map()[place.row]:
            self._uncertainty.forget()
            return None
        self._uncertainty.update(place)
        if self._uncertainty.covariance is None:
            self._uncertainty.begin_at(place, self._atlas.graph_distances_from(place)[: self._atlas.loaded].min())
        return self._uncertainty.with_map_errors(place)

    def _remember(self, place: Place, is_keyframe: bool, recognised: list[LoopConstraint]) -> None:
        """A relocalization query is kept only for its loop constraints.

        Known ground keeps no features, so that it costs next to nothing.
        """
        if not is_keyframe and not place.constraints:
            self._continuity = self._atlas.pop().continuity
            return
        self._continuity = Continuity.STEADY
        self._step_variances = np.zeros(6)
        if not is_keyframe or any(place.view_distance_to(each.old.view_in_map) < SAME_VIEW for each in recognised):
            place.features = None
        self._vocabulary.add(_NO_DESCRIPTORS if place.features is None else place.features.descriptors)
