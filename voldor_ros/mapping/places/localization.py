"""Whether the pose in a loaded map is known, how well, and what the user has said of it."""

import logging
import math
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Estimate
from voldor_ros.geometry.lie import adjoint, invert, per_axis, rigid
from voldor_ros.mapping.places.query import Hint, InitialPose, LoopResult, MapInfo

NOT_LOCALISED = "not localised in the loaded map, so there is no pose in it: show the camera mapped ground"
_WARNING_DELAY = 3.0  # Seconds without a pose in the map, before the user is told.
_HINT_LIFE = 10.0  # Seconds for which a hint narrows the search. A wrong one must not keep the robot lost.
_MONO_SCALE_SIGMA = 0.15  # The fraction by which a monocular camera's scale drifts from the one that the map gave it.
_UNKNOWN_SCALE_SIGMA = 1.0  # The same before the map has given it any.
_MAX_SCALE_DRIFT = 0.5  # Of the map's scene depth. Beyond it, a pose whose scale was lost may be in another room.
_LOST_SCALE = 0.25  # The fraction of the length driven, from which that drift means a lost scale.
_DOUBT_MEMORY = 0.5  # Seconds over which doubtful steps share their errors: they rest on the same few landmarks.
_BLIND_SPEED = per_axis(0.5, 1.0)  # m/s and rad/s, at which a robot may move while nothing measures that.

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
        self.initial: InitialPose | None = None
        """The user's, until a frame has a pose that it can be tied to."""
        self._initial_since: float | None = None
        self._covariance: np.ndarray | None = None
        """At the last query that was answered, in the camera's frame."""
        self._unsent = np.zeros(6)
        """The variances of the steps since the last query."""
        self._unanswered = np.zeros(6)
        """Those that it has told the search of."""
        self._doubtful = np.zeros(6)
        """The standard deviations of the latest doubtful steps, summed as far as they are still correlated."""
        self._stamp = -math.inf
        """Of the last step."""
        self._scale_drift = 0.0
        """The standard deviation of the length driven since an image was last recognised. Its errors add up."""
        self._driven = 0.0
        """That length."""
        self.has_scale = False
        """Whether the map has given a monocular camera its scale."""
        self._given: _Given | None = None
        self._hinted_at = 0.0
        self._seeks_since: float | None = None

    @property
    def is_localised(self) -> bool:
        """Whether the pose in the map is known."""
        return self._covariance is not None

    def covariance(self, map_pose: np.ndarray) -> np.ndarray:
        """(6, 6) of the camera's pose, along the map's axes."""
        assert self._covariance is not None
        to_map = adjoint(rigid(map_pose[:3, :3]))
        since = self._unanswered + self._unsent + per_axis(self._scale_drift**2, 0.0)
        return to_map @ self._covariance @ to_map.T + np.diag(since)

    def add_step(self, estimate: Estimate, length: float, map_scale: float, scale_sigma: float) -> None:
        """The odometry has carried the pose on by a step of this length, which is uncertain by that fraction."""
        variances = estimate.covariance.diagonal()
        sigmas = np.sqrt(per_axis(map_scale**2 * variances[:3].max(), variances[3:].max()))
        elapsed = abs(estimate.stamp - self._stamp)
        self._doubtful *= math.exp(-elapsed / _DOUBT_MEMORY)
        self._stamp = estimate.stamp
        self._unsent += sigmas**2
        if estimate.doubt:
            # Steps that all err one way by more would add up to a speed that the robot does not have.
            shared = np.minimum(sigmas, np.maximum(_BLIND_SPEED * elapsed, per_axis(map_scale * length, 0.0)))
            self._unsent += 2 * shared * self._doubtful
            self._doubtful += shared
        if not (estimate.metric and self.info.is_metric):
            scale_sigma = _MONO_SCALE_SIGMA if self.has_scale else _UNKNOWN_SCALE_SIGMA
        self._scale_drift += scale_sigma * map_scale * length
        self._driven += map_scale * length
        if self._has_lost_scale():
            self._set_covariance(None)

    def send_steps(self) -> np.ndarray:
        """The variances (6,) of the steps since the last query, for the next one."""
        steps, self._unsent = self._unsent, np.zeros(6)
        self._unanswered = self._unanswered + steps
        return steps

    def adopt(self, result: LoopResult) -> None:
        """Take over the search's answer."""
        if result.has_disagreed:
            logger.warning("the map and the odometry have disagreed for too long: has the robot been carried?")
        if result.is_recognised:
            self._scale_drift = self._driven = 0.0
            self.has_scale |= result.has_scale
        self._unanswered = np.zeros(6)
        self._set_covariance(None if self._has_lost_scale() else result.covariance)

    def lose(self) -> None:
        """The camera may be anywhere; unless the user has just said where it is."""
        self.has_scale = False
        if self.initial is None:
            self._set_covariance(None)

    def give_initial(self, initial: InitialPose) -> None:
        """For the next frame."""
        self.initial = initial
        self._initial_since = None

    def follow_initial(self, stamp: float, is_tracked: bool) -> InitialPose | None:
        """The initial pose if one waits. While no frame is tracked, it goes on waiting, and grows less sure."""
        initial = self.initial
        if initial is None:
            return None
        self._initial_since = stamp if self._initial_since is None else self._initial_since
        blind = np.diag((_BLIND_SPEED * (stamp - self._initial_since)) ** 2)
        initial = initial._replace(covariance=initial.covariance + blind)
        self.initial = None if is_tracked else self.initial
        self._unsent, self._unanswered = np.zeros(6), np.zeros(6)
        self._scale_drift = self._driven = 0.0
        self._set_covariance(initial.covariance)
        return initial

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

    def _has_lost_scale(self) -> bool:
        """Nav2 reads only tf, and no covariance, so such a pose is withdrawn until an image is recognised."""
        return self._scale_drift > max(_MAX_SCALE_DRIFT * self.info.scene_depth, _LOST_SCALE * self._driven)

    def _set_covariance(self, covariance: np.ndarray | None) -> None:
        was_localised = self.is_localised
        self._covariance = covariance
        if self.is_localised:
            self.hint = None
            self._seeks_since = None
        if self.is_localised and not was_localised:
            logger.info("localised in the map: poses in it are in %s", self.info.unit)
        elif was_localised and not self.is_localised:
            logger.warning("the pose in the map is lost, and is sought anew")
