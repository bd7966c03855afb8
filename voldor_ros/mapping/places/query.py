"""What goes to the search for places, and what comes back. Neither side needs GTSAM to read it."""

from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.similarity import angle_between, translation_between
from voldor_ros.mapping.grid.observation import Observation
from voldor_ros.mapping.places.features import Features

_HINT_ANGLE = 1.0  # Radians by which a hint's orientation may be off: it is an arrow drawn by hand.


class Continuity(IntEnum):
    """How well the odometry knows a stretch of motion. The worst frame counts."""

    STEADY = 0
    DOUBTFUL = 1
    BROKEN = 2
    """Vision has missed some of it."""
    BLIND = 3
    """For so long that the robot could have been lifted, which its wheels would not notice."""
    UNKNOWN = 4
    """A gap: the camera may be anywhere."""


class Hint(NamedTuple):
    """About where the camera is in the loaded map."""

    map_from_path: np.ndarray
    radius: float

    def admits(self, path_pose: np.ndarray, map_pose: np.ndarray) -> bool:
        """Whether the camera that has this pose by the odometry may have that one in the map."""
        expected = self.map_from_path @ path_pose
        return translation_between(expected, map_pose) < self.radius and angle_between(expected, map_pose) < _HINT_ANGLE


class InitialPose(NamedTuple):
    """Where the user says that the camera is."""

    pose: np.ndarray
    covariance: np.ndarray
    """(6, 6) in the camera's frame: translation first."""


class LoopQuery(NamedTuple):
    """A frame for the search. Poses are the first camera's, in the frame of the `KeyframePath`."""

    number: int
    features: Features
    focal: float
    """In pixels, of the image in which they were found."""
    is_keyframe: bool
    pose: np.ndarray
    camera: int
    """The index of the one whose image has the features."""
    first_from_own: np.ndarray
    """(4, 4) its pose in the first one's frame."""
    scene_depth: float
    is_metric: bool
    continuity: Continuity
    """Since the last query."""
    scale_correction: np.ndarray | None
    """The similarity by which all earlier poses were rescaled since then."""
    revised: dict[int, np.ndarray]
    """The latest poses of the last few keyframes."""
    hint: Hint | None
    initial: InitialPose | None
    """If one was given since the last query: carried on to this frame, in the loaded map."""
    step_variances: np.ndarray
    """(6,) of the odometry's steps since the last query, in the loaded map's units."""
    scan: Observation | None
    """A depth sensor's, if the loaded map has a grid to match it against."""


class LoopResult(NamedTuple):
    """What a query has changed."""

    map_from_path: np.ndarray
    """A similarity."""
    places: dict[int, np.ndarray]
    """Similarities in `map`, of all the run's places from some frame on."""
    loop: tuple[int, int] | None
    """The numbers of the old frame and of the new one."""
    loop_length: float
    """The distance round the loop; infinite if the loop joins the path since a gap to what came before."""
    covariance: np.ndarray | None
    """(6, 6) of the pose in the loaded map, in the camera's frame; None unless it is localised there."""
    is_recognised: bool
    """Whether the image has a constraint to the loaded map."""
    has_scale: bool
    """Whether that has measured the scale too."""
    has_disagreed: bool
    """Whether the pose there has just been given up, after the map had spoken against it for long."""
    strays: frozenset[int]
    """The run's places of which it is not known where they lie in the loaded map."""
    wants_relocalization: bool
    """Whether the frames between keyframes are wanted too."""
    awaits_confirmation: bool
    """Whether the image was recognised, but the next queries must bear that out."""


class MapInfo(NamedTuple):
    """What is known of a map that was loaded or saved."""

    places: int
    is_metric: bool
    upright_from_map: np.ndarray
    """Where its poses' frame, a camera's, lies in ROS's `map`, which has z up."""
    parts: int
    """Between which tracking was lost, so that their relative poses are a guess."""
    has_grid: bool
    scene_depth: float
    """The median over its places."""

    @property
    def unit(self) -> str:
        """Of its lengths, in words."""
        return "metres" if self.is_metric else "arbitrary units"

    def __str__(self) -> str:
        return f"{self.places} places{' and a grid' * self.has_grid}, in {self.unit}"


class SaveResult(NamedTuple):
    """What a save has done."""

    info: MapInfo
    left_out: int
    """Places of which it is not known where they lie in the loaded map."""
    other_name: Path | None
    """Where the map is, if the file that was named is write-protected."""
    earlier: Path | None
    """Where the map that was there before now is, if the new one does not hold its places."""

    def __str__(self) -> str:
        return f"{self.info}, under the name {self.other_name}" if self.other_name else str(self.info)
