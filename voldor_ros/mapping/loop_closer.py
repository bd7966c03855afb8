"""Loop closure and localisation: search, wait for agreement, tie, then bend the graph."""

import math
from pathlib import Path

import numpy as np

from voldor_ros.mapping.culling import thin
from voldor_ros.mapping.places.kidnapping import MAX_UNRECOGNISED, CarryWatch
from voldor_ros.mapping.places.place import SAME_VIEW, Place, Tie
from voldor_ros.mapping.places.query import Closure, Continuity, MapFacts, Saving, Sighting
from voldor_ros.mapping.places.search import Finding, PlaceSearch, Verdict
from voldor_ros.mapping.places.temporal_consistency import Agreement
from voldor_ros.mapping.pose_graph import bend
from voldor_ros.mapping.storage import serialization
from voldor_ros.mapping.storage.replacement import MapFiles

_GLANCES = 15  # After vision has failed, so many frames are searched whether they are keyframes or not.
_LONG_WAY = 3.0  # Along the links to an old place. A tie over a longer one has drift to spread over the whole graph.
_WINDOW = 30  # The newest places, which any other tie moves.
_REST = 0.04  # Of all places: so many pass between two bendings of the whole graph, which keeps the cost of each alike.
_MAP_SIGMA = 0.03  # Of a pose on mapped ground, in scene depths or radians, from the map's own errors.
_DRIFT_SIGMA = 0.03  # What each unit of way from mapped ground adds to it.
_NO_DESCRIPTORS = np.zeros((0, 32), np.uint8)


class LoopCloser:
    """Remembers at most `max_places`, beside those of the map that it may load."""

    def __init__(self, max_places: int, load: Path | None = None) -> None:
        self._max_places = max_places
        self._files = MapFiles(load)
        self._atlas, self._vocabulary, self._loaded = serialization.opened(load)
        self._agreement = Agreement()
        self._carrying = CarryWatch(self._atlas)
        self._continuity = Continuity.STEADY
        """Since the last place."""
        self._is_metric = False
        """Whether the map's unit and the odometry's are both metres."""
        self._glances_left = 0
        self._last_bent = 0
        """The index of the place at which the whole graph was last bent."""

    def loaded(self) -> MapFacts | None:
        """Of the loaded map."""
        return self._loaded

    def save(self, path: Path, upright_from_map: np.ndarray) -> Saving:
        """Write the map. A loaded one keeps its own frame and unit."""
        is_metric = self._is_metric
        if self._loaded:
            is_metric = self._loaded.is_metric
            upright_from_map = self._loaded.upright_from_map
        return serialization.save(path, self._files, self._atlas, self._vocabulary, is_metric, upright_from_map)

    def add(self, sighting: Sighting) -> Closure:
        """Seek the frame among the old places, and remember it if it is a keyframe or is found."""
        atlas = self._atlas
        first_moved = self._catch_up(sighting)
        place = atlas.add(sighting, self._continuity)
        search = PlaceSearch(atlas, sighting, self._is_metric)
        finding = search.find(self._vocabulary)
        is_disputed = self._carrying.disputes(search, finding, sighting.features)
        ties = self._accepted(place, finding, is_disputed)
        if is_disputed and (ties or self._carrying.has_given_up):
            self._carrying.cut_loose()

        way = float(search.ways[ties[0].old.row]) if ties else 0.0
        bends_all = bool(ties) and (is_disputed or self._is_due(place, ties[0], way))
        if ties:
            first_moved = min(first_moved, self._tie(place, ties, bends_all))
        old_number = ties[0].old.number if bends_all else None
        is_in_doubt = is_disputed and not ties and self._agreement.is_pending
        sigma = math.inf if is_in_doubt else self._sigma_in_loaded_map(place)
        self._remember(place, sighting.is_keyframe)

        closure = Closure(
            map_from_chain=place.map_from_chain,
            places={each.number: each.in_map for each in atlas.places[first_moved:] if each.number is not None},
            loop=None if old_number is None else (old_number, sighting.number),
            loop_way=way,
            sigma=sigma,
            wants_glances=self._glances_left > 0 or (self._loaded is not None and math.isinf(sigma)),
        )
        if len(atlas.places) - atlas.loaded > self._max_places:
            self._vocabulary.keep(thin(atlas))
        return closure

    def _catch_up(self, sighting: Sighting) -> int:
        """Take in what the odometry has learnt since the last sighting. Returns the first row that this has moved."""
        self._is_metric = sighting.is_metric and (self._loaded is None or self._loaded.is_metric)
        self._continuity = max(self._continuity, sighting.continuity)
        self._glances_left -= 1
        if self._loaded and sighting.continuity >= Continuity.BROKEN:
            self._glances_left = _GLANCES + MAX_UNRECOGNISED
        elif self._atlas.places and sighting.continuity is Continuity.UNKNOWN:
            self._glances_left = _GLANCES
        if sighting.continuity is Continuity.UNKNOWN or sighting.growth is not None:
            self._agreement.forget()
        if sighting.growth is not None:
            self._atlas.grow(sighting.growth)
        first_revised = self._atlas.revise(sighting.revised)
        return first_revised if sighting.growth is None else self._atlas.loaded

    def _accepted(self, place: Place, finding: Finding | None, is_disputed: bool) -> list[Tie]:
        """The finding's ties, if the odometry or the sightings before bear them out."""
        if finding is not None and finding.verdict is Verdict.CONFIRMS:
            return finding.ties
        may_jump = is_disputed and finding is not None and finding.ties[0].old.is_loaded
        if finding is None or (finding.verdict is Verdict.CONTRADICTS and not may_jump):
            self._agreement.add(place, None)
            return []
        self._agreement.add(place, finding.ties[0])
        return finding.ties if self._agreement.is_reached else []

    def _is_due(self, place: Place, tie: Tie, way: float) -> bool:
        """Whether a tie over this way should bend the whole graph, and not only its newest places."""
        own = self._atlas.own
        last_ties = next((each.ties for each in reversed(own) if each.ties), [])
        brings_scale = tie.has_scale and not any(each.has_scale for each in last_ties)
        has_rested = place.index - self._last_bent >= _REST * len(own)
        return way > _LONG_WAY or brings_scale or has_rested

    def _tie(self, place: Place, ties: list[Tie], bends_all: bool) -> int:
        """Returns the first row that has moved."""
        atlas = self._atlas
        first_row = atlas.loaded if bends_all else max(atlas.loaded, place.row - _WINDOW)
        atlas.tie(place, ties)
        bend(atlas.places, first_row, atlas.parts(), self._is_metric)
        if bends_all:
            self._last_bent = place.index
        self._agreement.forget()
        self._glances_left = 0
        return first_row

    def _sigma_in_loaded_map(self, place: Place) -> float:
        """It is the larger, the less sure the last tie was and the less the odometry has agreed with that."""
        if self._loaded is None:
            return math.inf
        way = self._atlas.ways_from(place)[: self._atlas.loaded].min()
        last = self._atlas.places[place.row - len(self._atlas.since_loaded_map())]
        of_ties = [
            math.hypot(last.way_to(tie.new_in_map), math.sqrt(tie.covariance[3:, 3:].diagonal().max()))
            for tie in last.ties
        ]
        return math.hypot(_MAP_SIGMA, _DRIFT_SIGMA * way, min(of_ties, default=0.0))

    def _remember(self, place: Place, is_keyframe: bool) -> None:
        """A glance is kept only for its ties. Known ground keeps no features, so that it costs next to nothing."""
        if not is_keyframe and not place.ties:
            self._continuity = self._atlas.pop().continuity
            return
        self._continuity = Continuity.STEADY
        if not is_keyframe or any(place.way_to(tie.old.in_map) < SAME_VIEW for tie in place.ties):
            place.features = None
        self._vocabulary.add(_NO_DESCRIPTORS if place.features is None else place.features.descriptors)
