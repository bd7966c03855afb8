"""The table of transitions, without any image."""

import pytest

from voldor_ros.pipeline.state import Phase, State
from voldor_ros.tracking.pose_measurement import PoseSource

EVENTS = {
    "placed": State.tracked,
    "missed": lambda state: state.missed(is_carried=False),
    "carried": lambda state: state.missed(is_carried=True),
    "reset": State.reset,
}


def after(events):
    state = State()
    for event in events.split():
        EVENTS[event](state)
    return state


@pytest.mark.parametrize(
    ("events", "phase", "has_map", "wants_new_map"),
    [
        ("", Phase.NEW, False, True),
        ("missed missed missed reset", Phase.NEW, False, True),
        ("placed", Phase.ON_MAP, True, False),
        ("placed missed missed", Phase.MISSING, True, False),
        ("placed missed missed placed missed missed", Phase.MISSING, True, False),
        ("placed missed missed missed", Phase.LOST, True, True),
        ("placed missed missed missed placed", Phase.ON_MAP, True, False),
        ("placed carried carried", Phase.MISSING, True, False),
        ("placed carried carried carried", Phase.WITHOUT_MAP, False, True),
        ("placed missed missed missed carried", Phase.WITHOUT_MAP, False, True),
        ("placed reset", Phase.WITHOUT_MAP, False, True),
        ("placed reset missed", Phase.WITHOUT_MAP, False, True),
    ],
)
def test_transitions(events, phase, has_map, wants_new_map):
    state = after(events)
    assert (state.phase, state.has_map, state.wants_new_map) == (phase, has_map, wants_new_map)


def test_a_map_that_begins_after_missed_frames_begins_at_a_guess():
    assert not after("missed missed missed").has_lost_motion
    assert not after("placed reset missed").has_lost_motion
    assert after("placed reset missed missed").has_lost_motion


def test_what_users_are_told():
    state = after("placed")
    assert state.reported(PoseSource.VOLDOR) == "initializing"
    state.keyframe_finished(has_depth=True)
    assert (state.reported(PoseSource.VOLDOR), state.reported(PoseSource.NOTHING)) == ("tracking", "lost")
    state.reset()
    assert (state.reported(PoseSource.VOLDOR), state.reported(PoseSource.LIDAR)) == ("initializing", "tracking")
