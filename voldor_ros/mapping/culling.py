"""Keeps the number of a run's places bounded, by dropping those that say least."""

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.atlas import Atlas
from voldor_ros.mapping.places.place import Place
from voldor_ros.mapping.places.query import Continuity

_THINNED = 0.1  # Of the places, at a time, so that thinning is rare.
_MAX_TIES = 4  # Of one place, with those that it inherits.
_FEATURES_WORTH = 10.0  # A place with features goes only when the others lie so many times further apart.


def thin(atlas: Atlas) -> np.ndarray:
    """Drop the run's places that lie closest between their neighbours. Returns which of all places were kept."""
    own = atlas.own
    kept = np.ones(len(atlas.places), bool)
    heirs: dict[Place, Place] = {}
    triples = sorted(zip(own, own[1:], own[2:], strict=False), key=lambda each: _worth(*each))
    for before, place, after in triples:
        if kept[before.row] and kept[after.row] and np.count_nonzero(~kept) < _THINNED * len(own):
            kept[place.row] = False
            if place.continuity is not Continuity.UNKNOWN:
                heirs[place] = before
            elif after.continuity is not Continuity.UNKNOWN:
                heirs[place] = after
            after.continuity = max(after.continuity, place.continuity)
    for dropped, heir in heirs.items():
        dropped_from_heir = invert(dropped.in_map) @ heir.in_map
        heir.ties += [tie._replace(old_from_new=tie.old_from_new @ dropped_from_heir) for tie in dropped.ties]
    for place in own:
        _pass_ties_on(place, heirs, kept)
    atlas.places = [place for place in atlas.places if kept[place.row]]
    for row, place in enumerate(atlas.places):
        place.row = row
    atlas.links_changed()
    return kept


def _worth(before: Place, place: Place, after: Place) -> float:
    return (after.way - before.way) * (1.0 if place.features is None else _FEATURES_WORTH)


def _pass_ties_on(place: Place, heirs: dict[Place, Place], kept: np.ndarray) -> None:
    """A tie to a dropped place goes to its heir. One to each old place is enough."""
    passed = {}
    for tie in reversed(place.ties):
        old = heirs.get(tie.old, tie.old)
        if kept[old.row] and old is not place:
            passed[old] = tie._replace(old=old, old_from_new=invert(old.in_map) @ tie.new_in_map)
    place.ties = list(passed.values())[-_MAX_TIES:]
