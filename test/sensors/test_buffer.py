"""A stray stamp or a wild value costs that reading only."""

import numpy as np
import pytest

from voldor_ros.sensors.buffer import SensorBuffer


def kept(stamps, values):
    buffer = SensorBuffer("the sensor", largest_jumps=np.ones(6))
    for stamp, value in zip(stamps, values, strict=True):
        buffer.add(stamp, np.full(6, value))
    return buffer.samples.stamps.tolist(), buffer.samples.values[:, 0].tolist()


STAMPS = [100 + tick / 50 for tick in range(20)]


@pytest.mark.parametrize(("stamp", "value"), [(0.0, 0.0), (1e9, 0.0), (STAMPS[3], 0.0), (STAMPS[10], 1000.0)])
def test_a_stray_is_left_out(stamp, value, caplog):
    found = kept([*STAMPS[:10], stamp, *STAMPS[11:]], [0.0] * 10 + [value] + [0.0] * 9)
    assert found == (STAMPS[:10] + STAMPS[11:], [0.0] * 19)
    assert ("wild reading" in caplog.text) == bool(value)


def test_a_jump_that_lasts_is_kept_whole():
    values = [0.0] * 10 + [5.0] * 10
    assert kept(STAMPS, values) == (STAMPS, values)


@pytest.mark.parametrize(("shift", "count"), [(-50.0, 10), (3.0, 20)])
def test_a_new_time_line_is_followed(shift, count):
    stamps = STAMPS[:10] + [stamp + shift for stamp in STAMPS[10:]]
    assert kept(stamps, [0.0] * 20)[0] == stamps[-count:]
