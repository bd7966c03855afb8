"""The covariance of a step from one frame to the next.

The fit's own covariance knows nothing of errors that all landmarks share, such as those of the calibration, the shutter
and the stamps, nor of a doubt. The constants here are set against the true frame-to-frame errors of real recordings.
"""

import math
import statistics
from collections import deque

import numpy as np

from voldor_ros.estimator.constant_velocity import WANDER
from voldor_ros.estimator.estimator import SHORT_GAP
from voldor_ros.geometry.lie import per_axis, twist_lengths
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement

_INFLATION = 2.0  # Of the fit's covariance.
_SKEW = 0.013  # Seconds. A shutter's roll and a stamp's error turn each change of velocity into a false step.
_SKEW_MEMORY = 0.7  # The fraction of that which lasts from one frame to the next.
_STEP_FRACTIONS = per_axis(0.012, 0.01)  # Of the step's length, and of its angle.
_FLOORS = per_axis(1.5e-4, 2e-4)  # In scene depths, and in radians.
_DOUBTFUL_FRACTIONS = per_axis(0.25, 0.1)  # Of the angle by which the scene has moved: in scene depths, and in radians.
_WEAK_INLIERS = 120.0  # With so few inliers, the errors that they share are as large as the fit's own.
_WEAK_MISFITS = 2.0  # The same for this many times the camera's usual fraction of matches that fit loosely.
_LEAST_MISFITS = 0.1  # That fraction, for a perfect camera.
_MOST_MISFITS = 3.5  # Times the usual fraction. Blur brings more, and no larger error.
_REMEMBERED = 150  # Frames, over which the usual fraction is the median.
# Radians by which the scene must move. A map that rests on the wrong motion seems sound until then.
_AMBIGUITY_MEMORY = 0.5
_LEAST_JOLT = per_axis(0.01, 0.02)  # Scene depths and radians a second, by which any velocity may change unseen.
_THAW_SLACK = 0.1  # Scene depths. After frozen images, a longer step than the last speed allows by this is a jump.


def _lengths(twist: np.ndarray) -> np.ndarray:
    """The translation's length three times, then the rotation's."""
    linear, angular = twist_lengths(twist)
    return per_axis(linear, angular)


def shared_errors(step: np.ndarray, scene_depth: float) -> np.ndarray:
    """The covariance (6, 6) of what a camera's calibration leaves in a step (6,), however many landmarks measure it."""
    return np.diag((_STEP_FRACTIONS * _lengths(step)) ** 2 + (_FLOORS * per_axis(scene_depth, 1.0)) ** 2)


def weakness_of(inliers: int) -> float:
    """The part of `StepNoise.weakness` that comes of their number."""
    return (_WEAK_INLIERS / max(inliers, 1)) ** 5


class StepNoise:
    """Follows the noise of the steps, along one unbroken stretch."""

    def __init__(self) -> None:
        self.of_step = np.zeros((6, 6))
        """The last step's covariance by vision alone."""
        self.while_frozen = np.zeros((6, 6))
        """The part of that which stands for motion that repeated images have hidden."""
        self.weakness = 0.0
        """The variance of the error that the last pose's inliers share, over that of its fit.

        Among few landmarks, a handful on a reflection or on someone who walks decide the pose. And where unusually many
        fit loosely, their depths are wrong.
        """
        self._misfits: deque[float] = deque(maxlen=_REMEMBERED)
        self._frozen_for = 0.0
        self._twist_before_freezing = np.zeros(6)
        self._jolt = np.zeros(6)
        self._last_doubt = np.zeros((6, 6))
        self._ambiguity = 0.0
        """The fraction of the last ambiguous pose's doubt that still lies on the map."""

    def delay_sigmas(self, delay: float, scene_depth: float) -> np.ndarray:
        """(6,) the deviations of the motion over so many seconds, if it is taken from a neighbouring step."""
        return abs(delay) * np.hypot(np.sqrt(self._jolt) / _SKEW, _LEAST_JOLT) * per_axis(scene_depth, 1.0)

    def jumps_on_thawing(self, measurement: PoseMeasurement, length: float, elapsed: float, scene_depth: float) -> bool:
        """Whether frozen images have hidden a long gap. A simulated robot that merely sets off again makes no jump."""
        if measurement.doubt is Doubt.FROZEN or self._frozen_for <= SHORT_GAP:
            return False
        return length > twist_lengths(self._twist_before_freezing)[0] * elapsed + _THAW_SLACK * scene_depth

    def measure(
        self, measurement: PoseMeasurement, step: np.ndarray, twist: np.ndarray, elapsed: float, scene_depth: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a step (6,) that took `elapsed` seconds, where the velocity had been `twist`: the covariance of the
        errors that all landmarks share, and that of any doubt.
        """
        units = per_axis(scene_depth, 1.0)
        change = _lengths(step - twist * elapsed) / units * min(1.0, _SKEW / elapsed)
        self._jolt = _SKEW_MEMORY * self._jolt + (1.0 - _SKEW_MEMORY) * change**2
        shared = shared_errors(step, scene_depth) + np.diag(self._jolt * units**2)

        self._misfits.append(1.0 - measurement.support)
        misfits = min(self._misfits[-1] / max(statistics.median(self._misfits), _LEAST_MISFITS), _MOST_MISFITS)
        self.weakness = weakness_of(measurement.inliers) + (misfits / _WEAK_MISFITS) ** 6

        doubt = self.while_frozen = np.zeros((6, 6))
        if measurement.doubt is Doubt.FROZEN:
            if not self._frozen_for:
                self._twist_before_freezing = twist
            self._frozen_for += elapsed
            unseen = _lengths(self._twist_before_freezing) ** 2 + (WANDER * units) ** 2 * self._frozen_for
            self.while_frozen = np.diag(unseen * elapsed**2)
        else:
            self._frozen_for = 0.0
            length, angle = twist_lengths(step)
            moved = max(length, twist_lengths(twist)[0] * elapsed) / scene_depth + angle
            fraction = self._ambiguity if measurement.doubt is Doubt.NONE else 1.0
            doubt = np.diag((fraction * _DOUBTFUL_FRACTIONS * units * moved) ** 2)
            doubt += self.weakness * measurement.covariance
            self._ambiguity = (
                1.0 if measurement.doubt is Doubt.AMBIGUOUS else self._ambiguity * math.exp(-moved / _AMBIGUITY_MEMORY)
            )
            if measurement.second_hypothesis is not None:
                doubt += np.outer(measurement.second_hypothesis, measurement.second_hypothesis) / 4
        self.of_step = (
            _INFLATION * measurement.covariance + shared + doubt + self.while_frozen + self._last_doubt
        )  # A step from a doubtful pose is doubtful too.
        self._last_doubt = doubt + self.while_frozen
        return shared, doubt
