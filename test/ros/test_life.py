import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml

from test.support import ROOT, distance, drive, need, pose, stamp, write_folder
from voldor_ros.config import RULES
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.transforms import stamp_of

need("rclpy")
from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import DescribeParameters

from test.ros.robot import START_TIMEOUT, pose_of, until
from voldor_ros.ros.conversion import fill
from voldor_ros.ros.round_trip import private_domain


@pytest.mark.slow
def test_nothing_from_before_a_reset_comes_after_it(start, sensor_frames):
    robot = start({"tracker.enabled": False, "mode": "mono", "image.working_pixels": 64_000, "window.rounds": 10})
    depths = robot.listen("~/depth/image")
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[0:12:3])
    assert robot.call("reset").success
    robot.step(sensor_frames[9:18:3], 4)
    robot.send(sensor_frames[18], stamp(7))  # Its window is still being solved when the reset comes.
    time.sleep(0.05)
    assert robot.call("reset").success
    time.sleep(0.3)
    counts, held = (len(robot.odometry), len(depths)), pose_of(robot.odometry[-1])
    robot.step(sensor_frames[18:39:3], 8)
    assert len(depths) > counts[1]
    assert min(stamp_of(each) for each in [*list(robot.odometry)[counts[0] :], *list(depths)[counts[1] :]]) >= stamp(8)
    assert distance(pose_of(robot.odometry[counts[0]]), held) < 0.1


def test_a_pose_in_a_frame_of_another_name_is_not_taken_for_one_in_odom(start):
    robot = start()
    setter = robot.node.create_publisher(PoseWithCovarianceStamped, "voldor/set_pose", 1)
    until(setter.get_subscription_count)
    setter.publish(fill(PoseWithCovarianceStamped(), {"header": outgoing.header(0, "/map")}))
    until(lambda: "ignoring set_pose" in robot.log)
    assert "pose is set" not in robot.log


@pytest.mark.slow
def test_pause_resume_and_set_pose(start, sensor_frames):
    robot = start()
    setter = robot.node.create_publisher(PoseWithCovarianceStamped, "voldor/set_pose", 1)
    robot.connect(sensor_frames[0])
    held = pose_of(robot.step(sensor_frames[:5]))
    assert robot.call("pause").success
    robot.send(sensor_frames[5], stamp(5))
    assert robot.status()["state"] == "paused"
    assert len(robot.odometry) == 5
    assert robot.call("resume").success
    assert np.allclose(pose_of(robot.step(sensor_frames[20:21], 20)), held)
    target = outgoing.pose_stamped(outgoing.header(0, "odom"), pose(10, 20, 0))
    broken = PoseWithCovarianceStamped()
    broken.pose.pose.position.x = float("nan")
    setter.publish(broken)
    until(lambda: "ignoring set_pose" in robot.log)
    setter.publish(fill(PoseWithCovarianceStamped(), {"header": target["header"], "pose": {"pose": target["pose"]}}))
    until(lambda: "pose is set" in robot.log)
    moved = LOOKING_FORWARD @ np.linalg.inv(drive(26)[20]) @ drive(26)[25]
    assert distance(pose_of(robot.step(sensor_frames[21:26], 21)), pose(10, 20, 0) @ moved) < 0.03


def test_parameters_and_the_rviz_layout_fit_the_node(start):
    need("gtsam")
    robot = start(
        {"grid.enabled": True}, arguments=["--params-file", str(ROOT / "config/fast.yaml"), "-p", "camera_height:=2"]
    )
    described = {
        each.name: each for each in robot.call("describe_parameters", DescribeParameters, names=list(RULES)).descriptors
    }
    assert all(described[name].description == rule.description for name, rule in RULES.items())
    assert described["window.size"].integer_range[0].to_value == 8
    layout = yaml.safe_load((ROOT / "config/voldor.rviz").read_text())["Visualization Manager"]
    kinds = {"Odometry": "Odometry", "Path": "Path", "PointCloud2": "PointCloud2", "Image": "Image"}
    kinds |= {"Map": "OccupancyGrid", "LaserScan": "LaserScan"}
    displays = [each for each in layout["Displays"] if "Topic" in each]
    assert len(displays) >= 6
    for display in displays:
        topic = display["Topic"]
        (publisher,) = until(lambda: robot.node.get_publishers_info_by_topic("/" + topic["Value"]))
        assert publisher.topic_type.endswith("/" + kinds[display["Class"].rpartition("/")[2]])
        assert publisher.qos_profile.reliability.name == topic["Reliability Policy"].upper()
        assert publisher.qos_profile.durability.name == topic["Durability Policy"].upper().replace(" ", "_")


@pytest.mark.parametrize("settings", [{"window.size": 20}, {"windov.size": 5}, {"calibration": "/none.yaml"}])
def test_a_bad_setting_ends_the_start_with_one_line(start, settings):
    robot = start(settings, expected_status=1)
    robot.process.wait(START_TIMEOUT)
    assert robot.log.splitlines()[-1].startswith("voldor_node: error:")
    assert "Traceback" not in robot.log


@pytest.mark.slow
def test_a_failure_in_a_keyframe_is_reported_and_overcome(start, sensor_frames, tmp_path, at_start_up):
    at_start_up(
        "import itertools, cv2\n"
        "calls, make = itertools.count(), cv2.blur\n"
        f"def blur(*a):\n    import os\n    if os.path.exists({str(tmp_path / 'fail')!r}) and not next(calls):\n"
        "        raise MemoryError('injected')\n    return make(*a)\n"
        "cv2.blur = blur\n"
    )
    robot = start()
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:3])
    (tmp_path / "fail").touch()
    for index in range(3, 25):
        robot.send(sensor_frames[index], stamp(index))
        time.sleep(0.1)
    assert "MemoryError: injected" in robot.log
    assert robot.step(sensor_frames[25:32], 25).twist.twist.linear.x == pytest.approx(1.7, abs=0.2)
    assert robot.status()["failures"] == "1"


@pytest.mark.slow
def test_voldor_play_feeds_the_node(start, sensor_frames, tmp_path):
    robot = start()
    command = [
        sys.executable,
        "-m",
        "voldor_ros",
        "play",
        write_folder(tmp_path / "in", sensor_frames[:10]),
        "--speed",
        "0.5",
    ]
    subprocess.run(command, env=os.environ | {"ROS_DOMAIN_ID": str(private_domain())}, check=True, timeout=120)
    until(lambda: robot.odometry and stamp_of(robot.odometry[-1]) == 9 * 10**8)
    direction = pose_of(robot.odometry[-1])[:3, 3]
    assert direction[1] / direction[0] == pytest.approx(-drive(10)[-1][0, 3] / drive(10)[-1][2, 3], abs=0.05)


def test_the_demo_goes_through_the_node(tmp_path):
    command = [sys.executable, "-m", "voldor_ros", "demo", "--output", tmp_path, "--set", "flow.backend=dis"]
    assert "over DDS" in subprocess.check_output(command, text=True, timeout=START_TIMEOUT)
    assert json.loads((tmp_path / "summary.json").read_text())["errors"]["ate_m"] < 0.3
    assert (tmp_path / "report.png").stat().st_size > 50_000
