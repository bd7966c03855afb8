"""Accuracy on real recordings, with RAFT and the defaults. `pytest -s` prints the figures.

One run is noise. Where it could come near a bound, the median over several starts is judged.
"""

import itertools
from functools import cache

import numpy as np
import pytest

from benchmarks import inertial
from benchmarks.depth_truth import Figures, captures_of, sample
from benchmarks.measure import Case
from test.mapping.scenes import found, misses, visit
from test.recordings.bag_writer import write_bag
from test.support import dark, distance, need, poses_of, stamp, track
from voldor_ros import Config, Odometry
from voldor_ros.config import Mode
from voldor_ros.geometry.lie import invert, se3_log
from voldor_ros.pipeline.frame import Extras
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.history import History
from voldor_ros.results.metrics.consistency import false_steps, twist_mismatch
from voldor_ros.results.metrics.evaluation import align, trajectory_errors

pytestmark = pytest.mark.usefixtures("weights")
DEFAULTS = {"flow.backend": "raft", "image.working_pixels": Config().image.working_pixels}
ALONE = ("tracker.enabled", False)
LOOPS = ("loop_closure.enabled", True)
REGISTER = ("lidar.register", True)
HEIGHT = ("camera_height", 1.65)
ORB_SLAM3 = {
    ("kitti_09", "mono"): 2.62,
    ("kitti_06", "stereo"): 0.055,
    ("kitti_raw_0013", "stereo"): 0.378,
    ("euroc_mh01", "stereo"): 0.0045,
    ("tum_fr1_xyz", "rgbd"): 0.0102,
    ("tum_fr1_xyz", "mono"): 0.0098,
    ("tum_fr1_rpy", "rgbd"): 0.042,
    ("tsukuba", "mono"): 0.0079,
}


def load(path, mode, start=0, stride=1):
    recording = open_recording(path, Options(Config(mode=mode)))
    captures = list(recording.captures)[start::stride]
    stamps = [each.stamp for each in captures]
    covered, truth = recording.truth.at(np.array(stamps) / 1e9)
    assert covered.all()
    return [each.load() for each in captures], stamps, truth


def result(path, mode, *settings, start=0, stride=1):
    """The errors, the estimates and the truth. Each run is made once for all tests."""
    return _result(path, mode, settings, start, stride)


@cache
def _result(path, mode, settings, start, stride):
    sensor_frames, stamps, truth = load(path, mode, start, stride)
    estimates = track(sensor_frames, DEFAULTS | dict(settings), stamps)
    errors = trajectory_errors(poses_of(estimates), truth, not estimates[-1].metric)
    covariances = np.array([each.covariance for each in estimates])
    errors["false_steps"] = false_steps(poses_of(estimates), covariances, truth, not estimates[-1].metric).sum()
    twists = np.array([each.twist for each in estimates])
    errors["twist"] = twist_mismatch(np.array(stamps) / 1e9, poses_of(estimates), twists, errors["scale"])
    figures = ", ".join(f"{name} {value:.4g}" for name, value in errors.items())
    print(f"\n{path.name} {mode} {dict(settings)} from frame {start}, stride {stride}: {figures}")
    return errors | {"lost": sum(each.state == "lost" for each in estimates)}, estimates, truth


def test_more_accurate_than_orb_slam3(data):
    errors = [result(data / name, mode)[0] for name, mode in ORB_SLAM3]
    ratios = np.array([each["ate_m"] for each in errors]) / list(ORB_SLAM3.values())
    print(ratios.round(2), np.exp(np.log(ratios).mean()))
    assert np.exp(np.log(ratios).mean()) <= 0.9
    (name, mode), peer = list(ORB_SLAM3.items())[ratios.argmax()]
    assert np.median([result(data / name, mode, start=start)[0]["ate_m"] for start in range(5)]) <= 1.3 * peer
    assert not any(each["lost"] or each["false_steps"] for each in errors)
    assert max(each["twist"] for each in errors) < 1
    assert not any(each.fault for name, mode in ORB_SLAM3 for each in result(data / name, mode)[1])


@pytest.mark.parametrize("backend", ["raft", "dis"])
def test_lane_marks_give_a_dashcam_its_steady_speed(data, backend):
    """A dash passes every 12 frames, so the speed is steady. Their usual spacing gives its size."""
    captures = list(open_recording(data / "dashcam/motorway.mp4", Options()).captures)
    settings = DEFAULTS | {"flow.backend": backend, "camera_height": 1.2}
    estimates = track([each.load() for each in captures], settings, [each.stamp for each in captures])
    speeds = np.array([np.linalg.norm(each.twist[:3]) for each in estimates[48:]])
    assert 20 < np.median(speeds) < 37
    assert np.quantile(np.abs(speeds / np.median(speeds) - 1), 0.9) < 0.15


@pytest.mark.parametrize(
    ("name", "dark_from", "limits"),
    [
        ("euroc_mh01_imu", 5.0, {"metres_after": 3, "ate_m": 0.05, "gained": 0.15, "tilt": 1, "offset": 0}),
        ("kitti_09_imu", 25.0, {"metres_after": 13, "drift_percent": 2, "gained": 1, "offset": 71}),
        ("room_imu", np.inf, {"offset": -52}),
    ],
)
def test_a_monocular_camera_with_an_imu(data, name, dark_from, limits):
    figures = inertial.run(inertial.Trial(Case(str(data / name), Mode.MONO), dark_from=dark_from))
    print(figures)
    assert figures["offset_ms"] == pytest.approx(limits["offset"], abs=10)
    assert [key for key, limit in limits.items() if key != "offset" and figures[key] > limit] == []
    assert figures["lost"] == figures.get("false_steps", 0) == 0
    assert figures["warnings"] == (figures["metres_after"] > 15)  # Gentle motion: "there are no metres yet".
    assert figures.get("size_after", 1) == pytest.approx(1, abs=0.03)


def test_the_covariance_covers_the_frame_to_frame_errors(data):
    inside = []
    for name, mode in ORB_SLAM3:
        errors, estimates, truth = result(data / name, mode)
        poses = poses_of(estimates)
        steps, true_steps = invert(poses[:-1]) @ poses[1:], invert(truth[:-1]) @ truth[1:]
        true_steps[:, :3, 3] /= errors["scale"]
        twists = np.array([se3_log(each) for each in invert(true_steps) @ steps]).reshape(-1, 2, 3)
        in_world = (twists @ poses[1:, :3, :3].transpose(0, 2, 1)).reshape(-1, 6)
        inside.append(np.abs(in_world) < 3 * np.sqrt([np.diag(each.covariance) for each in estimates[1:]]))
    pooled = np.concatenate(inside)
    print(np.round([each.mean() for each in inside], 3), pooled.mean(), pooled.all(axis=1).mean())
    assert min(each.mean() for each in inside) >= 0.9
    assert 0.9 <= pooled.all(axis=1).mean() <= pooled.mean() <= 0.999


@pytest.mark.parametrize(
    ("name", "mode", "settings", "stride", "starts", "limits"),
    [
        ("kitti_09", "mono", [ALONE], 1, 1, {"drift_percent": 5, "drift_deg_per_100m": 1.2, "lost": 0}),
        ("tsukuba", "mono", [ALONE], 1, 1, {"ate_m": 0.04}),
        ("kitti_09", "mono", [HEIGHT], 1, 5, {"drift_percent": 1.65, "drift_deg_per_100m": 0.5}),
        ("kitti_09", "mono", [], 3, 3, {"drift_percent": 4, "lost": 0}),
        ("kitti_raw_0013", "stereo", [], 1, 1, {"drift_percent": 2}),
        ("kitti_raw_0013", "lidar", [], 1, 1, {"drift_percent": 2}),
        ("tum_fr1_rpy", "rgbd", [], 4, 7, {"ate_m": 0.06}),
        ("tum_fr1_xyz", "mono", [], 2, 3, {"ate_m": 0.015, "false_steps": 0}),
        ("tum_fr1_xyz", "rgbd", [], 2, 1, {"ate_m": 0.012}),
        ("tiles", "rgbd", [], 1, 3, {"ate_m": 0.03, "false_steps": 0}),
        ("tiles", "rgbd", [], 3, 3, {"false_steps": 0}),
        ("kitti_raw_0013", "lidar", [], 3, 3, {"ate_m": 0.5, "false_steps": 0}),
        ("hololens", "mono", [], 2, 3, {"ate_m": 0.25, "false_steps": 1, "lost": 2}),
    ],
)
def test_targets(data, name, mode, settings, stride, starts, limits):
    runs = [result(data / name, mode, *settings, start=start, stride=stride)[0] for start in range(starts)]
    for key, limit in limits.items():
        median = np.median([errors[key] for errors in runs])
        print(f"median {key}: {median:.4g}")
        assert median <= limit, key


@pytest.mark.parametrize(
    ("name", "mode", "settings", "stride", "covered", "error", "gross"),
    [
        ("hololens", "mono", [], 2, 0.7, 0.035, 0.08),
        ("kitchen", "mono", [], 2, 0.85, 0.03, 0.075),
        ("kitti_raw_0013", "mono", [ALONE], 1, 0.68, 0.03, 0.1),
        ("kitti_raw_0013", "mono", [], 1, 0.72, 0.027, 0.1),
        ("kitti_raw_0013", "stereo", [], 1, 0.95, 0.023, 0.11),
    ],
)
def test_depth_and_its_deviation_against_a_sensor(data, name, mode, settings, stride, covered, error, gross):
    """One run, so the bounds leave room. The targets are those of `benchmarks/depth.py`."""
    is_indoors = not name.startswith("kitti")
    truths = captures_of(data / name, Mode.RGBD if is_indoors else Mode.LIDAR)[::stride]
    estimates = result(data / name, mode, *settings, stride=stride)[1]
    keyframes = list(dict.fromkeys(each.keyframe for each in estimates if each.keyframe))
    samples = [sample(each.depth, each.sigma, each.camera, truths[each.number].load()) for each in keyframes]
    figures = Figures.of([each.fitted() if mode == "mono" else each for each in samples])
    print(figures)
    assert figures.covered >= covered
    assert figures.median_error <= error
    assert figures.gross <= gross
    assert 0.87 <= figures.within_three_sigmas <= 0.995
    assert not is_indoors or np.mean([each.rigidness < 0.3 for each in keyframes]) <= 0.03


@pytest.mark.parametrize("storage", ["ros1", "mcap"])
def test_a_real_sequence_in_a_bag_gives_the_same_trajectory(data, tmp_path, storage):
    sensor_frames, stamps, _ = load(data / "kitti_06", "stereo")
    bag = write_bag(tmp_path / "a.bag", zip(stamps[:15], sensor_frames, strict=False), storage)
    captures = list(open_recording(bag, Options()).captures)
    estimates = track([each.load() for each in captures], DEFAULTS, [each.stamp for each in captures])
    assert np.allclose(poses_of(estimates), poses_of(result(data / "kitti_06", "stereo")[1][:15]), atol=1e-6)


@pytest.mark.parametrize(("gap", "starts", "limit"), [("none", 3, 0.31), ("images", 1, 0.4), ("scans", 1, 0.4)])
def test_registration_with_either_sensor_missing(data, gap, starts, limit):
    need("small_gicp")
    spoil = {
        "none": lambda sensor_frame: sensor_frame,
        "images": dark,
        "scans": lambda sensor_frame: sensor_frame._replace(extras=Extras()),
    }[gap]
    errors = []
    for start in range(starts):
        sensor_frames, stamps, truth = load(data / "kitti_raw_0013", "lidar", start)
        sensor_frames[40:60] = map(spoil, sensor_frames[40:60])
        estimates = track(sensor_frames, DEFAULTS | dict([REGISTER]), stamps)
        assert all(each.state != "lost" for each in estimates)
        errors.append(trajectory_errors(np.array([each.map_pose for each in estimates]), truth, False)["ate_m"])
    print(f"\nregistered, missing {gap}: ATE {np.median(errors):.3f} m")
    assert np.median(errors) <= limit


@pytest.mark.parametrize(("name", "mode"), [("kitti_06", "stereo"), ("tum_fr1_xyz", "rgbd"), ("tsukuba", "mono")])
def test_the_beginning_is_found_again_after_darkness(data, name, mode):
    need("gtsam")
    clip = load(data / name, mode)[0]
    misses = []
    for start in range(3):
        sensor_frames = clip[start : start + 49]
        again = sensor_frames + [dark(sensor_frames[0])] * 11 + sensor_frames[:20]
        estimates = track(again, DEFAULTS | dict([LOOPS]), [stamp(k) for k in range(len(again))])
        found = min(k for k, each in enumerate(estimates) if each.loop)
        print(f"\n{name}: relocalised at frame {found - 59} after the darkness")
        assert 60 <= found < 70
        size = max(distance(each.pose, np.eye(4)) for each in estimates[:49])
        misses.append(distance(estimates[-1].map_pose, estimates[19].pose) / size)
    assert np.median(misses) < 0.1


def test_a_real_robots_path_is_as_long_as_its_wheels_say(data):
    """From 60 s to 100 s of `lab_robot`, it drives down an aisle and round a corner."""
    config = Config().update(DEFAULTS)
    captures = open_recording(data / "lab_robot/robot.bag", Options(config)).captures
    odometry, estimates, readings = None, [], []
    for capture in itertools.islice(captures, 440, 740):
        sensor_frame = capture.load()
        odometry = odometry or Odometry(sensor_frame.rig, config)
        for reading in capture.readings:
            reading.feed(odometry)
        readings += capture.readings
        estimates.append(sensor_frame.feed(odometry, capture.stamp))
    rolled = np.diff([each.stamp / 1e9 for each in readings]) @ [each.values[0] for each in readings[1:]]
    chords = np.diff(poses_of(estimates)[::13, :3, 3], axis=0)
    assert np.linalg.norm(chords, axis=1).sum() == pytest.approx(rolled, rel=0.1)


def test_kitti_09_holds_no_loop(data):
    need("gtsam")
    assert not any(each.loop for each in result(data / "kitti_09", "mono", LOOPS)[1])


@pytest.mark.parametrize("mode", ["mono", "rgbd"])
def test_kitchen_closes_a_loop_at_each_of_its_returns(data, mode):
    need("gtsam")
    _, estimates, truth = result(data / "kitchen", mode, LOOPS)
    loops = [each.loop for each in estimates if each.loop]
    assert any(old < 30 and 55 < new < 110 for old, new in loops)
    assert any(new - old > 50 and new > 160 for old, new in loops)
    assert max(distance(truth[old], truth[new]) for old, new in loops) < 1.2


def test_kitchens_start_is_a_map_for_its_rest_and_for_no_other_room(data, tmp_path):
    need("gtsam")
    sensor_frames, _, truth = load(data / "kitchen", "rgbd")
    history = History()
    for each in visit(sensor_frames[:130], save=tmp_path / "a.map", settings=DEFAULTS):
        history.add(each)
    truth_from_map = align(history.refined(), truth[:130], fit_scale=False)[0][0] @ np.linalg.inv(history.refined()[0])
    for rest in (sensor_frames[130:], load(data / "kitchen", "mono", start=130)[0]):
        estimates = visit(rest, load=tmp_path / "a.map", settings=DEFAULTS)
        errors = misses(estimates, np.linalg.inv(truth_from_map) @ truth[130:])
        assert found(estimates)[0] < 10
        assert len(errors) > 55
        assert np.median(errors) < 0.1
        assert errors.max() < 0.3
    assert found(visit(load(data / "hololens", "rgbd", stride=2)[0], load=tmp_path / "a.map")) == []
