"""The places of the loaded map and of this run, their poses in `map`, and the graph's distances between them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from voldor_ros.geometry.lie import invert, per_axis, scaled
from voldor_ros.geometry.similarity import rescaled_pose, scale_of, similarity
from voldor_ros.mapping.places.place import Evidence, LoopConstraint, Place, pose_distances
from voldor_ros.mapping.places.query import Continuity, LoopQuery

_PENALTIES = {  # The distance that such a step adds, for it may drift as much as so long a one.
    Continuity.STEADY: 0.0,
    Continuity.DOUBTFUL: 0.3,
    Continuity.BROKEN: 1.0,
    Continuity.BLIND: 3.0,
}
_LEAST_DISTANCE = 1e-6  # A sparse graph takes zero for no link.


class _Links(NamedTuple):
    """What follows from the links alone, wherever the places lie."""

    rows: np.ndarray
    """(L, 2) the loaded map's, then the steps between consecutive places, then the loop constraints."""
    step_distances: list[float]
    constraints: np.ndarray
    """(T, 2) the last of those rows."""
    parts: np.ndarray


class Atlas:
    """All places. Those of the loaded map come first, and never move. Then come the run's own, oldest first."""

    def __init__(self, loaded: list[Place], links: np.ndarray) -> None:
        self.places = list(loaded)
        self.loaded = len(loaded)
        """How many of them are the loaded map's."""
        self._loaded_poses = _poses_of(loaded)
        self._loaded_links = links
        self._loaded_distances = self._direct_distances(links, self._loaded_poses)
        self.links_changed()

    @property
    def own(self) -> list[Place]:
        """This run's places."""
        return self.places[self.loaded :]

    def view_poses(self) -> np.ndarray:
        """(N, 4, 4) each place's `view_in_map`."""
        return np.concatenate([self._loaded_poses, _poses_of(self.own)])

    def add(self, query: LoopQuery, continuity: Continuity) -> Place:
        """Remember a query, where the odometry puts it beside the last one."""
        row = len(self.places)
        place = Place(query.features, query.pose, query.scene_depth, row=row, number=query.number, pose=query.pose)
        place.camera, place.first_from_own = query.camera, query.first_from_own
        place.continuity = continuity if self.own else Continuity.UNKNOWN
        if self.own:
            last = self.places[-1]
            place.in_map = last.map_from_path @ query.pose
            place.index = last.index + 1
            place.travelled = last.travelled + float(place.distance_to(last.in_map))
        self.places.append(place)
        self.links_changed()
        return place

    def pop(self) -> Place:
        """Forget the newest place."""
        self.links_changed()
        return self.places.pop()

    def links_changed(self) -> None:
        """Whoever changes the places, their loop constraints or their continuity must call this."""
        self._links: _Links | None = None

    def revise(self, poses: dict[int, np.ndarray]) -> int:
        """Take over the odometry's better poses, by frame number. Returns the row of the first that it has one for."""
        first_row = len(self.places)
        for place in reversed(self.own):
            assert place.number is not None
            if not poses or place.number < min(poses):
                break
            if place.number in poses:
                place.in_map = place.map_from_path @ poses[place.number]
                place.pose = poses[place.number]
                first_row = place.row
        return first_row

    def rescale(self, scale_correction: np.ndarray) -> None:
        """All of the run's lengths so far were too small by this similarity. In a loaded map, places stay put."""
        factor = scale_of(scale_correction)
        shrink = np.diag([1 / factor] * 3 + [1.0])
        scaling = per_axis(factor, 1.0)
        is_held = self.are_in_loaded_map()
        for place in self.own:
            place.pose = rescaled_pose(place.pose, scale_correction)
            place.in_map = (
                place.in_map @ shrink if is_held[place.row] else rescaled_pose(place.in_map, scale_correction)
            )
            place.scene_depth *= factor
            place.first_from_own = scaled(place.first_from_own, factor)
            if place.features is not None:
                place.features = place.features._replace(depth=place.features.depth * factor)
            place.constraints = [
                constraint._replace(
                    old_from_new=(np.eye(4) if constraint.old.is_loaded else invert(shrink))
                    @ constraint.old_from_new
                    @ shrink,
                    covariance=constraint.covariance * np.outer(scaling, scaling),
                )
                for constraint in place.constraints
            ]

    def constraint(self, new: Place, constraints: list[LoopConstraint]) -> None:
        """Add the loop constraints of the newest place. If they join two parts, one of those moves to the other."""
        parts = self.parts()
        is_held = self.are_in_loaded_map()
        best = constraints[0]
        new.constraints = constraints
        self.links_changed()
        if parts[best.old.row] == parts[new.row]:
            return
        # A gap may be of any size, which the optimizer might not bridge. The part that began later gives way.
        correction = best.new_in_map @ invert(new.in_map)
        moves = parts == parts[new.row]
        if best.old.is_loaded and not is_held[self.loaded :].any():
            moves[:] = True  # What came before a gap is no further from the truth there than where the run began.
        elif np.argmax(moves) < np.argmax(parts == parts[best.old.row]):
            correction = invert(correction)
            moves = parts == parts[best.old.row]
        for place in self.own:
            if moves[place.row]:
                place.in_map = correction @ place.in_map

    def constraint_to_map(
        self, new: Place, pose: np.ndarray, covariance: np.ndarray, evidence: Evidence, is_metric: bool
    ) -> LoopConstraint:
        """A measured pose in the loaded map, with its covariance at the map's scale, as one to the nearest place."""
        old = self.places[int(np.linalg.norm(self._loaded_poses[:, :3, 3] - pose[:3, 3], axis=1).argmin())]
        scale = 1.0 if is_metric else old.scene_depth / new.scene_depth
        units = per_axis(1 / scale, 1.0)
        old_from_new = invert(old.in_map) @ similarity(pose, scale)
        return LoopConstraint(old, old_from_new, covariance * np.outer(units, units), is_metric, evidence)

    def since_loaded_map(self) -> list[Place]:
        """The places since the last one that has a loop constraint to it."""
        row = len(self.places)
        while row > self.loaded and not any(
            constraint.old.is_loaded for constraint in self.places[row - 1].constraints
        ):
            row -= 1
        return self.places[row:]

    def cut_before(self, first: Place) -> None:
        """How this place and the later ones lie to the earlier ones is no longer known."""
        first.continuity = Continuity.UNKNOWN
        for place in self.places[first.row :]:
            place.constraints = [constraint for constraint in place.constraints if constraint.old.row >= first.row]
        self.links_changed()

    def links(self) -> np.ndarray:
        """(L, 2) the rows of the places between which the pose has been measured."""
        return self._current_links().rows

    def graph_distances_from(self, place: Place) -> np.ndarray:
        """(N,) the shortest distance to each place along the links; infinite if there is none. Drift grows with it."""
        links = self._current_links()
        distances = np.concatenate(
            [self._loaded_distances, links.step_distances, self._direct_distances(links.constraints, self.view_poses())]
        )
        return dijkstra(_graph_of(links.rows, distances, len(self.places)), directed=False, indices=place.row)

    def parts(self) -> np.ndarray:
        """(N,) a label that is the same for places that the graph connects, and for all of the loaded map."""
        return self._current_links().parts

    def are_in_loaded_map(self) -> np.ndarray:
        """(N,) whether it is known where each place lies in it."""
        return self.parts() == -1

    def _current_links(self) -> _Links:
        if self._links is None:
            own = self.own
            steps = [(old, new) for old, new in pairwise(own) if new.continuity is not Continuity.UNKNOWN]
            step_rows = np.array([(old.row, new.row) for old, new in steps], int).reshape(-1, 2)
            constraints = np.array(
                [(constraint.old.row, new.row) for new in own for constraint in new.constraints], int
            ).reshape(-1, 2)
            rows = np.concatenate([self._loaded_links, step_rows, constraints])
            parts = parts_of(rows, len(self.places))
            self._links = _Links(
                rows=rows,
                step_distances=[new.travelled - old.travelled + _PENALTIES[new.continuity] for old, new in steps],
                constraints=constraints,
                parts=np.where(np.isin(parts, parts[: self.loaded]), -1, parts),
            )
        return self._links

    def _direct_distances(self, links: np.ndarray, poses: np.ndarray) -> np.ndarray:
        starts = poses[links[:, 0]]
        ends = poses[links[:, 1]]
        scales = np.linalg.norm(ends[:, :3, 0], axis=1)
        return pose_distances(starts, ends, scales * [self.places[row].scene_depth for row in links[:, 1]])


def parts_of(links: np.ndarray, count: int) -> np.ndarray:
    """For each of so many places, a label from 0 on that those with links (L, 2) between them share."""
    return connected_components(_graph_of(links, np.ones(len(links)), count), directed=False)[1]


def _graph_of(links: np.ndarray, distances: np.ndarray, count: int) -> csr_matrix:
    """For scipy, from links (L, 2) between so many places."""
    return csr_matrix((np.maximum(distances, _LEAST_DISTANCE), links.T.astype(np.int32)), shape=(count, count))


def _poses_of(places: list[Place]) -> np.ndarray:
    return np.array([place.view_in_map for place in places]).reshape(-1, 4, 4)
