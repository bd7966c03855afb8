"""What differs between distributions, middlewares and their plugins."""

import os
import subprocess
import sys
import time

import pytest

from test.recordings.encoding import packets_of
from test.support import camera_yaml, need, stamp
from voldor_ros import VoldorError
from voldor_ros.messages import outgoing

need("rclpy")
from sensor_msgs.msg import CompressedImage

from test.ros.robot import until
from voldor_ros.ros import round_trip
from voldor_ros.ros.conversion import fill
from voldor_ros.ros.player import Player

# The real rclpy, with its modules under Humble's names: no newer executor, and qos_event for event_handler.
AS_ON_HUMBLE = """
import sys, rclpy.node, rclpy.executors
sys.modules["rclpy.qos_event"] = sys.modules.get("rclpy.event_handler") or sys.modules["rclpy.qos_event"]
sys.modules["rclpy.event_handler"] = sys.modules["rclpy.experimental"] = None
"""


def test_the_node_runs_on_humbles_import_path(start, sensor_frames, at_start_up, monkeypatch):
    code = AS_ON_HUMBLE + "import os, voldor_ros.ros.round_trip as r; r.private_domain(); print(os.environ)"
    assert "'ROS_LOCALHOST_ONLY': '1'" in subprocess.check_output([sys.executable, "-c", code], text=True)
    at_start_up(AS_ON_HUMBLE)
    monkeypatch.setenv("ROS_PYTHON_CHECK_FIELDS", "1")  # Humble always checks each field's type.
    robot = start(arguments=["-p", "image.rectified:=yes"])
    outputs = [robot.listen(topic) for topic in ("~/depth/image", "~/depth/camera_info", "~/depth/points", "~/path")]
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:8])
    until(lambda: all(outputs))
    assert "start the node with map.save" in robot.call("save_map").message
    assert robot.status()["failures"] == "0"
    assert "the camera: pinhole, 320x200" in robot.log


def test_h264_beside_transports_that_never_send(start, sensor_frames, tmp_path):
    (tmp_path / "camera.yaml").write_text(camera_yaml())
    robot = start({"calibration": str(tmp_path / "camera.yaml")})
    idle = [robot.node.create_publisher(CompressedImage, f"image/{name}", 10) for name in ("compressedDepth", "zstd")]
    publisher = robot.node.create_publisher(CompressedImage, "image/compressed", 10)
    until(publisher.get_subscription_count)
    time.sleep(0.5)
    for index, data in enumerate(packets_of([sensor_frame.image for sensor_frame in sensor_frames[:10]])):
        message = {"header": outgoing.header(stamp(index), "camera"), "format": "h264", "data": data}
        publisher.publish(fill(CompressedImage(), message))
        until(lambda: len(robot.odometry) > index)
    assert robot.status()["state"] == "tracking"
    assert not any(each.get_subscription_count() for each in idle)


def test_a_node_that_never_shows_up_is_not_awaited_for_ever(sensor_frames):
    with round_trip.listener(round_trip.private_domain()) as listener:
        player = Player(listener.node)
        player.advertise(sensor_frames[0])
        time.sleep(0.2)
        with pytest.raises(VoldorError, match=r"no other node has shown up.*rmw_"):
            player.wait_until_heard(expects_node=True, timeout=0.2)


def test_no_two_processes_get_one_private_domain():
    own = {round_trip.private_domain(index) for index in (0, 1)}
    code = "import voldor_ros.ros.round_trip as r; print(*map(r.private_domain, range(40)))"
    code = f"import os; os.getpid = lambda: {os.getpid()}; {code}"  # The numbers of two processes may be 70 apart.
    others = set(map(int, subprocess.check_output([sys.executable, "-c", code]).split()))
    assert (len(own), len(others), own & others) == (2, 40, set())
    assert round_trip.private_domain() in own
