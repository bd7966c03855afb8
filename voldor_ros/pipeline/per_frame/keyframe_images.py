"""Which cameras have a part in a keyframe, how much each counts, and which of them get RAFT and VOLDOR."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from voldor_ros.geometry.lie import invert, se3_log, twist_lengths
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.keyframes.camera_mapper import Dense, KeyframeImage
from voldor_ros.pipeline.per_frame.camera_tracker import CameraTracker, VisualResult
from voldor_ros.pipeline.per_frame.step_noise import weakness_of

_FLOWS_PER_CAMERA = 0.5  # At each keyframe, rounded up. A flow costs as much as tracking ten frames.
_LONGEST_WAIT = 3  # Keyframes, after which a camera's VOLDOR window shares too little with its view to go on.


def keyframe_images(
    cameras: Sequence[CameraTracker],
    tracked: Sequence[VisualResult],
    joining: Sequence[tuple[Frame, int]],
    world_from_body: np.ndarray,
    delay_sigmas: Callable[[Frame], np.ndarray],
    starts_map: bool,
) -> list[KeyframeImage]:
    """The images of the cameras that have `tracked` the frame, and then of those that are `joining` it untracked, each
    with its number of corners. The cameras take note of their part.
    """
    frames = [seen.frame for seen in tracked] + [frame for frame, _ in joining]
    weakness = {seen.frame.camera: cameras[seen.frame.camera].weakness for seen in tracked}
    weakness |= {frame.camera: weakness_of(corners) for frame, corners in joining}
    best = min(weakness[each] for each in [seen.frame.camera for seen in tracked] or weakness)
    results = {seen.frame.camera: seen for seen in tracked}
    bare = {frame.camera for frame, corners in joining if not corners}
    dense = dict.fromkeys(weakness, Dense.START)
    if not starts_map:
        dense = _dense_work([cameras[frame.camera] for frame in frames], results, bare, world_from_body)

    for camera in cameras:
        camera.keyframes_missed = 0 if camera.index in weakness.keys() - bare else camera.keyframes_missed + 1
        camera.keyframes_without_dense += 1
        if dense.get(camera.index, Dense.SKIP) is not Dense.SKIP:
            camera.last_dense, camera.keyframes_without_dense = frames[0].number, 0
    return [
        KeyframeImage(
            frame,
            dense[frame.camera],
            is_tracked=frame.camera in results,
            confidence=min(1.0, math.sqrt((1 + best) / (1 + weakness[frame.camera]))),
            body_from_view=cameras[frame.camera].body_from_view,
            offset=cameras[frame.camera].offset(frame),
            offset_sigmas=delay_sigmas(frame),
            candidate=results[frame.camera].candidate if frame.camera in results else None,
        )
        for frame in frames
    ]


def _dense_work(
    cameras: Sequence[CameraTracker], results: Mapping[int, VisualResult], bare: set[int], world_from_body: np.ndarray
) -> dict[int, Dense]:
    """The flows go to the cameras whose views have changed most since their last.

    One that has no depth yet, that has lost many landmarks, or that carries the pose by its flow gets one besides.
    """
    work = {}
    changes = {}
    for camera in cameras:
        seen, newest = results.get(camera.index), camera.newest
        is_left_behind = seen is None and camera.keyframes_without_dense >= _LONGEST_WAIT
        if newest is None or camera.index in bare or is_left_behind:
            work[camera.index] = Dense.START
            continue
        motion = invert(newest.keyframe.pose) @ world_from_body @ camera.body_from_view
        length, angle = twist_lengths(se3_log(motion))
        is_overdue = camera.keyframes_without_dense >= _LONGEST_WAIT - 1
        is_needed = seen is not None and bool(seen.candidate or seen.is_checked_later or seen.measurement.struggling)
        changes[camera.index] = (
            math.inf if is_needed or is_overdue or not camera.has_depth else length / newest.scene_depth + angle
        )
    flows = math.ceil(_FLOWS_PER_CAMERA * len(changes))
    for rank, index in enumerate(sorted(changes, key=lambda each: -changes[each])):
        work[index] = Dense.FOLLOW if rank < flows or math.isinf(changes[index]) else Dense.SKIP
    return work
