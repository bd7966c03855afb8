import numpy as np
import pytest

from voldor_ros.runtime.rate_limiter import RateLimiter


def taken(stamps, rate, can_wait=lambda index: False):
    limiter, indices = RateLimiter(rate), []
    for index, each in enumerate(stamps):
        if limiter.is_due(each, can_wait(index)):
            limiter.take(each)
            indices.append(index)
    return np.array(indices)


@pytest.mark.parametrize(("camera_rate", "rate"), [(10, 5), (12, 5), (30, 5), (30, 0.5), (3, 5), (20, 20)])
def test_the_rate_holds_whatever_the_cameras_rate(camera_rate, rate):
    count = 60 * camera_rate
    stamps = (np.arange(count) + np.random.default_rng(0).uniform(-0.1, 0.1, count)) / camera_rate
    indices = taken(stamps, rate)
    assert len(indices) == pytest.approx(60 * min(rate, camera_rate), abs=1)
    assert np.diff(indices).max() <= camera_rate / rate + 1


def test_the_rate_follows_the_clock_and_makes_up_for_no_gap():
    stamps = np.concatenate([start + np.arange(10) / 10 for start in (50, 0, 1000)])
    assert taken(stamps, 5).tolist() == list(range(0, 30, 2))


def test_the_rate_prefers_the_frames_that_a_slower_sensor_measures():
    indices = taken(np.arange(300) / 30, 5, can_wait=lambda index: index % 3 != 1)
    assert set(indices[1:] % 3) == {1}
    assert len(indices) == pytest.approx(50, abs=1)
