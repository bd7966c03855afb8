"""Runs the tracker on one frame, and chooses among its hypotheses by the photometric check."""

import functools
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert, scaled
from voldor_ros.pipeline.frame import Frame
from voldor_ros.tracking.photometric_check import PhotometricCheck
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement
from voldor_ros.tracking.pyramid import Pyramid
from voldor_ros.tracking.semi_direct import Exposure, Tracker, TrackingMap

_ABSURD_MISMATCH = 0.75  # The image is then hardly like what the pose predicts, and the answer is dropped.
_LENGTHS = np.geomspace(0.5, 2.0, 70)  # Factors on a step, 2 % apart, among which the right tile is sought.
_SHORTEST_PERIOD = 0.01  # Seconds. Stamps that lie nearer are those of frames that were delivered together.


class LastFrame(NamedTuple):
    """The last frame that was tracked."""

    pyramid: Pyramid
    world_from_camera: np.ndarray
    stamp: float


def best_hypothesis(
    tracker: Tracker,
    frame: Frame,
    last: LastFrame,
    local_map: TrackingMap,
    check: PhotometricCheck,
    rate: np.ndarray | None,
) -> PoseMeasurement | None:
    """The frame's pose, or None. If two hypotheses fit alike, both may be on a wrong tile, and other lengths are tried.

    `rate` (3,) is a gyroscope's.
    """
    exposure = Exposure(max(frame.stamp - last.stamp, _SHORTEST_PERIOD), rate)

    def hypotheses_from(guess: np.ndarray) -> list[PoseMeasurement]:
        step = invert(last.world_from_camera) @ guess
        usable = frame.visible.for_tracker
        return tracker.track(frame.pyramid, usable, last.pyramid, last.world_from_camera, step, local_map, exposure)

    hypotheses = hypotheses_from(check.predicted)
    if not hypotheses:
        return None
    best = functools.reduce(check.choose, hypotheses)
    if best.doubt is Doubt.AMBIGUOUS:
        step = invert(last.world_from_camera) @ best.world_from_camera
        guess = check.best_of([last.world_from_camera @ scaled(step, factor) for factor in _LENGTHS])
        best = functools.reduce(check.choose, hypotheses_from(guess), best)
    is_absurd = check.mismatch(best) > _ABSURD_MISMATCH and not best.is_tight and not check.is_expected(best)
    return None if is_absurd else best
