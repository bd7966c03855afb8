"""The tracker's attempt at one frame, with the whole image as the judge between its answers."""

import functools
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.placement import Placement
from voldor_ros.geometry.pyramid import Pyramid
from voldor_ros.geometry.rivals import Judge
from voldor_ros.pipeline.frame import Frame
from voldor_ros.tracking.semi_direct import Tracker, TrackingMap

_ABSURD_MISMATCH = 0.75  # The image is then hardly like what the pose predicts, and the answer is dropped.


class LastFrame(NamedTuple):
    """The last one that was placed."""

    pyramid: Pyramid
    world_from_camera: np.ndarray


def attempt(tracker: Tracker, frame: Frame, last: LastFrame, local_map: TrackingMap, judge: Judge) -> Placement | None:
    """The frame's pose, or None."""
    step = invert(last.world_from_camera) @ judge.predicted
    answers = tracker.track(frame.pyramid, frame.visible.patches, last.pyramid, last.world_from_camera, step, local_map)
    if not answers:
        return None
    best = functools.reduce(judge.choose, answers)
    return None if judge.mismatch(best) > _ABSURD_MISMATCH and not best.is_tight else best
