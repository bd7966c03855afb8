import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from voldor_ros.config import Mode
from voldor_ros.messages.synchroniser import Stamped, Synchroniser, pair_up


@given(
    st.lists(st.tuples(st.integers(0, 200), st.booleans()), max_size=120), st.sampled_from(["mono", "rgbd", "lidar"])
)
def test_in_any_order_each_image_comes_out_once_and_pairs_are_close(events, mode):
    synchroniser, pairs = Synchroniser(Mode(mode), 0.0, is_live=True), []
    for index, (tick, is_partner) in enumerate(events):
        add = synchroniser.add_partner if is_partner else synchroniser.add_image
        add(Stamped(tick * 10**7, index, index / 100))
        pairs += synchroniser.ready(index / 100)
    pairs += synchroniser.ready(math.inf)
    assert [each.item for each, _ in pairs] == [index for index, (_, is_partner) in enumerate(events) if not is_partner]
    partners = [partner.item for _, partner in pairs if partner]
    assert len(partners) == len(set(partners))
    assert all(abs(each.stamp - partner.stamp) <= 6e7 for each, partner in pairs if partner)


@pytest.mark.parametrize("delay", [0.002, 0.09])
def test_live_an_image_waits_only_as_long_as_partners_usually_take(delay):
    synchroniser = Synchroniser(Mode.RGBD, 0.0, is_live=True)
    for k in range(20):
        synchroniser.add_image(Stamped(k * 10**8, k, k / 10))
        assert not list(synchroniser.ready(k / 10 + delay))
        synchroniser.add_partner(Stamped(k * 10**8, k, k / 10 + delay))
        assert [partner.item for _, partner in synchroniser.ready(k / 10 + delay)] == [k]
    synchroniser.add_image(Stamped(20 * 10**8, 20, 2.0))
    assert [partner for _, partner in synchroniser.ready(2.02 + 1.25 * delay)] == [None]


def test_a_slow_lidar_pairs_with_the_nearest_image():
    images = [Stamped(k * 33_333_333, k) for k in range(30)]
    scans = [Stamped(4 * 10**7 + k * 10**8, k) for k in range(10)]
    assert [each.item for each, scan in pair_up(images, scans, Mode.LIDAR, 0.0) if scan] == list(range(1, 30, 3))
