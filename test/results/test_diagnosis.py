"""What a run on a robot's bag tells of itself: frames.csv, the warnings' times, the worst moment and its bag."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from test.recordings.bag_writer import messages_of, write_bag, write_messages
from test.sensors.simulated import (
    CAMERA_FROM_BASE,
    darkened,
    driving,
    imu_readings,
    sensor_frames_of,
    truth_of,
    wheel_readings,
)
from test.support import QUICK_FLAGS, angle, distance, drive, film, pose, stamp, track
from voldor_ros.cli.main import main
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.transforms import Link, Transforms, pose_from
from voldor_ros.recordings.trajectory import Trajectory
from voldor_ros.results.frame_table import FrameRow
from voldor_ros.results.metrics.scoring import RelativePoseErrors
from voldor_ros.results.report.path_plots import Paths, from_common_start
from voldor_ros.results.report.worst_moment import WorstMoment
from voldor_ros.results.trajectory_file import write_tum

FRAMES = 40
STAMPS = [stamp(index) for index in range(FRAMES)]


def run(bag, *flags):
    assert main(["run", str(bag), "--output", str(bag.parent / "out"), "--bag", *QUICK_FLAGS, *flags]) == 0
    return bag.parent / "out"


def recorded(out):
    """The result bag's odometry and its tf."""
    odometry, tree = [], Transforms()
    with AnyReader([out / "bag"]) as reader:
        for link, _, data in reader.messages():
            message = reader.deserialize(data, link.msgtype)
            if link.topic == "/odom":
                odometry.append(message)
            elif link.topic in ("/tf", "/tf_static"):
                tree.add(message, is_static=link.topic == "/tf_static")
    return odometry, tree


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """The robot drives at 1.5 m/s and 0.05 rad/s. It is dark for a while, and the wheels fall silent after 3 s."""
    folder = tmp_path_factory.mktemp("robot")
    links = (Link("base_link", "camera", invert(CAMERA_FROM_BASE)),)
    sensor_frames = [
        sensor_frame._replace(links=links)
        for sensor_frame in darkened(sensor_frames_of(driving, FRAMES, "stereo"), 20, 25)
    ]
    readings = imu_readings(driving, FRAMES) + wheel_readings(driving, 29)
    write_tum(folder / "groundtruth.txt", STAMPS, truth_of(driving, FRAMES))
    return run(write_bag(folder / "bag", zip(STAMPS, sensor_frames, strict=True), readings=readings), "--start", "0.2")


def test_frames_csv_has_what_each_sensor_said_in_the_bases_frame(out):
    rows = list(csv.DictReader((out / "frames.csv").open()))

    def numbers(name, chosen=slice(1, 17)):
        return np.array([float(row[name]) for row in rows[chosen]])

    assert [row["stamp"] for row in rows] == [line.split()[0] for line in (out / "trajectory.txt").open()]
    assert [(row["frame"], float(row["time"])) for row in rows] == [(str(k + 2), k / 10) for k in range(FRAMES - 2)]
    for name in ("speed", "forward_speed", "wheel_speed"):
        assert np.median(numbers(name)) == pytest.approx(1.5, abs=0.05)
    for name in ("turn_rate", "wheel_turn_rate", "gyro_turn_rate"):
        assert np.median(numbers(name)) == pytest.approx(0.05, abs=0.02)
    assert numbers("inliers").min() > 30
    assert 0 < np.median(numbers("speed_sigma")) < 0.3
    assert 0 < numbers("rpe_position").max() < 0.1
    assert (rows[20]["placed_by"] in ("imu", "wheels"), rows[20]["inliers"]) == (True, "0")
    assert (rows[-1]["wheel_speed"], "fallen silent" in rows[-1]["fault"]) == ("", True)


def test_a_warning_has_its_frame_and_time_and_the_truth_beside_the_bag_is_found(out):
    summary = json.loads((out / "summary.json").read_text())
    (silence,) = [each for each in summary["warning_details"] if "fallen silent" in each["text"]]
    assert silence["text"] in summary["warnings"]
    assert 35 < silence["frame"] < 40
    assert (silence["stamp"], silence["time"]) == pytest.approx(
        (1 + silence["frame"] / 10, silence["frame"] / 10 - 0.2)
    )
    assert summary["errors"]["ate_m"] < 0.15


@pytest.mark.parametrize("pan", [0.0, 0.03])
def test_the_result_bag_has_the_bases_pose_and_the_recordings_extrinsics(tmp_path, pan):
    extrinsics = [pose(0.3, 0.1, 0.2) @ LOOKING_FORWARD @ pose(yaw=0.6 + pan * k, pitch=-0.1) for k in range(12)]
    cameras = [
        invert(LOOKING_FORWARD) @ pose(x=0.1 * k) @ base_from_camera for k, base_from_camera in enumerate(extrinsics)
    ]
    messages = []
    for index, sensor_frame in enumerate(film(cameras, "rgbd")):
        link = outgoing.transforms(stamp(index), [Link("base_link", "camera", extrinsics[index])])
        messages += [(stamp(index), "/tf" if pan else "/tf_static", "tf2_msgs/msg/TFMessage", link)]
        messages += messages_of(sensor_frame, stamp(index))
    odometry, tree = recorded(run(write_messages(tmp_path / "bag", messages)))
    last = pose_from(odometry[-1].pose.pose.position, odometry[-1].pose.pose.orientation)
    assert distance(last, pose(x=1.1)) < 0.05
    assert angle(last, np.eye(4)) < 0.02
    twist = odometry[-1].twist.twist
    assert (twist.linear.x, twist.linear.y, twist.angular.z) == pytest.approx((1, 0, 0), abs=0.1)
    assert np.allclose(tree.find_at("base_link", "camera", stamp(11)), extrinsics[11])
    assert [link.child for link in tree.static_links()] == ([] if pan else ["camera"])


def steady_rows(count=100):
    rates = {
        "forward_speed": 1.0,
        "wheel_speed": 1.0,
        "wheel_side_speed": 0.0,
        "turn_rate": 0.0,
        "wheel_turn_rate": 0.0,
    }
    return [
        FrameRow(k, stamp(k), k / 10, "tracking", "tracker", "wheels", rotation_sigma=0.01, **rates)
        for k in range(count)
    ]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"state": "lost", "placed_by": ""}, "lost"),
        ({"placed_by": "wheels"}, "vision has failed"),
        ({"forward_speed": 0.2}, "from the wheels"),
        ({"gyro_turn_rate": 0.4}, "from the gyroscope"),
        ({"rpe_position": 0.3, "rpe_rotation": 0.0}, "off the truth by 0.3 m"),
    ],
)
def test_the_worst_moment_is_a_lasting_fault_and_not_one_doubtful_frame(fault, reason):
    worst = WorstMoment()
    for row in steady_rows():
        changes = fault if 60 <= row.frame < 70 else {"doubt": "unsure"} if row.frame == 20 else {}
        worst.add(row._replace(**changes), keyframe=f"keyframe {row.frame // 3}", frame=row.frame // 3 * 3)
    moment = worst.moment
    assert reason in moment.reason
    assert moment.start <= 6.0 <= moment.end < 7.0
    assert moment.keyframe == f"keyframe {round(5 * (moment.start + moment.end)) // 3}"


def test_vision_has_not_failed_where_the_wheels_only_count_more():
    row = steady_rows()[0]._replace(placed_by="wheels")
    assert row._replace(inliers=0).is_without_vision
    assert not row._replace(inliers=60).is_without_vision


@pytest.mark.parametrize(("source", "unit"), [("stereo", 1.0), ("arbitrary", 0.2)])
def test_the_relative_error_shows_a_false_step_for_one_second(source, unit):
    (estimate,) = track(film(drive(1)))
    errors = RelativePoseErrors(Trajectory.of(np.arange(60) / 10, np.array([pose(z=k / 10) for k in range(60)])))
    found = [
        errors.add(
            replace(estimate, stamp=k / 10, pose=pose(unit * 0.3 * (k >= 30), z=unit * k / 10), scale_source=source)
        )[0]
        for k in range(60)
    ]
    assert found[1:30] == pytest.approx([0] * 29, abs=1e-9)
    assert found[30:39] == pytest.approx([0.3] * 9, abs=0.01)
    assert max(found[41:]) < 0.02


def test_the_truth_and_the_wheels_start_from_our_pose_where_they_begin():
    camera_from_base = invert(LOOKING_FORWARD)
    online = np.array([pose(7, yaw=1) @ pose(z=k / 10) for k in range(30)])
    truth = pose(y=3, pitch=1) @ online
    truth[:5] = np.nan
    rows = [row._replace(wheel_speed=np.nan if row.frame <= 10 else 2.0) for row in steady_rows(30)]
    paths = Paths({"online": online, "truth": truth}, "m", np.array([0, 1, 0]), np.zeros((0, 2)), camera_from_base)
    poses = from_common_start(paths, rows)
    assert set(poses) == {"online", "truth", "wheels"}
    assert np.allclose([poses["online"][-1], poses["truth"][-1]], pose(z=2.9))
    assert np.allclose(poses["wheels"][-1], pose(z=1 + 2 * 1.9))
