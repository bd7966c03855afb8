import threading

import numpy as np
import pytest

from test.support import drive, film, track
from voldor_ros.runtime.threads import parallel_for, use_threads


@pytest.fixture(autouse=True)
def usual_budget():
    yield
    use_threads(0)


@pytest.mark.parametrize(("threads", "size"), [(1, 5), (3, 10), (4, 2), (2, 0)])
def test_each_item_is_worked_on_once(threads, size):
    use_threads(threads)
    counts = np.zeros(size, int)
    workers = set()

    def work(first, end):
        counts[first:end] += 1
        workers.add(threading.get_ident())

    parallel_for(work, size)
    assert counts.tolist() == [1] * size
    assert (len(workers) > 1) == (min(threads, size) > 1)


def test_a_helpers_error_reaches_the_caller():
    use_threads(2)
    with pytest.raises(ZeroDivisionError):
        parallel_for(lambda first, end: 1 / (end - 4), 4)


def test_the_depth_does_not_depend_on_the_number_of_threads():
    sensor_frames = film(drive(6), "rgbd")
    one, three = (track(sensor_frames, {"threads": count, "tracker.enabled": False})[-1] for count in (1, 3))
    assert np.allclose(one.keyframe.unrefined.depth, three.keyframe.unrefined.depth, equal_nan=True)
