"""Loop closure and relocalisation: search, verify, wait for agreement, then bend the graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.estimate import Keyframe
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping import places
from voldor_ros.mapping.pose_graph import Edge, optimise, similarity, split
from voldor_ros.mapping.vocabulary import Vocabulary

# Lengths are in scene depths.
_CANDIDATES = 3
_RECENT_PLACES, _RECENT_PATH = 15, 2.0  # What lies nearer along the path is odometry, and no loop.
_MAX_APART = 0.5  # Between the two cameras.
_AGREEMENTS, _AGREE_SHIFT, _AGREE_TURN = 3, 0.06, 0.06
_MAX_DRIFT, _MAX_TURN = 0.2, 0.6  # Of the path round the loop; radians. A look-alike place asks for more.
_REST = 3  # Places after a loop, in which no other is sought.
_STEP_SIGMAS, _LOOP_SIGMAS, _GAP_SIGMAS = (0.002, 0.003, 0.01), (0.005, 0.01, 0.03), (10.0, 100.0, 1.0)
_UNMEASURED_SCALE = 1.0
_THINNED = 0.1  # Of the places, at a time.


class Sighting(NamedTuple):
    """A frame for the search."""

    number: int
    gray: np.ndarray
    camera: Camera
    usable: np.ndarray
    keyframe: Keyframe | None
    pose: np.ndarray
    """The rectified view's, before loop closure."""
    camera_pose: np.ndarray
    scene_depth: float
    is_metric: bool
    follows_gap: bool
    """Whether the motion since the last sighting is unknown."""


class Closure(NamedTuple):
    """What a sighting has changed."""

    map_from_odom: np.ndarray
    """A similarity."""
    places: dict[int, np.ndarray]
    loop: tuple[int, int] | None
    ends_gap: bool
    """Whether the loop ties the path since a gap to what came before."""


@dataclass
class _Place:
    number: int
    index: int
    features: places.Features
    pose: np.ndarray
    view_from_camera: np.ndarray
    in_map: np.ndarray
    scene_depth: float
    travelled: float
    stretch: int
    """Counts the gaps before it."""


class _Match(NamedTuple):
    old: _Place
    old_from_new: np.ndarray
    has_scale: bool


class LoopCloser:
    """Remembers at most `max_places`."""

    def __init__(self, max_places: int) -> None:
        self._max_places, self._vocabulary = max_places, Vocabulary()
        self._places: list[_Place] = []
        self._loops: dict[tuple[int, int], tuple[np.ndarray, bool]] = {}
        """By the two places' frame numbers."""
        self._tied_to = {0: 0}
        """For each stretch, the earliest that loops join it to."""
        self._proposals: list[np.ndarray] = []
        self._resting_until = 0

    def __len__(self) -> int:
        return len(self._places)

    def add(self, sighting: Sighting) -> Closure:
        """Remember the frame, and close a loop if this is the last sighting that it needed."""
        place = self._new_place(sighting)
        bag = self._vocabulary.bag(place.features.descriptors)
        match = self._search(place, bag, sighting) if place.index >= self._resting_until else None
        self._places.append(place)
        self._vocabulary.add(bag)
        loop, ends_gap = None, False
        if self._is_agreed(place, match) and match is not None:
            loop, self._resting_until = (match.old.number, place.number), place.index + _REST + 1
            ends_gap = self._tied_to[place.stretch] != self._tied_to[match.old.stretch]
            self._close(place, match, sighting.is_metric)
        changed = {
            each.number: split(each.in_map @ each.view_from_camera)[0] for each in (self._places if loop else [place])
        }
        if len(self._places) > self._max_places:
            self._thin()
        return Closure(place.in_map @ invert(place.pose), changed, loop, ends_gap)

    def _new_place(self, seen: Sighting) -> _Place:
        features = places.describe(seen.gray, seen.camera, seen.usable, seen.keyframe)
        view_from_camera = invert(seen.pose) @ seen.camera_pose
        place = _Place(seen.number, 0, features, seen.pose, view_from_camera, seen.pose, seen.scene_depth, 0.0, 0)
        if self._places:
            last = self._places[-1]
            place.in_map = last.in_map @ invert(last.pose) @ seen.pose
            place.index, place.stretch = last.index + 1, last.stretch + seen.follows_gap
            place.travelled = last.travelled + _apart(last.in_map, place.in_map)[0]
            if seen.follows_gap:
                self._tied_to[place.stretch], self._proposals, self._resting_until = place.stretch, [], 0
        return place

    def _search(self, new: _Place, bag: np.ndarray, sighting: Sighting) -> _Match | None:
        depth, tied = new.scene_depth * split(new.in_map)[1], self._tied_to[new.stretch]
        scores = self._vocabulary.scores(bag)
        for index in range(len(scores) - 1, -1, -1):
            old = self._places[index]
            is_recent = new.index - old.index < _RECENT_PLACES or new.travelled - old.travelled < _RECENT_PATH * depth
            if not is_recent or self._tied_to[old.stretch] != tied:
                break
            scores[index] = 0.0
        matches = []
        for index in np.argsort(-scores, kind="stable")[:_CANDIDATES]:
            old = self._places[index]
            found = places.overlap(old.features, new.features, sighting.camera.focal) if scores[index] > 0 else None
            if found is None or np.linalg.norm(found.old_from_new[:3, 3]) > _MAX_APART * old.scene_depth:
                continue
            scale = 1.0 if sighting.is_metric else found.scale or old.scene_depth / new.scene_depth
            match = _Match(old, similarity(found.old_from_new, scale), found.scale is not None)
            shift, turn = _apart(old.in_map @ match.old_from_new, new.in_map)
            is_drift = shift < _MAX_DRIFT * (new.travelled - old.travelled) and turn < _MAX_TURN
            if is_drift or self._tied_to[old.stretch] != tied:
                matches.append(match)
        poses = [each.old.in_map @ each.old_from_new for each in matches if each.old.stretch == matches[0].old.stretch]
        is_ambiguous = any(_apart(poses[0], pose)[0] > _MAX_APART * depth for pose in poses[1:])
        return matches[0] if matches and not is_ambiguous else None

    def _is_agreed(self, place: _Place, match: _Match | None) -> bool:
        """Whether enough consecutive places ask for the same correction."""
        if match is None:
            self._proposals = []
            return False
        pose = match.old.in_map @ match.old_from_new
        if self._proposals:
            shift, turn = _apart(self._proposals[-1] @ place.pose, pose)
            if shift > _AGREE_SHIFT * place.scene_depth * split(pose)[1] or turn > _AGREE_TURN:
                self._proposals = []
        self._proposals.append(pose @ invert(place.pose))
        return len(self._proposals) >= _AGREEMENTS

    def _close(self, place: _Place, match: _Match, is_metric: bool) -> None:
        self._loops[match.old.number, place.number], self._proposals = (match.old_from_new, match.has_scale), []
        if len(self._loops) > self._max_places:
            del self._loops[next(iter(self._loops))]
        ours, theirs = self._tied_to[place.stretch], self._tied_to[match.old.stretch]
        if (
            ours != theirs
        ):  # The gap may be of any size: move the later part there first, which the optimiser might not.
            correction = match.old.in_map @ match.old_from_new @ invert(place.in_map)
            for each in self._places:
                if self._tied_to[each.stretch] == max(ours, theirs):
                    each.in_map = (correction if ours > theirs else invert(correction)) @ each.in_map
            self._tied_to = {
                key: min(ours, theirs) if to in (ours, theirs) else to for key, to in self._tied_to.items()
            }
        edges, row = [], {each.number: index for index, each in enumerate(self._places)}
        for index, (old, new) in enumerate(zip(self._places, self._places[1:], strict=False)):
            turn, shift, scale = np.sqrt(new.index - old.index) * np.array(_STEP_SIGMAS)
            turn, shift, scale = (turn, shift, scale) if old.stretch == new.stretch else _GAP_SIGMAS
            edges.append(Edge(index, index + 1, invert(old.pose) @ new.pose, (turn, shift * new.scene_depth, scale)))
        for (first, second), (measured, has_scale) in self._loops.items():
            turn, shift, scale = _LOOP_SIGMAS
            sigmas = turn, shift * self._places[row[second]].scene_depth, scale if has_scale else _UNMEASURED_SCALE
            edges.append(Edge(row[first], row[second], measured, sigmas, is_loop=True))
        for each, pose in zip(
            self._places, optimise([each.in_map for each in self._places], edges, is_metric), strict=True
        ):
            each.in_map = pose

    def _thin(self) -> None:
        """Drop the places that lie closest between their neighbours. Their loops pass to the place before."""
        every = self._places
        spans = [
            (after.travelled - before.travelled) / after.scene_depth
            for before, after in zip(every, every[2:], strict=False)
        ]
        kept = np.ones(len(every), bool)
        heirs: dict[int, tuple[int, np.ndarray]] = {}
        for index in np.argsort(spans, kind="stable") + 1:
            if kept[index - 1] and kept[index + 1] and len(heirs) < _THINNED * len(every):
                before, place = every[index - 1], every[index]
                kept[index] = False
                heirs[place.number] = (before.number, invert(before.in_map) @ place.in_map)
        loops, self._loops = self._loops, {}
        for pair, (measured, has_scale) in loops.items():
            (first, to_first), (second, to_second) = (heirs.get(number, (number, np.eye(4))) for number in pair)
            if first != second:
                self._loops[first, second] = to_first @ measured @ invert(to_second), has_scale
        self._places = [place for place, is_kept in zip(every, kept, strict=True) if is_kept]
        self._tied_to = {place.stretch: self._tied_to[place.stretch] for place in self._places}
        self._vocabulary.keep(kept)


def _apart(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The distance and the angle between two similarities."""
    turn = Rotation.from_matrix(split(first)[0][:3, :3].T @ split(second)[0][:3, :3])
    return float(np.linalg.norm(first[:3, 3] - second[:3, 3])), float(turn.magnitude())
