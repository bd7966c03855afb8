"""Each test starts a new process, for this one has kernels loaded already."""

import json
import subprocess
import sys

import pytest

from test.support import ROOT, need

PRELUDE = """
import gc, json, sys
from numba.core.dispatcher import Dispatcher
from test.support import DISTORTED, QUICK, drive, film, track
from voldor_ros import Config, Odometry
from voldor_ros.pipeline.warmup import warm_up

def loaded():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {f"{each.__module__}.{each.__name__}": len(each.signatures) for each in kernels if each.signatures}
"""
PROGRAM = """
settings = json.loads(sys.argv[1])
shots = film([*drive(12), *[drive(12)[-1]] * 4], settings["mode"], camera=DISTORTED)
warm_up(Odometry, Config().update(settings))
before = loaded()
track(shots, settings)[-1].keyframe.depth
print(json.dumps([before, loaded()]))
"""
WITH_A_MAP = """
from test.mapping.room import drive_through, film_room, straight
shots = film_room(straight(0, 0.6))
warm_up(Odometry, Config().update({"mode": "rgbd", "map.save": sys.argv[1]}))
before = loaded()
drive_through(shots, {"map.save": sys.argv[1]})
drive_through(shots, {"map.load": sys.argv[1], "map.initial_pose": "0 0 0"})
print(json.dumps([before, loaded()]))
"""


def kernels_before_and_after(program, argument):
    return json.loads(subprocess.check_output([sys.executable, "-c", PRELUDE + program, argument], cwd=ROOT, text=True))


@pytest.mark.parametrize(
    ("settings", "unwanted"),
    [
        ({"mode": "mono"}, ["depth.lidar", "depth.rgbd"]),
        ({"mode": "rgbd", "tracker.enabled": False}, ["depth.lidar", "image_alignment", "patches"]),
        ({"mode": "lidar"}, ["depth.rgbd"]),
    ],
)
def test_a_mode_gets_the_kernels_that_it_needs_and_not_those_of_others(settings, unwanted):
    before, after = kernels_before_and_after(PROGRAM, json.dumps(settings))
    assert after == before
    assert [name for name in before if any(part in name for part in unwanted)] == []


def test_a_map_gets_the_kernels_of_its_grid_and_of_scan_matching(tmp_path):
    need("gtsam")
    before, after = kernels_before_and_after(WITH_A_MAP, tmp_path / "room.map")
    of_grid = [name for name in after if ".grid." in name]
    assert of_grid
    assert [before.get(name) for name in of_grid] == [after[name] for name in of_grid]
