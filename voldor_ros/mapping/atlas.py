"""The remembered places and the loops between them, and where they all lie in `map`."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import distance_between, rigid_part
from voldor_ros.mapping.places import Features
from voldor_ros.mapping.pose_graph import Edge, Sigmas, optimise
from voldor_ros.mapping.sighting import Sighting

# Shifts are in scene depths.
_STEP_SIGMAS = Sigmas(turn=0.002, shift=0.003, scale=0.01)  # Of the odometry, from one sighting to the next.
_LOOP_SIGMAS = Sigmas(turn=0.005, shift=0.01, scale=0.03)  # Of PnP on one pair of views.
_GAP_SIGMAS = Sigmas(turn=10.0, shift=100.0, scale=1.0)  # Next to nothing is known, but the graph stays joined.
_UNMEASURED_SCALE = 1.0  # The scale's sigma for a loop whose new view had no depth.
_THINNED = 0.1  # Of the places, at a time, so that thinning is rare.


@dataclass
class Place:
    """One sighting, as it is remembered."""

    number: int
    """Of its frame."""
    features: Features
    pose: np.ndarray
    """The rectified view's, before loop closure."""
    in_map: np.ndarray
    """The same after it: a similarity."""
    view_from_camera: np.ndarray
    scene_depth: float
    index: int = 0
    """Counts the sightings before it, thinned ones too."""
    travelled: float = 0.0
    stretch: int = 0
    """Counts the gaps before it."""

    @property
    def camera_in_map(self) -> np.ndarray:
        """The camera's rigid pose."""
        return rigid_part(self.in_map @ self.view_from_camera)


class Loop(NamedTuple):
    """How a new place was found to lie in an old one."""

    old_from_new: np.ndarray
    """A similarity."""
    has_scale: bool
    """Whether its scale was measured."""


class _Heir(NamedTuple):
    """The place that takes over the loops of one that is dropped."""

    number: int
    heir_from_dropped: np.ndarray


class Atlas:
    """Keeps at most `max_loops` loops."""

    def __init__(self, max_loops: int) -> None:
        self.places: list[Place] = []
        """Oldest first."""
        self._max_loops = max_loops
        self._loops: dict[tuple[int, int], Loop] = {}
        """By the frame numbers of the old place and of the new one; oldest first."""
        self._tied_to = {0: 0}
        """For each stretch, the earliest that loops join it to."""

    def add(self, seen: Sighting, features: Features) -> Place:
        """Remember a sighting, where the odometry puts it beside the last one."""
        place = Place(
            number=seen.number,
            features=features,
            pose=seen.pose,
            in_map=seen.pose,
            view_from_camera=invert(seen.pose) @ seen.camera_pose,
            scene_depth=seen.scene_depth,
        )
        if self.places:
            last = self.places[-1]
            place.in_map = last.in_map @ invert(last.pose) @ seen.pose
            place.index = last.index + 1
            place.travelled = last.travelled + distance_between(last.in_map, place.in_map)
            place.stretch = last.stretch
            if seen.follows_gap:
                place.stretch += 1
                self._tied_to[place.stretch] = place.stretch
        self.places.append(place)
        return place

    def are_tied(self, first: Place, second: Place) -> bool:
        """Whether odometry and loops tell how the two lie to each other."""
        return self._tied_to[first.stretch] == self._tied_to[second.stretch]

    def close_loop(self, old: Place, new: Place, loop: Loop, is_metric: bool) -> None:
        """Add the loop, and bend the graph to it."""
        self._loops[old.number, new.number] = loop
        if len(self._loops) > self._max_loops:
            oldest = next(iter(self._loops))
            del self._loops[oldest]
        if not self.are_tied(old, new):
            self._tie(old, new, loop)
        edges = self._step_edges() + self._loop_edges()
        poses = optimise([place.in_map for place in self.places], edges, is_metric)
        for place, pose in zip(self.places, poses, strict=True):
            place.in_map = pose

    def thin(self) -> np.ndarray:
        """Drop the places that lie closest between their neighbours. Returns which were kept."""
        places = self.places
        neighbours = zip(places, places[2:], strict=False)
        spans = [(after.travelled - before.travelled) / after.scene_depth for before, after in neighbours]
        kept = np.ones(len(places), bool)
        heirs: dict[int, _Heir] = {}
        for index in np.argsort(spans, kind="stable") + 1:
            if kept[index - 1] and kept[index + 1] and len(heirs) < _THINNED * len(places):
                before = places[index - 1]
                kept[index] = False
                heirs[places[index].number] = _Heir(before.number, invert(before.in_map) @ places[index].in_map)
        self._pass_loops_on(heirs)
        self.places = [place for place, is_kept in zip(places, kept, strict=True) if is_kept]
        self._tied_to = {place.stretch: self._tied_to[place.stretch] for place in self.places}
        return kept

    def _tie(self, old: Place, new: Place, loop: Loop) -> None:
        """A gap may be of any size: move the later part to the earlier one first, which the optimiser might not."""
        old_root = self._tied_to[old.stretch]
        new_root = self._tied_to[new.stretch]
        earlier, later = sorted((old_root, new_root))
        correction = old.in_map @ loop.old_from_new @ invert(new.in_map)
        if later == old_root:
            correction = invert(correction)
        for place in self.places:
            if self._tied_to[place.stretch] == later:
                place.in_map = correction @ place.in_map
        self._tied_to = {stretch: earlier if root == later else root for stretch, root in self._tied_to.items()}

    def _step_edges(self) -> list[Edge]:
        edges = []
        for row, (old, new) in enumerate(pairwise(self.places)):
            sigmas = _STEP_SIGMAS.summed_over(new.index - old.index) if old.stretch == new.stretch else _GAP_SIGMAS
            sigmas = sigmas._replace(shift=sigmas.shift * new.scene_depth)
            edges.append(Edge(row, row + 1, invert(old.pose) @ new.pose, sigmas))
        return edges

    def _loop_edges(self) -> list[Edge]:
        row_of = {place.number: row for row, place in enumerate(self.places)}
        edges = []
        for (old, new), loop in self._loops.items():
            sigmas = Sigmas(
                turn=_LOOP_SIGMAS.turn,
                shift=_LOOP_SIGMAS.shift * self.places[row_of[new]].scene_depth,
                scale=_LOOP_SIGMAS.scale if loop.has_scale else _UNMEASURED_SCALE,
            )
            edges.append(Edge(row_of[old], row_of[new], loop.old_from_new, sigmas, is_loop=True))
        return edges

    def _pass_loops_on(self, heirs: dict[int, _Heir]) -> None:
        passed = {}
        for (old_number, new_number), loop in self._loops.items():
            old = heirs.get(old_number, _Heir(old_number, np.eye(4)))
            new = heirs.get(new_number, _Heir(new_number, np.eye(4)))
            if old.number != new.number:
                old_from_new = old.heir_from_dropped @ loop.old_from_new @ invert(new.heir_from_dropped)
                passed[old.number, new.number] = Loop(old_from_new, loop.has_scale)
        self._loops = passed
