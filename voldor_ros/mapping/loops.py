"""Loop closure and relocalisation: search, verify, wait for agreement, then bend the graph."""

from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import angle_between, distance_between, scale_of, similarity
from voldor_ros.mapping import places
from voldor_ros.mapping.atlas import Atlas, Loop, Place
from voldor_ros.mapping.sighting import Closure, Sighting
from voldor_ros.mapping.vocabulary import Vocabulary

_CANDIDATES = 3  # The best-scoring places, which go to PnP. More than one, so that look-alikes show.
_RECENT_PLACES = 15  # What lies fewer sightings back is odometry, and no loop.
_RECENT_PATH = 2.0  # Scene depths. So is what lies less far back along the path.
_MAX_APART = 0.5  # Scene depths between the two cameras. From further, they hardly see the same.
_AGREEMENTS = 3  # Consecutive places that must ask for the same correction. One may do so by chance.
_AGREE_SHIFT = 0.06  # Scene depths within which two corrections are the same.
_AGREE_TURN = 0.06  # Radians within which they are.
_MAX_DRIFT = 0.2  # Of the path round the loop. A look-alike place asks for a longer correction.
_MAX_TURN = 0.6  # Radians. The odometry does not drift by more.
_REST = 3  # Places after a loop, in which no other is sought: it would say the same.


class _Match(NamedTuple):
    old: Place
    loop: Loop

    @property
    def new_in_map(self) -> np.ndarray:
        """Where the match puts the new place."""
        return self.old.in_map @ self.loop.old_from_new


class LoopCloser:
    """Remembers at most `max_places`."""

    def __init__(self, max_places: int) -> None:
        self._max_places = max_places
        self._atlas = Atlas(max_loops=max_places)
        self._vocabulary = Vocabulary()
        self._proposals: list[np.ndarray] = []
        """The corrections that the last places have asked for, as long as they agree."""
        self._resting_until = 0
        """The index of the next place to be sought."""

    def add(self, sighting: Sighting) -> Closure:
        """Remember the frame, and close a loop if this is the last sighting that it needed."""
        if sighting.follows_gap:
            self._proposals = []
            self._resting_until = 0
        features = places.describe(sighting.gray, sighting.camera, sighting.usable, sighting.dense)
        place = self._atlas.add(sighting, features)
        bag = self._vocabulary.bag(features.descriptors)
        match = self._search(place, bag, sighting) if place.index >= self._resting_until else None
        self._vocabulary.add(bag)
        self._propose(place, match)

        loop = None
        ends_gap = False
        moved = [place]
        if match is not None and len(self._proposals) >= _AGREEMENTS:
            loop = (match.old.number, place.number)
            ends_gap = not self._atlas.are_tied(match.old, place)
            moved = self._atlas.places
            self._atlas.close_loop(match.old, place, match.loop, sighting.is_metric)
            self._proposals = []
            self._resting_until = place.index + _REST + 1
        closure = Closure(
            map_from_odom=place.in_map @ invert(place.pose),
            places={each.number: each.camera_in_map for each in moved},
            loop=loop,
            ends_gap=ends_gap,
        )
        if len(self._atlas.places) > self._max_places:
            self._vocabulary.keep(self._atlas.thin())
        return closure

    def _search(self, new: Place, bag: np.ndarray, sighting: Sighting) -> _Match | None:
        """The best of the old places that pass every check; None if there is none, or if they contradict each other."""
        depth = new.scene_depth * scale_of(new.in_map)
        scores = self._vocabulary.scores(bag)
        for row in reversed(range(len(scores))):
            old = self._atlas.places[row]
            is_recent = new.index - old.index < _RECENT_PLACES or new.travelled - old.travelled < _RECENT_PATH * depth
            if not is_recent or not self._atlas.are_tied(old, new):
                break
            scores[row] = 0.0

        matches = []
        for row in np.argsort(-scores, kind="stable")[:_CANDIDATES]:
            match = self._verified(self._atlas.places[row], new, sighting) if scores[row] > 0 else None
            if match is not None:
                matches.append(match)
        if not matches:
            return None
        best = matches[0]
        rivals = [match for match in matches[1:] if match.old.stretch == best.old.stretch]
        is_ambiguous = any(distance_between(best.new_in_map, each.new_in_map) > _MAX_APART * depth for each in rivals)
        return None if is_ambiguous else best

    def _verified(self, old: Place, new: Place, sighting: Sighting) -> _Match | None:
        """The match, if the two views overlap and it asks for no more than drift can explain."""
        found = places.overlap(old.features, new.features, sighting.camera.focal)
        if found is None or np.linalg.norm(found.old_from_new[:3, 3]) > _MAX_APART * old.scene_depth:
            return None
        scale = 1.0 if sighting.is_metric else (found.scale or old.scene_depth / new.scene_depth)
        match = _Match(old, Loop(similarity(found.old_from_new, scale), has_scale=found.scale is not None))
        if not self._atlas.are_tied(old, new):  # After a gap, the camera may be anywhere.
            return match
        is_drift = (
            distance_between(match.new_in_map, new.in_map) < _MAX_DRIFT * (new.travelled - old.travelled)
            and angle_between(match.new_in_map, new.in_map) < _MAX_TURN
        )
        return match if is_drift else None

    def _propose(self, place: Place, match: _Match | None) -> None:
        """Add the correction that the match asks for. The count begins anew unless it agrees with the last."""
        if match is None:
            self._proposals = []
            return
        pose = match.new_in_map
        if self._proposals:
            expected = self._proposals[-1] @ place.pose
            max_shift = _AGREE_SHIFT * place.scene_depth * scale_of(pose)
            if distance_between(expected, pose) > max_shift or angle_between(expected, pose) > _AGREE_TURN:
                self._proposals = []
        self._proposals.append(pose @ invert(place.pose))
