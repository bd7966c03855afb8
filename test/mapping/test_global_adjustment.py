"""The bundle adjustment of all keyframes that ends a run, judged by the refined path."""

import numpy as np
import pytest

from test.cli.runs import refined_path, run, summary
from test.mapping.scenes import BLOCK, LAP, drifting, round_the_block
from test.recordings.bag_writer import write_bag
from test.support import dark, distance, drive, film, need, stamp
from voldor_ros.geometry.lie import invert
from voldor_ros.results.metrics.evaluation import trajectory_errors


def paths(folder, sensor_frames, *settings):
    """The refined path without the adjustment, and with it."""
    bag = write_bag(folder / "bag", [(stamp(index), each) for index, each in enumerate(sensor_frames)])
    outs = folder / "plain", folder / "adjusted"
    for out, adjusts in zip(outs, (False, True), strict=True):
        flags = [word for each in (*settings, f"global_adjustment={adjusts}") for word in ("--set", each)]
        assert run(bag, out, *flags) == 0
        assert ("global_adjustment" in summary(out)) == adjusts
    assert (outs[0] / "trajectory.txt").read_bytes() == (outs[1] / "trajectory.txt").read_bytes()
    return [refined_path(out) for out in outs]


def errors(both, truth, fit_scale):
    found = [trajectory_errors(path, truth, fit_scale)["ate_m"] for path in both]
    print(found)
    return found


def largest_miss(path, truth):
    """Without any alignment."""
    return np.linalg.norm(path[:, :3, 3] - truth[:, :3, 3], axis=1).max()


def test_it_finds_a_wrong_focal_length_and_the_path_with_it(tmp_path):
    truth = round_the_block(range(40))
    plain, adjusted = errors(paths(tmp_path, drifting(truth, "mono")), truth, fit_scale=True)
    assert adjusted < 0.85 * plain


@pytest.mark.slow
def test_a_loop_stays_closed(tmp_path):
    need("gtsam")
    truth = round_the_block(range(LAP + 30))
    both = paths(tmp_path, drifting(truth, "mono"), "loop_closure.enabled=true")
    plain, adjusted = errors(both, truth, fit_scale=True)
    assert adjusted < 0.7 * plain
    assert distance(both[1][LAP + 10], both[1][10]) < 0.003 * np.ptp(both[1][:, 0, 3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "setting"), [("mono", "camera_height=1.2"), ("rgbd", "planar=true"), ("lidar", "lidar.register=true")]
)
def test_the_metres_and_the_origin_stay(tmp_path, mode, setting):
    if mode == "lidar":
        need("small_gicp")
    truth = round_the_block(range(30))
    plain, adjusted = paths(tmp_path, film(truth, mode, scene=BLOCK), setting)
    truth = invert(truth[0]) @ truth
    assert np.allclose(adjusted[0], np.eye(4), atol=0.02)
    assert largest_miss(adjusted, truth) < largest_miss(plain, truth) + 0.05


@pytest.mark.slow
def test_the_way_that_was_lost_in_darkness_is_not_put_on_the_frames_before(tmp_path):
    sensor_frames, truth = film(drive(36), "rgbd"), invert(drive(1)[0]) @ drive(36)
    sensor_frames[16:28] = map(dark, sensor_frames[16:28])
    for path in paths(tmp_path, sensor_frames):
        assert largest_miss(path[:16], truth[:16]) < 0.02
        assert errors([path[28:]], truth[28:], fit_scale=False)[0] < 0.01


@pytest.mark.slow
def test_a_run_in_a_saved_map_stays_in_its_frame(tmp_path, block_map):
    truth = round_the_block(range(40, 70), radius=5.8)
    plain, adjusted = paths(tmp_path, film(truth, "rgbd", scene=BLOCK), f"map.load={block_map}")
    assert largest_miss(adjusted, truth) < largest_miss(plain, truth) + 0.02 < 0.3
