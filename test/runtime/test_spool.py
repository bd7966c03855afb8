"""The list in a temporary file."""

import numpy as np
import pytest

from test.support import largest_file
from voldor_ros.runtime.spool import Spool


def test_values_come_back_in_any_order_and_no_file_is_left(tmp_path):
    spool = Spool(tmp_path)
    first, second = spool.put(np.arange(5)), spool.put("two")
    assert spool.get(first).tolist() == [0, 1, 2, 3, 4]
    third = spool.put(3)
    assert (spool.get(third), spool.get(second)) == (3, "two")
    assert not list(tmp_path.iterdir())
    spool.close()


def test_a_full_disk_is_named_and_does_not_hinder_closing(tmp_path):
    spool = Spool(tmp_path)
    with largest_file(100):
        with pytest.raises(OSError, match="File too large") as caught:
            spool.put(bytes(1000))
        spool.close()
    assert str(caught.value.filename) == str(tmp_path)
