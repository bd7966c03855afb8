"""Tries now and then to start the filter from the latest fixes, and names what keeps it from that."""

import logging
import math

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.inertial import belief as parts
from voldor_ros.inertial.belief import Belief
from voldor_ros.inertial.imu import GRAVITY
from voldor_ros.inertial.imu_check import ImuCheck
from voldor_ros.inertial.mounted_imu import MountedImu
from voldor_ros.inertial.rates import MAX_OFFSET, RateFit, Turns
from voldor_ros.inertial.start import ACCELEROMETER_BIAS, Alignment, Start
from voldor_ros.inertial.trail import Fix, spaced

_MIN_SPAN = 1.0  # Seconds of fixes.
_MIN_FIXES = 5  # With fewer, any motion fits.
_SPACING = 0.15  # Seconds between the fixes that are aligned, at least.
_MAX_ALIGNED = 30  # Fixes, which bounds the cost.
_PAUSE = 0.2  # Seconds between two attempts, at least.
_PAUSE_SHARE = 0.07  # Of the fixes' span, if that is longer: a little more adds little to it.
_OBSERVABLE = 0.05  # The share to which the scale must be known before it is called metres.
_DEGREES = (45.0, 70.0)  # Gains of a gyroscope that reads degrees.
_NOTABLE_TURN = math.radians(10)  # Of the mount.
_PATIENCE = 4  # Attempts in a row that disagree, before the user is told. Vision may be at fault for a moment.

# The filter goes over the same fixes again, so it begins far less sure than the start is. But it keeps the scale's
# certainty, which it could not regain from gentle motion.
_VELOCITY_SIGMA = 0.3  # m/s, and as a share of the speed.
_GRAVITY_SIGMA = 0.5  # m/s².
_GYROSCOPE_BIAS_SIGMA = 0.01  # rad/s.

logger = logging.getLogger(__name__)


class Starter:
    """For one IMU."""

    def __init__(self, imu: MountedImu, check: ImuCheck, guessed_offset: float) -> None:
        self._imu = imu
        self._check = check
        self._guessed_offset = guessed_offset
        self._tried_at = -math.inf
        self._disagreements = 0
        self.fault = ""
        self.time_offset: float | None = None
        """As the rates alone have told it."""

    def attempt(self, fixes: list[Fix], scene_depth: float, scale_sigma: float | None) -> tuple[Fix, Belief] | None:
        """An early one of the fixes, and the belief before it. `scale_sigma` is the map's, if that is in metres."""
        span = fixes[-1].stamp - fixes[0].stamp
        if span < _MIN_SPAN or abs(fixes[-1].stamp - self._tried_at) < max(_PAUSE, _PAUSE_SHARE * span):
            return None
        self._tried_at = fixes[-1].stamp
        rates = self._fit_rates(self._covered(fixes, self._guessed_offset))
        if rates is None:
            return None
        placed = [fix for fix in self._covered(fixes, rates.time_offset) if fix.has_position]
        placed = placed[:1] + spaced(placed[1:], max(_SPACING, span / _MAX_ALIGNED))
        if len(placed) < _MIN_FIXES:
            return None
        alignment = Alignment(self._imu, placed, rates)
        if scale_sigma is None:
            start = alignment.with_scale(scene_depth)
            if start.unit_sigma > _OBSERVABLE:
                return None
        else:
            start = alignment.at_scale(0.0, scale_sigma)
        if not start.agrees:
            self._disagree("its accelerations do not fit the camera's path. Check its mount, signs and stamps")
            return None
        self._disagreements = 0
        self.fault = ""
        return placed[0], _first_belief(placed[0], rates, start)

    def _covered(self, fixes: list[Fix], offset: float) -> list[Fix]:
        samples = self._imu.samples
        return [fix for fix in fixes if samples.oldest <= fix.stamp + offset <= samples.newest]

    def _fit_rates(self, fixes: list[Fix]) -> RateFit | None:
        if len(fixes) < _MIN_FIXES:
            return None
        turns = Turns(self._imu, fixes, self._guessed_offset)
        rates = turns.fit()
        if rates.agrees:
            self.time_offset = rates.time_offset
            return rates
        free = turns.fit_freely()
        correction = Rotation.from_matrix(np.eye(3) if free.correction is None else free.correction)
        if free.agrees and _DEGREES[0] < free.gain < _DEGREES[1]:
            self._check.correct_degrees()
            self._tried_at = -math.inf
        elif free.agrees and correction.magnitude() > _NOTABLE_TURN:
            axis = correction.as_rotvec() / correction.magnitude()
            self._disagree(
                f"its mount is wrong by {math.degrees(correction.magnitude()):.0f} degrees about the camera's axis "
                f"({axis[0]:.2f}, {axis[1]:.2f}, {axis[2]:.2f}). Mend its transform"
            )
        else:
            self._disagree(
                "its rates do not fit the camera's turns. Check its mount, that they are in rad/s, and that its "
                f"stamps lie within {MAX_OFFSET} s of the camera's clock"
            )
        return None

    def _disagree(self, cause: str) -> None:
        self._disagreements += 1
        if self._disagreements >= _PATIENCE and not self.fault:
            self.fault = f"the IMU is not used, because {cause}"
            logger.warning("%s", self.fault)


def _first_belief(fix: Fix, rates: RateFit, start: Start) -> Belief:
    sigmas = np.zeros(parts.SIZE)
    sigmas[parts.VELOCITY] = _VELOCITY_SIGMA * (1.0 + np.linalg.norm(start.velocity))
    sigmas[parts.BIAS] = np.repeat([_GYROSCOPE_BIAS_SIGMA, ACCELEROMETER_BIAS], 3)
    sigmas[parts.UNIT] = start.unit_sigma
    sigmas[parts.OFFSET] = 2.0 * rates.offset_sigma
    covariance = np.diag(sigmas**2)
    down = start.gravity / GRAVITY
    covariance[parts.DOWN, parts.DOWN] = _GRAVITY_SIGMA**2 * (np.eye(3) - np.outer(down, down))
    covariance[:6, :6] = 2.0 * np.diag(
        np.repeat([np.trace(fix.covariance[:3, :3]), np.trace(fix.covariance[3:, 3:])], 3)
    )
    return Belief(
        time=fix.stamp + rates.time_offset,
        world_from_view=fix.world_from_view,
        velocity=start.velocity,
        gravity=start.gravity,
        bias=np.append(rates.bias, np.zeros(3)),
        log_unit=start.log_unit,
        time_offset=rates.time_offset,
        covariance=covariance,
    )
