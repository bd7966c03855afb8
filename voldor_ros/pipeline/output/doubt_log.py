"""Tells the user of a doubt that lasts. A passing one shows in the covariance and in `Estimate.doubt` alone."""

import logging
from collections import Counter

from voldor_ros.tracking.pose_measurement import Doubt

_LASTING = 1.0  # Seconds.
_MIN_FRAMES = 5  # Of one kind, in a spell. At a low rate, a second holds too few to call it lasting.
_ADVICE = {
    Doubt.AMBIGUOUS: "the view may be one plane, or a repeated texture",
    Doubt.UNCONFIRMED: "the view may be bare or blurred, or the motion too fast for the frame rate",
    Doubt.FROZEN: "the images are identical, bit for bit, so the driver may have frozen",
    Doubt.CONTRADICTED: "something large may move in the view, or the IMU's mount or stamps are off",
    Doubt.DOTS: "they are filtered out, at a cost in precision. Turn the emitter off, or use the colour image",
}

logger = logging.getLogger(__name__)


class DoubtLog:
    """Warns once in each spell of doubt."""

    def __init__(self) -> None:
        self._since = 0.0
        self._frames: Counter[Doubt] = Counter()
        self._told: set[Doubt] = set()

    def add(self, doubt: Doubt, stamp: float) -> None:
        """Take in a frame's doubt."""
        if doubt is Doubt.NONE:
            self._frames.clear()
            self._told.clear()
            return
        if not self._frames:
            self._since = stamp
        self._frames[doubt] += 1
        if self._frames[doubt] >= _MIN_FRAMES and stamp - self._since >= _LASTING and doubt not in self._told:
            self._told.add(doubt)
            logger.warning("the pose is in doubt, because %s: %s", doubt, _ADVICE[doubt])
