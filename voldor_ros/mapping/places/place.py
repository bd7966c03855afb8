"""A place of the map, its loop constraints, and the normalized pose distance between two views.

That distance is the translation over the scene's depth, plus the rotation in radians. It is about how far the image
moves, and needs no metric scale. Wherever `mapping` speaks of a distance between poses, it means this one.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import scale_of
from voldor_ros.mapping.places.features import Features
from voldor_ros.mapping.places.query import Continuity

SAME_VIEW = 0.3  # A view within this distance of a remembered one is found by that, and need not be kept.
_RECENT = 1.0  # What lies less far back along the path is odometry, and no loop.


class Evidence(Enum):
    """What has measured a constraint. One that is not from an image is to the nearest place of the loaded map."""

    IMAGE = auto()
    SCAN = auto()
    USER = auto()


class LoopConstraint(NamedTuple):
    """The measured pose of a new place in an old one."""

    old: Place
    old_from_new: np.ndarray
    """A similarity."""
    covariance: np.ndarray
    """(6, 6) in the new place's frame and units: translation first."""
    has_scale: bool
    """Whether the similarity's scale was measured."""
    evidence: Evidence = Evidence.IMAGE

    @property
    def new_in_map(self) -> np.ndarray:
        """Where it puts the new place."""
        return self.old.in_map @ self.old_from_new


@dataclass(eq=False)
class Place:
    """One query of this run, or a place of the loaded map."""

    features: Features | None
    """None if no later view is to be matched with it: it then only holds the path."""
    in_map: np.ndarray
    """The first camera's pose after loop closure: a similarity."""
    scene_depth: float
    """In its own units, as its features' depth is."""
    row: int
    """In the atlas."""
    number: int | None = None
    """Of its frame; None in the loaded map, which needs none of the following either."""
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))
    """Before loop closure."""
    index: int = 0
    """Counts the places before it, thinned ones too."""
    travelled: float = 0.0
    """From the run's first place."""
    continuity: Continuity = Continuity.STEADY
    """Of the motion from the place before."""
    step_variances: np.ndarray | None = None
    """(6,) the odometry's own for that motion, at the map's scale. Only a run in a loaded map keeps them."""
    constraints: list[LoopConstraint] = field(default_factory=list)
    camera: int = 0
    """The index of the one whose image has the features."""
    first_from_own: np.ndarray = field(default_factory=lambda: np.eye(4))
    """Its pose in the first one's frame. A saved map holds each place at its own camera's pose."""

    @property
    def is_loaded(self) -> bool:
        """Whether it is from the loaded map, and so never moves."""
        return self.number is None

    @property
    def depth_in_map(self) -> float:
        """The scene's depth in the map's units."""
        return self.scene_depth * scale_of(self.in_map)

    @property
    def view_in_map(self) -> np.ndarray:
        """The pose of the camera whose image has the features."""
        return self.in_map @ self.first_from_own if self.camera else self.in_map

    @property
    def map_from_path(self) -> np.ndarray:
        """The correction here."""
        return self.in_map @ invert(self.pose)

    def distance_to(self, others: np.ndarray) -> np.ndarray:
        """The direct distance to one pose (4, 4) in the map, or to each of many."""
        return pose_distances(self.in_map, others, self.depth_in_map)

    def view_distance_to(self, views: np.ndarray) -> np.ndarray:
        """The same from `view_in_map`."""
        return pose_distances(self.view_in_map, views, self.depth_in_map)


def pose_distances(first: np.ndarray, second: np.ndarray, scene_depth: float | np.ndarray) -> np.ndarray:
    """The direct distance between poses (..., 4, 4), rigid or not."""
    shifts = np.linalg.norm(second[..., :3, 3] - first[..., :3, 3], axis=-1)
    scales = np.linalg.norm(first[..., :3, 0], axis=-1) * np.linalg.norm(second[..., :3, 0], axis=-1)
    traces = np.einsum("...ij,...ij->...", first[..., :3, :3], second[..., :3, :3]) / scales
    return shifts / scene_depth + np.arccos(np.clip((traces - 1) / 2, -1, 1))


def first_recent_row(places: list[Place], new: Place) -> int:
    """From this row on, the places belong to the same visit as the new one."""
    row = new.row
    while (
        row > 0
        and places[row].continuity is not Continuity.UNKNOWN
        and new.travelled - places[row - 1].travelled < _RECENT
    ):
        row -= 1
    return row
