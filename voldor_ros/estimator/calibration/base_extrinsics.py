"""The extrinsics between the camera and the base: as given or guessed, and as the wheels and the floor correct them."""

import logging
import math

import numpy as np

from voldor_ros.estimator.calibration.priors import GIVEN_EXTRINSICS, HELD_EXTRINSICS, OBSERVED
from voldor_ros.estimator.factors.extrinsics import corrected
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.initialization.base_rotation import BaseRotationFit
from voldor_ros.estimator.state import BASE_EXTRINSICS
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert, per_axis, rigid, se3_log, to_roll_pitch_yaw, twist_lengths

_GUESSED = per_axis(0.3, 0.2)  # Metres and radians: the deviations for a camera with no transform.
_MODEL_ERROR = per_axis(0.003, 0.002)  # The same, by which tyres, floors and lenses bias an estimate.
_SIGNIFICANT = 3.0  # Deviations of a correction, at which half of it is applied to the reported pose.
_FOLLOWING = per_axis(0.05, 0.1)  # m/s and rad/s at which that happens, so that it is no jump.
_NOTABLE = per_axis(0.03, math.radians(1.5))  # A correction of which the user is told,
_SURE = 0.12  # once it is known to this fraction.
_SETTLING = 2.0  # Seconds for which that must have been so, once all of it has been observed;
_MAX_SETTLING = 15.0  # or else so many.
_ON_A_FLOOR = np.array([1, 1, 0, 1, 1, 1], bool)  # All but the height.
_TILT = np.array([0, 0, 0, 1, 1, 0], bool)  # All that a floor tells without wheels. The robot might move sideways.

logger = logging.getLogger(__name__)


class BaseExtrinsics:
    """Follows the estimate of the extrinsics. Unless it `refines` them, they stay as they are given."""

    def __init__(self, refines: bool) -> None:
        self._refines = refines
        self.given = invert(LOOKING_FORWARD)
        """camera_from_base; or until there is one, that of a level camera at the base's origin."""
        self.is_given = False
        self.nominal = self.given
        """The same, to which `BASE_EXTRINSICS` refers. For a camera that has no transform, the wheels may turn it."""
        self.applied = np.zeros(6)
        """As much of `BASE_EXTRINSICS` as the reported pose has."""
        self._rotation_fit = BaseRotationFit()
        self.estimate = np.zeros(6)
        self.sigmas = np.full(6, math.inf)
        self._is_started = False
        self._has_told = False
        self._notable_for = 0.0

    @property
    def prior_sigmas(self) -> np.ndarray:
        """(6,)."""
        if not self._refines:
            return HELD_EXTRINSICS
        return GIVEN_EXTRINSICS if self.is_given else _GUESSED

    @property
    def correction(self) -> np.ndarray:
        """(4, 4) on the right of `given`, for the reported pose."""
        if self.nominal is self.given and not self.applied.any():
            return np.eye(4)
        return invert(corrected(invert(self.nominal), self.applied) @ self.given)

    @property
    def is_sought(self) -> bool:
        """Whether `compare` is of use."""
        return self._refines and not self.is_given and not self._rotation_fit.is_complete

    def give(self, camera_from_base: np.ndarray) -> None:
        """The first time, all that was found without it is forgotten. Later, the camera has moved on the base."""
        self.given = self.nominal = camera_from_base
        if not self.is_given:
            self.is_given = True
            self.applied = np.zeros(6)
            self._forget()

    def restart(self) -> None:
        """The estimator's state is forgotten, or refuted. It goes on from what is applied."""
        self._is_started = False

    def new_priors(self) -> list[Prior]:
        """One, if the variable must start anew."""
        if self._is_started:
            return []
        self._is_started = True
        return [Prior.with_sigmas(BASE_EXTRINSICS, self.applied, self.prior_sigmas)]

    def compare(self, seen: np.ndarray, rolled: np.ndarray) -> bool:
        """Take in one motion (4, 4) of the camera by vision, and of the base by the wheels. Whether `nominal` turns."""
        self._rotation_fit.add(se3_log(seen), se3_log(rolled))
        rotation = self._rotation_fit.gross_error(corrected(invert(self.nominal), self.estimate)[:3, :3].T)
        if rotation is None:
            return False
        self.nominal = rigid(rotation)
        self.applied = np.zeros(6)
        self._forget()
        return True

    def follow(self, estimate: np.ndarray, sigmas: np.ndarray, seconds: float, has_wheels: bool) -> None:
        """Take in the estimate after a step on a floor. Only what is significant is applied, so a good one stays."""
        if not (self._refines and self._is_started):
            return
        counts = has_wheels | _TILT
        self.estimate = np.where(counts, estimate, self.estimate)
        self.sigmas = np.where(counts, sigmas, self.sigmas)
        is_observed = self.sigmas < OBSERVED * self.prior_sigmas
        wanted = np.where(is_observed, significant(self.estimate, self.sigmas), self.applied)
        self.applied = self.applied + np.clip(wanted - self.applied, -_FOLLOWING * seconds, _FOLLOWING * seconds)
        self._notable_for = (self._notable_for + seconds) * self._is_notable()
        if self._notable_for > (_SETTLING if is_observed[_ON_A_FLOOR].all() else _MAX_SETTLING):
            self.tell()

    def _forget(self) -> None:
        self.estimate = np.zeros(6)
        self.sigmas = np.full(6, math.inf)
        self._is_started = False

    def _is_notable(self) -> bool:
        size = np.abs(self.estimate)
        is_rotated = self.nominal is not self.given and self.sigmas[4:].max() < _NOTABLE[3]
        return bool(is_rotated or ((size > _NOTABLE) & (self.sigmas < _SURE * size)).any())

    def tell(self) -> None:
        """Warn once, if they are notably off."""
        if self._has_told or not self._is_notable():
            return
        self._has_told = True
        is_observed = self.sigmas < OBSERVED * self.prior_sigmas
        found = corrected(invert(self.nominal), self.estimate * is_observed)
        if self.is_given:
            metres, radians = twist_lengths(se3_log(self.given @ found))
            cause = f"the camera's extrinsics are off by {math.degrees(radians):.1f} degrees and {1e2 * metres:.1f} cm"
        else:
            cause = "the camera has no transform to the base"
        roll, pitch, yaw = np.degrees(to_roll_pitch_yaw(found @ invert(LOOKING_FORWARD)))
        logger.warning(
            "%s: by the motion so far, it has a roll of %.1f, a pitch of %.1f and a yaw of %.1f degrees on the base. "
            "The odometry corrects that, and goes on refining it",
            *(cause, roll, pitch, yaw),
        )


def deviations_of(sigmas: np.ndarray) -> np.ndarray:
    """(6,) the estimator's own for extrinsics, with what its model leaves out."""
    return np.hypot(sigmas, _MODEL_ERROR)


def significant(estimate: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A correction of extrinsics (6,), without what may be its own error."""
    odds = (estimate / (_SIGNIFICANT * deviations_of(sigmas))) ** 6
    return estimate * odds / (1.0 + odds)
