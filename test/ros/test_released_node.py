"""The released interface, as the running node, the player and the launch file offer it."""

import ast
import os
import runpy
import signal
import subprocess
import sys
import time

import pytest

from test.released import command_line, promised
from test.sensors.simulated import imu_readings
from test.support import ROOT, need
from voldor_ros.demo.hall import pose_at

need("rclpy")
from rcl_interfaces.srv import ListParameters
from rosgraph_msgs.msg import Clock

from test.ros.robot import until
from voldor_ros.ros.round_trip import private_domain

SERVICES = ("reset", "pause", "resume", "save_map")  # The record lists them among the topics.
LAUNCH_FILE = ROOT / "launch/voldor.launch.py"


def full_name(topic):
    return "/" + topic.replace("~", "voldor").lstrip("/")


def test_every_topic_service_parameter_and_diagnostic_is_there(start, sensor_frames):
    need("tf2_msgs")
    robot = start()
    topics = {full_name(topic) for topic in promised("topics") if topic not in SERVICES}

    def graph():
        published = dict(robot.node.get_publisher_names_and_types_by_node("voldor", "/"))
        subscribed = dict(robot.node.get_subscriber_names_and_types_by_node("voldor", "/"))
        return published if topics <= published.keys() | subscribed.keys() else None

    until(lambda: "voldor" in robot.node.get_node_names())
    outputs = {topic: kind for topic, (kind,) in until(graph).items() if topic in topics}
    for topic, kind in outputs.items():
        package, _, name = kind.split("/")
        robot.heard.listen(topic, getattr(need(f"{package}.msg"), name))
    readings = imu_readings(pose_at, len(sensor_frames))
    robot.connect(sensor_frames[0], readings)
    for index, sensor_frame in enumerate(sensor_frames):
        robot.step([sensor_frame], index)
        robot.send_readings(readings, sensor_frame, index)
        if all(robot.heard.messages[topic] for topic in outputs):
            break
        time.sleep(0.2)
    assert [topic for topic in outputs if not robot.heard.messages[topic]] == []

    assert set(promised("diagnostics")) <= set(robot.status())
    assert set(promised("settings")) <= set(robot.call("list_parameters", ListParameters).result.names)
    assert [service for service in SERVICES if not robot.call(service).success] == ["save_map"]  # It has no file.


def test_voldor_play_takes_every_flag(start, tmp_path):
    robot = start()
    clocks = robot.heard.messages["/clock"]
    robot.heard.listen("/clock", Clock)
    command = [sys.executable, "-m", "voldor_ros", *command_line("play", tmp_path)]
    environment = os.environ | {"ROS_DOMAIN_ID": str(private_domain())}
    # A shell's background job ignores Ctrl-C, and would pass that on. A handler is not passed on.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    player = subprocess.Popen(command, env=environment)
    signal.signal(signal.SIGINT, before)
    try:
        until(lambda: ("jumped back" in robot.log and clocks and robot.odometry) or player.poll() is not None, 120)
        player.send_signal(signal.SIGINT)
        assert player.wait(60) == 0
    finally:
        player.kill()
    assert robot.status()["mode"] == "rgbd"


def test_the_launch_file_declares_every_argument():
    pytest.importorskip("launch_ros", reason="launch_ros comes only with a ROS distribution")
    description = runpy.run_path(str(LAUNCH_FILE))["generate_launch_description"]()
    assert set(promised("launch")) <= {argument.name for argument in description.get_launch_arguments()}


def test_the_launch_files_table_has_every_argument():
    """Where launch_ros cannot be had, this much can still be run."""
    tree = ast.parse(LAUNCH_FILE.read_text())
    from_launch = ("ament_index_python", "launch")
    tree.body = [
        each
        for each in tree.body
        if not isinstance(each, ast.FunctionDef) and not getattr(each, "module", "").startswith(from_launch)
    ]
    names = {}
    exec(compile(tree, LAUNCH_FILE, "exec"), names)
    assert set(promised("launch")) <= set(names["ARGUMENTS"])
