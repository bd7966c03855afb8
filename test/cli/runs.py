"""`voldor run` with quick settings, and its results."""

import json

from test.support import QUICK_FLAGS
from voldor_ros.cli.main import main
from voldor_ros.recordings.ground_truth import read_tum


def run(clip, out, *flags):
    return main(["run", str(clip), "--output", str(out), *QUICK_FLAGS, *flags])


def summary(out):
    return json.loads((out / "summary.json").read_text())


def refined_path(out):
    path = read_tum(out / "trajectory_refined.txt")
    return path.at(path.stamps)[1]
