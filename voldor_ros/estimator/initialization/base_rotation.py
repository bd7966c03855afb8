"""The rotation of a camera that has no transform, from its motions against the wheels'.

Travel gives the base's x axis, and a turn its z axis. Until both have been seen, the rest stays as near as it can to
a camera that is upright.
"""

import math

import numpy as np

from voldor_ros.estimator.initialization.wahba import best_rotation
from voldor_ros.geometry.lie import twist_lengths

_LEAST_TRAVEL = 0.02  # Metres in one motion, for its direction to count.
_ARM = 0.5  # Metres from the base's axis at which the camera may sit, so that a turn moves it.
_LEAST_ROTATION = 0.08  # Radians in one motion, for its axis to count.
_MIN_MOTIONS = 2  # That agree,
_AGREEING = 0.9  # by the length of their mean direction.
_ENOUGH = 12  # Motions of each kind, after which the estimator does better.
_GUESS_WEIGHT = 0.05  # Of one motion.
_GROSS = math.radians(25)  # The estimator refines what is less.


class BaseRotationFit:
    """Gathers pairs of motions, and fits camera_from_base to them."""

    def __init__(self) -> None:
        self._correlations = np.zeros((2, 3, 3))
        self._counts = np.zeros(2)

    @property
    def is_complete(self) -> bool:
        """Whether more motions would add nothing."""
        return bool(self._counts.min() >= _ENOUGH and self._agreeing().all())

    def add(self, visual: np.ndarray, of_wheels: np.ndarray) -> None:
        """Take in the twists (6,) of one motion: the camera's in any unit, and the base's."""
        length, angle = twist_lengths(of_wheels)
        visual_length, visual_angle = twist_lengths(visual)
        counts = (
            visual_length > 0 and length > _LEAST_TRAVEL + 3.0 * _ARM * angle,
            min(angle, visual_angle) > _LEAST_ROTATION,
        )
        for kind in np.flatnonzero(counts):
            camera, base = (twist.reshape(2, 3)[kind] for twist in (visual, of_wheels))
            self._correlations[kind] += np.outer(camera, base) / (np.linalg.norm(camera) * np.linalg.norm(base))
            self._counts[kind] += 1

    def gross_error(self, guess: np.ndarray) -> np.ndarray | None:
        """camera_from_base (3, 3), if it is far from this guess."""
        of_guess = _GUESS_WEIGHT * guess * (0.5, 0.5, 1.0)
        found = best_rotation(self._correlations[self._agreeing()].sum(axis=0) + of_guess)
        return found if np.trace(guess.T @ found) < 1.0 + 2.0 * math.cos(_GROSS) else None

    def _agreeing(self) -> np.ndarray:
        lengths = np.linalg.svd(self._correlations, compute_uv=False).sum(axis=1)
        return (self._counts >= _MIN_MOTIONS) & (lengths > _AGREEING * self._counts)
