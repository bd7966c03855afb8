"""Each test starts a new process, for this one has kernels loaded already."""

import json
import subprocess
import sys

import pytest

from test.support import ROOT

PROGRAM = """
import gc, json, sys
from numba.core.dispatcher import Dispatcher
from test.support import QUICK, drive, film, track
from voldor_ros import Config, Odometry
from voldor_ros.pipeline.warmup import warm_up

def loaded():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {f"{each.__module__}.{each.__name__}": len(each.signatures) for each in kernels if each.signatures}

settings = json.loads(sys.argv[1])
shots = film(drive(12), settings["mode"])
warm_up(Odometry, Config().update(settings))
before = loaded()
track(shots, settings)[-1].keyframe.depth
print(json.dumps([before, loaded()]))
"""


@pytest.mark.parametrize(
    ("settings", "unwanted"),
    [
        ({"mode": "mono"}, ["scale.lidar", "depth_alignment", "enlarge"]),
        ({"mode": "rgbd", "tracker.enabled": False}, ["scale.lidar", "image_alignment", "patches"]),
        ({"mode": "lidar"}, ["depth_alignment"]),
    ],
)
def test_a_mode_gets_the_kernels_that_it_needs_and_not_those_of_others(settings, unwanted):
    output = subprocess.check_output([sys.executable, "-c", PROGRAM, json.dumps(settings)], cwd=ROOT, text=True)
    before, after = json.loads(output)
    assert after == before
    assert [name for name in before if any(part in name for part in unwanted)] == []
