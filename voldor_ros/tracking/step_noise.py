"""The covariance of a step from one frame to the next.

The fit's own covariance knows nothing of errors that all points share, such as those of the calibration, the shutter
and the stamps, nor of a doubt. The constants here are set against the true frame-to-frame errors of real recordings.
"""

import math

import numpy as np

from voldor_ros.geometry.lie import per_axis, twist_lengths
from voldor_ros.geometry.placement import Doubt, Placement
from voldor_ros.tracking.twist_filter import WANDER

_INFLATION = 2.0  # Of the fit's covariance.
_SKEW = 0.013  # Seconds. A shutter's roll and a stamp's error turn each change of velocity into a false step.
_SKEW_MEMORY = 0.7  # The share of that which lasts from one frame to the next.
_STEP_SHARES = per_axis(0.012, 0.01)  # Of the step's length, and of its angle.
_FLOORS = per_axis(1.5e-4, 2e-4)  # In scene depths, and in radians.
_DOUBTFUL_SHARES = per_axis(0.25, 0.1)  # Of the angle by which the scene has moved: in scene depths, and in radians.
_TIE_MEMORY = 0.5  # Radians by which the scene must move. A map that rests on the wrong motion seems sound until then.


def _lengths(twist: np.ndarray) -> np.ndarray:
    """The translation's length three times, then the rotation's."""
    linear, angular = twist_lengths(twist)
    return per_axis(linear, angular)


class StepNoise:
    """Follows the steps of one unbroken stretch."""

    def __init__(self) -> None:
        self.of_fit = np.zeros((6, 6))
        """The last step's covariance without any doubt."""
        self.frozen_for = 0.0
        """Seconds for which the image has been the same."""
        self._twist_before_freezing = np.zeros(6)
        self._jolt = np.zeros(6)
        self._last_doubt = np.zeros((6, 6))
        self._tie = 0.0
        """The share of the last tie between two motions that still lies on the map."""

    @property
    def speed_before_freezing(self) -> float:
        """At the last image that was new."""
        return twist_lengths(self._twist_before_freezing)[0]

    def without_step(self, scene_depth: float, follows_gap: bool) -> np.ndarray:
        """For a frame that no measured step leads to. The first is the origin; in a gap, anything may have happened."""
        return np.diag(((1.0 if follows_gap else _FLOORS) * per_axis(scene_depth, 1.0)) ** 2)

    def covariance(
        self, placement: Placement, step: np.ndarray, twist: np.ndarray, elapsed: float, scene_depth: float
    ) -> np.ndarray:
        """Of a step (6,) that took `elapsed` seconds, where the velocity had been `twist`."""
        units = per_axis(scene_depth, 1.0)
        change = _lengths(step - twist * elapsed) / units * min(1.0, _SKEW / elapsed)
        self._jolt = _SKEW_MEMORY * self._jolt + (1.0 - _SKEW_MEMORY) * change**2
        shared = (_STEP_SHARES * _lengths(step)) ** 2 + (_FLOORS**2 + self._jolt) * units**2
        self.of_fit = _INFLATION * placement.covariance + np.diag(shared)

        doubt = np.zeros((6, 6))
        if placement.doubt is Doubt.FROZEN:
            if not self.frozen_for:
                self._twist_before_freezing = twist
            self.frozen_for += elapsed
            unseen = _lengths(self._twist_before_freezing) ** 2 + (WANDER * units) ** 2 * self.frozen_for
            doubt = np.diag(unseen * elapsed**2)
        else:
            self.frozen_for = 0.0
            length, angle = twist_lengths(step)
            moved = max(length, twist_lengths(twist)[0] * elapsed) / scene_depth + angle
            share = self._tie if placement.doubt is Doubt.NONE else 1.0
            doubt = np.diag((share * _DOUBTFUL_SHARES * units * moved) ** 2)
            self._tie = 1.0 if placement.doubt is Doubt.AMBIGUOUS else self._tie * math.exp(-moved / _TIE_MEMORY)
            if placement.rival is not None:
                doubt += np.outer(placement.rival, placement.rival) / 4
        covariance = self.of_fit + doubt + self._last_doubt  # A step from a doubtful pose is doubtful too.
        self._last_doubt = doubt
        return covariance
