"""Keeps the number of a run's places bounded, by culling the most redundant ones."""

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.atlas import Atlas
from voldor_ros.mapping.places.place import Place
from voldor_ros.mapping.places.query import Continuity

_CULLED = 0.1  # Of the places, at a time, so that thinning is rare.
_MAX_CONSTRAINTS = 4  # Of one place, with those that it inherits.
_FEATURES_WORTH = 10.0  # A place with features goes only when the others lie so many times further apart.


def cull(atlas: Atlas) -> np.ndarray:
    """Drop the run's places that lie closest between their neighbours. Returns which of all places were kept."""
    own = atlas.own
    kept = np.ones(len(atlas.places), bool)
    representatives: dict[Place, Place] = {}
    triples = sorted(zip(own, own[1:], own[2:], strict=False), key=lambda each: _worth(*each))
    for before, place, after in triples:
        if kept[before.row] and kept[after.row] and np.count_nonzero(~kept) < _CULLED * len(own):
            kept[place.row] = False
            if place.continuity is not Continuity.UNKNOWN:
                representatives[place] = before
            elif after.continuity is not Continuity.UNKNOWN:
                representatives[place] = after
            after.continuity = max(after.continuity, place.continuity)
            if after.step_variances is not None and place.step_variances is not None:
                after.step_variances = after.step_variances + place.step_variances
    for dropped, representative in representatives.items():
        dropped_from_representative = invert(dropped.in_map) @ representative.in_map
        representative.constraints += [
            constraint._replace(old_from_new=constraint.old_from_new @ dropped_from_representative)
            for constraint in dropped.constraints
        ]
    for place in own:
        _pass_constraints_on(place, representatives, kept)
    atlas.places = [place for place in atlas.places if kept[place.row]]
    for row, place in enumerate(atlas.places):
        place.row = row
    atlas.links_changed()
    return kept


def _worth(before: Place, place: Place, after: Place) -> float:
    return (after.travelled - before.travelled) * (1.0 if place.features is None else _FEATURES_WORTH)


def _pass_constraints_on(place: Place, representatives: dict[Place, Place], kept: np.ndarray) -> None:
    """A loop constraint to a dropped place goes to its representative. One to each old place is enough."""
    passed = {}
    for constraint in reversed(place.constraints):
        old = representatives.get(constraint.old, constraint.old)
        if kept[old.row] and old is not place:
            passed[old] = constraint._replace(old=old, old_from_new=invert(old.in_map) @ constraint.new_in_map)
    place.constraints = list(passed.values())[-_MAX_CONSTRAINTS:]
