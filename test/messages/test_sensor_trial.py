"""A sensor that appears while the odometry runs."""

import pytest

from test.recordings.bag_writer import KINDS
from test.support import drive, film, stamp
from voldor_ros import Config
from voldor_ros.config import Mode
from voldor_ros.messages import outgoing
from voldor_ros.messages.assembler import Assembler
from voldor_ros.messages.driver_messages import sensor_messages
from voldor_ros.messages.roles import INPUTS, Role
from voldor_ros.recordings.bags.storage import typestore
from voldor_ros.results.result_bag import build

FRAMES = 6


def messages(mode, index):
    return dict(sensor_messages(film(drive(1), mode)[0], stamp(index)))


def live(running, late, spoil):
    """The assembler, and the sensor frames of its frames.

    The late sensor sends from the third frame on, before each image.
    """
    assembler = Assembler(Config(), Mode(running), {role: each.name for role, each in INPUTS.items()}, is_live=True)
    captures = []
    for index in range(FRAMES):
        sent = (spoil(messages(late, index)) if index >= 2 else {}) | messages(running, index)
        for role in sorted(sent, key=lambda role: role is Role.IMAGE):
            message = build(typestore(), KINDS[role][1], sent[role])
            if role is Role.STATIC_TF:
                assembler.transforms.add(message)
                continue
            assembler.offer(role, is_running=True)
            assembler.add(role, message, arrival=index / 10, default_stamp=0)
        captures += assembler.ready(index / 10)
    return assembler, [capture.load() for capture in captures]


def without(role):
    return lambda sent: {each: message for each, message in sent.items() if each is not role}


def changed(role, **fields):
    return lambda sent: sent | {role: sent[role] | fields}


@pytest.mark.parametrize(
    ("running", "late", "spoil", "cause"),
    [
        ("mono", "rgbd", changed(Role.DEPTH, header=outgoing.header(0, "camera")), "do not pair up"),
        ("mono", "rgbd", changed(Role.DEPTH, height=20), "320x20"),
        ("mono", "lidar", without(Role.STATIC_TF), "no static transform"),
        ("rgbd", "stereo", without(Role.RIGHT_INFO), "right/camera_info has not come"),
        ("rgbd", "stereo", changed(Role.RIGHT, header=outgoing.header(1, "camera_right")), "do not pair up"),
    ],
)
def test_one_that_is_of_no_use_is_named_and_every_frame_goes_on_as_it_did(running, late, spoil, cause):
    assembler, sensor_frames = live(running, late, spoil)
    assert assembler.mode == running
    assert [sensor_frame.extras.depth is not None for sensor_frame in sensor_frames] == [running == "rgbd"] * FRAMES
    (trial,) = assembler.trials.values()
    assert cause in trial.problem


@pytest.mark.parametrize(
    ("running", "late", "field"), [("mono", "rgbd", "depth"), ("mono", "lidar", "points"), ("rgbd", "stereo", "right")]
)
def test_a_sound_one_is_used_from_its_first_pair_on(running, late, field):
    assembler, sensor_frames = live(running, late, spoil=lambda sent: sent)
    assert (assembler.mode, assembler.trials) == (late, {})
    assert [getattr(sensor_frame.extras, field) is not None for sensor_frame in sensor_frames] == [False] * 2 + [
        True
    ] * (FRAMES - 2)
