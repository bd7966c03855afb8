"""Which frame an extra camera's image goes with."""

import pytest

from voldor_ros.messages.extra_pairing import ExtraPairing
from voldor_ros.messages.synchroniser import Stamped


def groups_of(first, rear, is_live, latency=0.0):
    """For the seconds at which each camera takes an image: each frame's, whether it has an image, and the rear's."""
    pairing, groups = ExtraPairing(["rear"], is_live), []
    events = sorted([(time, time, "first") for time in first] + [(time + latency, time, "rear") for time in rear])
    for arrival, time, name in events:
        image = Stamped(round(1e9 * (100 + time)), time, arrival)
        if name == "rear":
            pairing.add(name, image)
        else:
            pairing.hear_first_camera(image)
        groups += pairing.ready([(image, None)] * (name == "first"), arrival, is_first_waiting=False)
    groups += pairing.ready([], 1e9, is_first_waiting=False)
    found = [
        (each.image.stamp / 1e9 - 100, each.image.item is not None, each.extra_images.get("rear")) for each in groups
    ]
    return pairing, [(time, has_image, image and image.item) for time, has_image, image in found]


@pytest.mark.parametrize("is_live", [False, True])
def test_each_image_of_a_slower_camera_goes_once_with_the_nearest_frame(is_live):
    first, rear = [index / 15 for index in range(45)], [0.018 + index / 10 for index in range(30)]
    _, groups = groups_of(first, rear, is_live, latency=0.01)
    assert [time for time, *_ in groups] == pytest.approx(first)
    pairs = [(time, own) for time, _, own in groups if own and own > 0.5]
    assert [own for _, own in pairs] == rear[5:]
    assert max(abs(time - own) for time, own in pairs) < 1 / 30


@pytest.mark.parametrize("is_live", [False, True])
def test_frames_go_on_at_the_extra_cameras_stamps_while_the_first_is_silent(is_live):
    first, rear = [index / 10 for index in [*range(10), *range(30, 40)]], [index / 10 for index in range(40)]
    _, groups = groups_of(first, rear, is_live, latency=0.001)
    assert [time for time, *_ in groups] == pytest.approx(rear)
    assert [has_image for _, has_image, _ in groups] == [True] * 10 + [False] * 20 + [True] * 10
    assert [own for *_, own in groups[1:]] == rear[1:]


def test_a_camera_on_another_clock_holds_no_frame_up_and_is_named():
    first = [index / 10 for index in range(40)]
    pairing, groups = groups_of(first, [time - 50 for time in first], is_live=True, latency=50.01)
    assert [each[1:] for each in groups] == [(True, None)] * 40
    assert "those of rear are -50.0" in pairing.why_unpaired("rear", "image")
