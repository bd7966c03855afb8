"""Whether the pose in a loaded map is known, how well, and what the user has said of it."""

import logging
import math
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert, per_axis
from voldor_ros.mapping.places.query import Hint, MapInfo

NOT_LOCALISED = "not localised in the loaded map, so there is no pose in it: show the camera mapped ground"
_WARNING_DELAY = 3.0  # Seconds without a pose in the map, before the user is told.
_HINT_LIFE = 10.0  # Seconds for which a hint narrows the search. A wrong one must not keep the robot lost.

logger = logging.getLogger(__name__)


class _Given(NamedTuple):
    pose: np.ndarray
    radius: float


class Localization:
    """The state of the localization in a loaded map. It tells the user of each change."""

    def __init__(self, info: MapInfo) -> None:
        if not info.is_metric:
            logger.warning("the loaded map has no metres, so no pose in it has: map again with a source of them")
        self.info = info
        self.hint: Hint | None = None
        """While one narrows the search."""
        self._sigma = math.inf
        self._stepped = np.zeros(6)
        """The variances that the steps since have added."""
        self._given: _Given | None = None
        self._hinted_at = 0.0
        self._seeks_since: float | None = None

    @property
    def is_localised(self) -> bool:
        """Whether the pose in the map is known."""
        return math.isfinite(self._sigma)

    def covariance(self, scene_depth: float) -> np.ndarray:
        """(6, 6) of the pose in the map, at whose scale the scene is so deep."""
        return np.diag(per_axis(scene_depth * self._sigma, self._sigma) ** 2 + self._stepped)

    def add_step(self, covariance: np.ndarray, map_scale: float) -> None:
        """The odometry has carried the pose on by a step with this covariance (6, 6), along other axes."""
        variances = covariance.diagonal()
        self._stepped += per_axis(map_scale**2 * variances[:3].max(), variances[3:].max())

    def set_sigma(self, sigma: float) -> None:
        """As the search has it: in scene depths and radians, or infinite if the pose is not known."""
        was_localised = self.is_localised
        self._sigma = sigma
        self._stepped = np.zeros(6)
        if self.is_localised:
            self.hint = None
            self._seeks_since = None
        if self.is_localised and not was_localised:
            logger.info("localised in the map: poses in it are in %s", self.info.unit)
        elif was_localised and not self.is_localised:
            logger.warning("the pose in the map is lost, and is sought anew")

    def give_hint(self, map_from_camera: np.ndarray, radius: float) -> None:
        """For the next frame."""
        self._given = _Given(map_from_camera, radius)

    def take_hint(self, stamp: float, path_pose: np.ndarray, map_pose: np.ndarray) -> bool:
        """Begin to follow a hint that has come. Returns whether it contradicts the pose estimate."""
        if self._given is None:
            return False
        pose, radius = self._given
        self._given = None
        hint = Hint(pose @ invert(path_pose), radius)
        if self.is_localised and hint.admits(path_pose, map_pose):
            return False
        self.hint = hint
        self._hinted_at = stamp
        return self.is_localised

    def watch(self, stamp: float) -> None:
        """Say what only the passing of time shows."""
        if self.hint is not None and abs(stamp - self._hinted_at) > _HINT_LIFE:
            self.hint = None
            logger.warning("nothing near the pose that was set looks like this view: the whole map is searched again")
        if self.is_localised:
            return
        if self._seeks_since is None:
            self._seeks_since = stamp
        elif stamp - self._seeks_since > _WARNING_DELAY:
            self._seeks_since = math.inf
            logger.warning(NOT_LOCALISED)
