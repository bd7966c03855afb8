"""The launch file under the real `ros2 launch`, which comes only with a ROS distribution."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

from test.mapping.test_map_file import WITH_GRID
from test.recordings.bag_writer import write_rig_bag
from test.rigs import REAR, film_rig
from test.support import ROOT, need, write_folder

need("rclpy")
if not shutil.which("ros2"):
    pytest.skip("ros2 launch comes only with a ROS distribution", allow_module_level=True)
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from sensor_msgs.msg import Image

from test.ros.robot import START_TIMEOUT, until
from voldor_ros.ros import round_trip

LAUNCH_FILE = ROOT / "launch/voldor.launch.py"
POSE_ESTIMATE = """
import sys, time, rclpy, yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
view = yaml.safe_load(open(sys.argv[sys.argv.index("-d") + 1]))["Visualization Manager"]
(tool,) = (each for each in view["Tools"] if each["Class"].endswith("SetInitialPose"))
rclpy.init()
node = rclpy.create_node("rviz")
publisher = node.create_publisher(PoseWithCovarianceStamped, tool["Topic"]["Value"], 1)
message = PoseWithCovarianceStamped()
message.header.frame_id = sys.argv[sys.argv.index("-f") + 1]
message.pose.pose.position.x = 3.0
while True:
    publisher.publish(message)
    time.sleep(0.5)
"""
"""A program in RViz's place. It does what the tool 2D Pose Estimate does with RViz's arguments."""


@pytest.fixture
def launch(tmp_path):
    """Starts it as a terminal would, in a process group of its own. Its output goes to `log`."""
    processes = []
    (tmp_path / "quick.yaml").write_text("voldor:\n  ros__parameters: {flow.backend: dis, camera_height: 9.0}")

    def start(*arguments, file=LAUNCH_FILE):
        command = ["ros2", "launch", file, f"params_file:={tmp_path / 'quick.yaml'}", *arguments]
        environment = os.environ | {"ROS_DOMAIN_ID": str(round_trip.private_domain()), "PYTHONUNBUFFERED": "1"}
        before = signal.signal(signal.SIGINT, signal.default_int_handler)  # An ignored Ctrl-C would be passed on.
        with open(tmp_path / "log", "w") as log:
            processes.append(subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True))
        signal.signal(signal.SIGINT, before)
        return processes[-1]

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    print((tmp_path / "log").read_text())


def test_a_bag_is_played_and_then_all_ends(launch, sensor_frames, tmp_path):
    with round_trip.listener(round_trip.private_domain()) as listener:
        listener.listen("/odom", Odometry)
        process = launch(f"bag:={write_folder(tmp_path / 'in', sensor_frames[:20])}", "camera_hieght:=1")
        assert process.wait(START_TIMEOUT) == 0
    assert len(listener.messages["/odom"]) > 5
    assert "did you mean camera_height" in (tmp_path / "log").read_text()
    assert "ERROR" not in (tmp_path / "log").read_text()


def test_a_bag_is_played_with_its_extra_camera(launch, tmp_path):
    with round_trip.listener(round_trip.private_domain()) as listener:
        listener.listen("/voldor/extra1/depth/image", Image)
        bag = write_rig_bag(tmp_path / "bag", film_rig(40, "rgbd"))
        assert launch(f"bag:={bag}", f"extra_images:={REAR.name}").wait(START_TIMEOUT) == 0
    assert listener.messages["/voldor/extra1/depth/image"]


def test_a_bag_is_mapped_and_then_localised_in(launch, sensor_frames, tmp_path):
    need("gtsam")
    bag = f"bag:={write_folder(tmp_path / 'in', sensor_frames[:30])}"
    assert launch(bag, f"map.save:={tmp_path / 'a.map'}").wait(START_TIMEOUT) == 0
    assert launch(bag, f"map.load:={tmp_path / 'a.map'}", "set_pose:=/initialpose").wait(START_TIMEOUT) == 0
    assert "localised in the map" in (tmp_path / "log").read_text()


@pytest.mark.parametrize("arguments", [[], ["set_pose:=/initialpose"], ["namespace:=robot"]])
def test_rvizs_pose_estimate_reaches_the_node_in_a_loaded_map(launch, tmp_path, monkeypatch, arguments):
    need("gtsam")
    (tmp_path / "share/ament_index/resource_index/packages").mkdir(parents=True)
    (tmp_path / "share/ament_index/resource_index/packages/rviz2").touch()
    (tmp_path / "lib/rviz2").mkdir(parents=True)
    (tmp_path / "lib/rviz2/rviz2").write_text(f"#!{sys.executable}\n{POSE_ESTIMATE}")
    (tmp_path / "lib/rviz2/rviz2").chmod(0o755)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=os.pathsep)
    navigation = ["map.initial_pose:=1 -2 0.5", "grid.enabled:=true", "publish_map_tf:=true", "scan:=/scan"]
    launch(f"map.load:={WITH_GRID}", "rviz:=true", *navigation, *arguments)
    until(lambda: "the initial pose is x 3.000" in (tmp_path / "log").read_text(), START_TIMEOUT)


def test_an_argument_beats_the_files_own_section_and_ctrl_c_is_no_error(launch, tmp_path):
    process = launch("camera_height:=0.4")
    until(lambda: "ready:" in (tmp_path / "log").read_text() or process.poll() is not None, START_TIMEOUT)
    with round_trip.listener(round_trip.private_domain()) as listener:
        client = listener.node.create_client(GetParameters, "/voldor/get_parameters")
        assert client.wait_for_service(30)
        time.sleep(1.0)  # For the node to find the new client.
        answer = client.call_async(GetParameters.Request(names=["camera_height"]))
        until(answer.done)
    assert answer.result().values[0].double_value == 0.4
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(60) == 0
    assert "ERROR" not in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    "argument", ["bag:=/none", "map.load:=/none", "camera_height:=0,4", "mode:=rgb", "image:=/a b", "planar:=maybe"]
)
def test_a_bad_argument_is_named_and_nothing_starts(launch, tmp_path, argument):
    assert launch(argument).wait(60) == 1
    assert argument.partition(":=")[0] + " " in (tmp_path / "log").read_text()
    assert "process started" not in (tmp_path / "log").read_text()


def test_its_empty_defaults_do_not_reach_the_files_that_follow(launch, tmp_path):
    (tmp_path / "robot.launch.py").write_text(
        "from launch import LaunchDescription\n"
        "from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, LogInfo\n"
        "from launch.substitutions import LaunchConfiguration\n"
        "def generate_launch_description():\n"
        f"    return LaunchDescription([IncludeLaunchDescription({str(LAUNCH_FILE)!r}),\n"
        "        DeclareLaunchArgument('use_sim_time', default_value='false'),\n"
        "        LogInfo(msg=['theirs is ', LaunchConfiguration('use_sim_time'), '.'])])\n"
    )
    launch(file=tmp_path / "robot.launch.py")
    until(lambda: "theirs is" in (tmp_path / "log").read_text(), 60)
    assert "theirs is false." in (tmp_path / "log").read_text()
