"""What still bounds a monocular map's size, once the metres that it had are lost."""

import math

import numpy as np

from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.state import LOG_SCALE
from voldor_ros.estimator.window import SlidingWindow

_LOST = 1.0  # The deviation of the scale's logarithm from which the scenes so far tell it better.


class LostScale:
    """After a turn on the spot before a bare wall, a map may be a hundred times too large or too small.

    But the scene is hardly nearer or further than all that were seen while a sensor gave metres.
    """

    def __init__(self, window: SlidingWindow) -> None:
        self._window = window
        self._nearest = math.inf
        self._furthest = 0.0
        self._was_measured = False

    def follow(self, is_measured: bool) -> None:
        """A keyframe has been optimized. The window has its scene's depth only with the next one."""
        if self._was_measured and is_measured:
            self._nearest = min(self._nearest, self._window.scene_depth)
            self._furthest = max(self._furthest, self._window.scene_depth)
        self._was_measured = is_measured

    def bound(self, sigma: float) -> bool:
        """Before a keyframe is optimized: start a lost scale anew if the scene has left that range. True if it has."""
        depth = self._window.scene_depth
        if sigma < _LOST or not self._furthest or self._nearest <= depth <= self._furthest:
            return False
        metres = np.clip([depth], self._nearest, self._furthest)
        self._window.initialize([Prior.with_sigmas(LOG_SCALE, np.log(metres / depth), _LOST)])
        return True
