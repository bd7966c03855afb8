"""The table of transitions, without any image."""

import logging

import pytest

from voldor_ros.estimate import ScaleSource
from voldor_ros.pipeline.source_of_scale import SourceOfScale
from voldor_ros.tracking.pose_measurement import PoseSource


def after(events):
    """Each word is `reset`, `start` for a new map's first keyframe, or what measured a keyframe: `-` for nothing."""
    scale = SourceOfScale(expects_ground=False)
    for event in events.split():
        if event == "reset":
            scale.reset()
        else:
            measured_by = None if event in ("-", "start") else ScaleSource(event)
            scale.keyframe_finished(measured_by, starts_map=event == "start")
    return scale


@pytest.mark.parametrize(
    ("events", "source", "fits_sensor"),
    [
        ("start - -", "arbitrary", False),
        ("start reset", "arbitrary", False),
        ("start camera_height - -", "camera_height", False),
        ("start camera_height reset", "carried", False),
        ("stereo -", "stereo", True),
        ("stereo - -", "carried", True),
        ("stereo - - - - - -", "carried", False),
        ("stereo - - lidar", "lidar", True),
        ("rgbd start", "carried", False),
    ],
)
def test_transitions(events, source, fits_sensor):
    of_map = after(events).of_map
    assert (of_map.source, of_map.fits_sensor) == (source, fits_sensor)


def test_frames_report_a_silent_sensor_before_any_keyframe_does(caplog):
    scale = after("rgbd")
    with caplog.at_level(logging.WARNING):
        heard = [(0.0, True), (0.1, False), (1.0, False), (1.1, False), (1.2, True)]
        sources = [scale.frame_answered(stamp, has_sensor, PoseSource.TRACKER) for stamp, has_sensor in heard]
    assert sources == ["rgbd", "rgbd", "carried", "carried", "rgbd"]
    assert caplog.text.count("the depth camera gives no depth") == 1


@pytest.mark.parametrize(("log_sigma", "depth", "fraction"), [(0.02, 3, 0.02), (1.0, 3, 2.26), (1.0, 0.3, 31.6)])
def test_a_vague_scale_covers_a_map_that_is_many_times_too_small(log_sigma, depth, fraction):
    scale = SourceOfScale(expects_ground=True)
    scale.keyframe_finished(ScaleSource.CAMERA_HEIGHT, starts_map=False, sigma=0.01, scene_depth=3.0)
    scale.keyframe_finished(None, starts_map=False, sigma=log_sigma, scene_depth=depth)
    scale.frame_answered(0.0, has_sensor=False, placed_by=PoseSource.TRACKER)
    assert scale.sigma == pytest.approx(fraction, rel=0.01)


@pytest.mark.parametrize("best_sigma", [0.03, 0.3])
def test_a_scene_that_seems_to_collapse_counts_as_shrinking_even_if_the_scale_was_never_sure(best_sigma):
    scale = SourceOfScale(expects_ground=True)
    scale.keyframe_finished(ScaleSource.CAMERA_HEIGHT, False, best_sigma, scene_depth=4.0)
    scale.keyframe_finished(ScaleSource.CAMERA_HEIGHT, False, 0.5, scene_depth=0.1)
    scale.frame_answered(0.0, False, PoseSource.TRACKER)
    assert scale.sigma > 5
