"""Place recognition: near where the odometry puts a new place, or else anywhere, by its bag of words."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import adjoint, invert, per_axis, scaled
from voldor_ros.geometry.similarity import angle_between, scale_of, similarity
from voldor_ros.mapping.atlas import Atlas
from voldor_ros.mapping.places.geometric_verification import overlap
from voldor_ros.mapping.places.place import SAME_VIEW, LoopConstraint, Place, first_recent_row, pose_distances
from voldor_ros.mapping.places.query import LoopQuery
from voldor_ros.mapping.places.vocabulary import Vocabulary

SAME_POSE = 0.12  # The distance within which two poses of one view agree.
_MAX_CONSTRAINTS = 3  # For one new place. Each evens out the errors of the others.
_BEST_SCORED = 6  # Places that are tried for their words. Each costs a few milliseconds.
_FROM_ONE_SPOT = 2  # Of those, at most, so that look-alikes elsewhere get their turn.
_MAX_APART = 0.7  # The distance between two cameras. From further, they hardly see the same.
_ELSEWHERE = 0.4  # The distance between two poses of one view, from which one of them must be a look-alike's.
_METRIC_DRIFT = 0.05  # Of the distance round a loop. A look-alike place asks for a longer correction.
_MONO_DRIFT = 0.15  # The same while the scale drifts too.
_SIGMAS = 3.0  # Standard deviations of the pose in the loaded map, by which an image may correct it.
_MAX_ROTATION = 0.6  # Radians. The odometry does not drift by more.
_MAX_METRIC_RATIO = 1.5  # Between two views' depths in metres. Beyond it, one shows a picture or a model of the other.
_MAX_TYPICAL_RATIO = 2.5  # The same for a relocalization query, of which only the scene's typical depth is known.


class Verdict(Enum):
    """How loop constraints stand to the pose that the odometry gives."""

    CONFIRMS = auto()
    CORRECTS = auto()
    """By no more than drift or a gap can explain."""
    CONTRADICTS = auto()


class PlaceMatch(NamedTuple):
    """Loop constraints that agree with each other. The one that counts most comes first."""

    constraints: list[LoopConstraint]
    verdict: Verdict


class PlaceSearch:
    """For the atlas's newest place. `is_metric` says that it and the map both have metric scale.

    `sigma` is that of its pose in the loaded map, as a distance. If that map `is_in_metres`, an extra camera's lever
    arm is known there, whatever the run's own scale.
    """

    def __init__(self, atlas: Atlas, query: LoopQuery, is_metric: bool, sigma: float, is_in_metres: bool) -> None:
        self._slack = _SIGMAS * sigma
        self._atlas = atlas
        self._new = atlas.places[-1]
        self._features = query.features
        self._focal = query.focal
        self._is_metric = is_metric
        self._metric_extrinsics = query.first_from_own if is_in_metres else None
        self._hint = query.hint
        self._poses = atlas.view_poses()
        self._has_seen_likeness = False
        self.distances = atlas.graph_distances_from(self._new)
        """To each place, along the links."""
        self._is_eligible = np.array([place.features is not None for place in atlas.places])
        self._is_eligible[first_recent_row(atlas.places, self._new) :] = False
        self._is_loaded = np.arange(len(atlas.places)) < atlas.loaded
        self._direct_distances = np.where(np.isfinite(self.distances), self._new.view_distance_to(self._poses), np.inf)

    @property
    def expects_loaded_place(self) -> bool:
        """Whether, by the odometry, the loaded map holds just this view."""
        return bool((self._direct_distances[self._is_loaded] < SAME_VIEW).any())

    def find(self, vocabulary: Vocabulary) -> PlaceMatch | None:
        """The loaded map goes first, since the run's own places drift."""
        is_own = self._is_eligible & ~self._is_loaded
        match = self._confirm(self._is_loaded) or self._recognise(self._is_loaded, vocabulary)
        match = match or self._confirm(is_own)
        if match or self._has_seen_likeness:  # The run's few places would not show that the view has look-alikes.
            return match
        return self._recognise(is_own, vocabulary)

    def _confirm(self, is_wanted: np.ndarray) -> PlaceMatch | None:
        """Where odometry and image agree, it does not matter what else looks the same."""
        rows = np.flatnonzero(is_wanted & (self._direct_distances < _MAX_APART))
        nearest = rows[np.argsort(self._direct_distances[rows], kind="stable")[: _MAX_CONSTRAINTS - 1]]
        oldest = rows[self._direct_distances[rows] < _ELSEWHERE][
            :1
        ]  # Constrained only to their latest visit, places drift on.
        constraints = [self._constraint_to(row, is_guided=True) for row in dict.fromkeys([*oldest, *nearest])]
        agreeing = [
            constraint
            for constraint in constraints
            if constraint and self._new.distance_to(constraint.new_in_map) < SAME_POSE
        ]
        return PlaceMatch(agreeing, Verdict.CONFIRMS) if agreeing else None

    def _recognise(self, is_wanted: np.ndarray, vocabulary: Vocabulary) -> PlaceMatch | None:
        """None too if the view fits in two spots."""
        rows = self._best_scored(is_wanted, vocabulary) if is_wanted.any() else []
        constraints = [constraint for row in rows if (constraint := self._constraint_to(row, is_guided=False))]
        self._has_seen_likeness |= bool(constraints)
        constraints = [constraint for constraint in constraints if self._fits_hint(constraint)]
        if not constraints:
            return None
        if self._slack and constraints[0].old.is_loaded:  # Among look-alikes, the pose so far decides.
            constraints = [each for each in constraints if self._verdict(each) is Verdict.CORRECTS] or constraints
        best = min(constraints, key=lambda constraint: np.trace(constraint.covariance[3:, 3:]))
        depth = self._new.scene_depth * scale_of(best.new_in_map)
        parts = self._atlas.parts()
        alternatives = [
            constraint
            for constraint in constraints
            if constraint is not best and parts[constraint.old.row] == parts[best.old.row]
        ]
        apart = [pose_distances(best.new_in_map, constraint.new_in_map, depth) for constraint in alternatives]
        if max(apart, default=0.0) > _ELSEWHERE:
            return None
        agreeing = [
            constraint for constraint, distance in zip(alternatives, apart, strict=True) if distance < SAME_POSE
        ]
        return PlaceMatch([best, *agreeing][:_MAX_CONSTRAINTS], self._verdict(best))

    def _best_scored(self, is_wanted: np.ndarray, vocabulary: Vocabulary) -> list[int]:
        scores = np.append(vocabulary.scores(self._features.descriptors), 0.0) * is_wanted  # The new one has no bag.
        if self._hint is not None:
            expected = self._hint.map_from_path @ self._new.pose
            distances = np.linalg.norm(self._poses[:, :3, 3] - expected[:3, 3], axis=1)
            reach = self._hint.radius + _ELSEWHERE * np.array([place.scene_depth for place in self._atlas.places])
            scores[self._is_loaded & (distances > reach)] = 0.0
        rows: list[int] = []
        crowding = np.zeros(len(scores), int)
        while len(rows) < _BEST_SCORED and scores.max() > 0:
            rows.append(int(np.argmax(scores)))
            crowding += self._atlas.places[rows[-1]].view_distance_to(self._poses) < _ELSEWHERE
            scores[rows[-1]] = 0.0
            scores[crowding >= _FROM_ONE_SPOT] = 0.0
        return rows

    def _fits_hint(self, constraint: LoopConstraint) -> bool:
        if self._hint is None or not self._atlas.are_in_loaded_map()[constraint.old.row]:
            return True
        return self._hint.admits(self._new.pose, constraint.new_in_map)

    def _verdict(self, constraint: LoopConstraint) -> Verdict:
        distance = self.distances[constraint.old.row]
        if np.isinf(distance):  # After a gap the camera may be anywhere. But the loaded map's parts cannot give way.
            is_bound = constraint.old.is_loaded and np.isfinite(self.distances[self._is_loaded]).any()
            return Verdict.CONTRADICTS if is_bound else Verdict.CORRECTS
        drift = _METRIC_DRIFT if self._is_metric else _MONO_DRIFT
        slack = self._slack if constraint.old.is_loaded else 0.0
        is_near = self._new.distance_to(constraint.new_in_map) < SAME_POSE + max(drift * distance, slack)
        is_drift = is_near and angle_between(constraint.new_in_map, self._new.in_map) < max(_MAX_ROTATION, slack)
        return Verdict.CORRECTS if is_drift else Verdict.CONTRADICTS

    def _constraint_to(self, row: int, is_guided: bool) -> LoopConstraint | None:
        """If the two views overlap."""
        old = self._atlas.places[row]
        assert old.features is not None
        guess = invert(old.view_in_map) @ self._new.view_in_map if is_guided else None
        found = overlap(old.features, self._features, self._focal, guess)
        if found is None or pose_distances(np.eye(4), found.old_from_new, old.scene_depth) > _MAX_APART:
            return None
        if self._is_metric and not self._has_same_size(old, found.scale):
            return None
        scale = 1.0 if self._is_metric else found.scale or self._guessed_scale(old)
        first_from_own = self._new.first_from_own
        if old.is_loaded and self._metric_extrinsics is not None:
            first_from_own = scaled(self._metric_extrinsics, 1 / scale)
        to_first = adjoint(first_from_own) * per_axis(1 / scale, 1.0)
        return LoopConstraint(
            old=old,
            old_from_new=old.first_from_own @ similarity(found.old_from_new, scale) @ invert(first_from_own),
            covariance=to_first @ found.covariance @ to_first.T,
            has_scale=self._is_metric or found.scale is not None,
        )

    def _has_same_size(self, old: Place, measured_scale: float | None) -> bool:
        if measured_scale is None:
            return abs(math.log(old.scene_depth / self._new.scene_depth)) < math.log(_MAX_TYPICAL_RATIO)
        return abs(math.log(measured_scale)) < math.log(_MAX_METRIC_RATIO)

    def _guessed_scale(self, old: Place) -> float:
        """As the odometry has it; or after a gap, so that both views' scenes are equally deep."""
        if np.isfinite(self.distances[old.row]):
            return scale_of(self._new.in_map) / scale_of(old.in_map)
        return old.scene_depth / self._new.scene_depth
