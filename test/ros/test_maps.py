import shutil
import signal
import time

import numpy as np
import pytest

from test.mapping.test_map_file import RELEASED
from test.support import dark, distance, drive, film, need, pose, stamp
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert, rigid
from voldor_ros.mapping.storage.map_file import read_map
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.transforms import Transforms, stamp_of

need("rclpy")
need("tf2_msgs")
need("gtsam")
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import QoSProfile
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from test.ros.robot import START_TIMEOUT, pose_of, until
from voldor_ros.ros.conversion import fill


def base_at(camera_pose):
    return LOOKING_FORWARD @ camera_pose @ invert(LOOKING_FORWARD)


def set_pose(robot, frame, base_pose):
    setter = robot.node.create_publisher(PoseWithCovarianceStamped, "voldor/set_pose", 1)
    until(setter.get_subscription_count)
    time.sleep(0.5)
    message = outgoing.pose_stamped(outgoing.header(0, frame), base_pose)
    setter.publish(fill(PoseWithCovarianceStamped(), message | {"pose": {"pose": message["pose"]}}))


def wait_for_localisation(robot, sensor_frame, first, corrected):
    """Stands and looks, however long the search takes to start. Returns the next frame's index."""
    count = len(corrected)
    for index in range(first, first + 90):
        robot.step([sensor_frame], index)
        time.sleep(0.15)
        if len(corrected) > count:
            return index + 1
    raise AssertionError("never localised")


@pytest.mark.slow
def test_map_today_and_localise_tomorrow_in_the_same_frame(start, sensor_frames, tmp_path):
    path, dock = tmp_path / "a.map", rigid(np.eye(3), (10, 5, 0))
    mapper = start({"map.save": str(path)})
    assert "no image has come" in mapper.call("save_map").message
    mapper.connect(sensor_frames[0])
    set_pose(mapper, "odom", dock)
    until(lambda: "the pose is set" in mapper.log)
    mapper.step(sensor_frames[:10])
    answer = mapper.call("save_map")
    assert answer.success
    assert "in metres" in answer.message
    early = len(read_map(path).places)
    for index in range(10, 30):
        mapper.step([sensor_frames[index]], index)
        time.sleep(0.1)
    mapper.process.send_signal(signal.SIGINT)
    assert mapper.process.wait(60) == 0
    assert len(read_map(path).places) > early

    robot = start({"map.load": str(path), "mode": "mono"})
    transforms, corrected, paths = robot.listen("/tf", TFMessage), robot.listen("~/map_odom"), robot.listen("~/path")
    robot.connect(sensor_frames[0])
    robot.step(film([pose(z=20, yaw=3.0)] * 5))
    status = robot.status()
    assert (status["localised"], "not localised" in status["message"]) == ("no", True)
    assert {each.header.frame_id for message in transforms for each in message.transforms} == {"odom"}
    assert not corrected
    assert not paths

    robot.step([dark(sensor_frames[0])] * 4, 5)
    index = wait_for_localisation(robot, sensor_frames[20], 9, corrected)
    robot.step([sensor_frames[20]], index)
    until(lambda: stamp_of(corrected[-1]) == stamp_of(transforms[-1].transforms[0]) == stamp(index))
    tree = Transforms()
    tree.add(transforms[-1])
    assert np.allclose(tree.find("map", "base_link"), pose_of(corrected[-1]))
    assert distance(pose_of(corrected[-1]), dock @ base_at(drive(21)[-1])) < 0.3
    assert corrected[-1].pose.covariance[0] > 0.01**2
    assert robot.status()["localised"] == "yes"


@pytest.mark.slow
def test_set_pose_in_a_loaded_map_narrows_the_search_and_leaves_odom(start, sensor_frames):
    robot = start({"map.load": str(RELEASED)})
    corrected = robot.listen("~/map_odom")
    robot.connect(sensor_frames[0])
    set_pose(robot, "map", rigid(np.eye(3), (30, 0, 0)))
    until(lambda: "the map is searched within 1.5" in robot.log)
    for index in range(12):
        robot.step([sensor_frames[4]], index)
        time.sleep(0.1)
    assert not corrected
    set_pose(robot, "map", base_at(drive(5)[-1]))
    time.sleep(0.5)
    wait_for_localisation(robot, sensor_frames[4], 12, corrected)
    assert distance(pose_of(corrected[-1]), base_at(drive(5)[-1])) < 0.3
    assert distance(pose_of(robot.odometry[-1]), np.eye(4)) < 0.05


def test_a_save_that_fails_is_answered_and_the_node_goes_on(start, sensor_frames, tmp_path):
    folder = tmp_path / "stick"
    folder.mkdir()
    robot = start({"map.save": str(folder / "a.map")})
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:5])
    shutil.rmtree(folder)
    folder.write_text("")
    answer = robot.call("save_map")
    assert (answer.success, "cannot be written" in answer.message) == (False, True)
    robot.step(sensor_frames[5:8], 5)
    robot.expected_status = 1
    robot.process.send_signal(signal.SIGINT)
    robot.process.wait(60)
    assert robot.log.splitlines()[-1].startswith("voldor_node: error: map.save")


def test_a_cut_map_stops_the_start_with_one_line(start, tmp_path):
    (tmp_path / "a.map").write_bytes(RELEASED.read_bytes()[:1000])
    robot = start({"map.load": str(tmp_path / "a.map")}, expected_status=1)
    robot.process.wait(START_TIMEOUT)
    assert "is cut short" in robot.log.splitlines()[-1]
    assert "Traceback" not in robot.log


@pytest.mark.slow
def test_a_killed_worker_costs_no_place_and_a_closed_terminal_saves_the_map(start, sensor_frames, tmp_path):
    psutil = need("psutil")
    path = tmp_path / "a.map"
    robot = start({"map.save": str(path)})
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:3])
    for index in range(3, 30):  # Slowly, for a busy machine passes over keyframes.
        robot.step([sensor_frames[index]], index)
        assert robot.call("save_map").success
        time.sleep(0.1)
        if len(saved := read_map(path).places) > 2:
            break
    path.unlink()
    family = psutil.process_iter(["ppid", "cmdline"])  # This skips a process that ends meanwhile.
    (worker,) = [each for each in family if each.info["ppid"] == robot.process.pid and "spawn_main" in str(each.info)]
    worker.kill()
    robot.step(sensor_frames[index + 1 : index + 7], index + 1)
    robot.process.send_signal(signal.SIGHUP)
    assert robot.process.wait(120) == 0
    assert "the process for the places was lost" in robot.log
    assert "Traceback" not in robot.log
    assert len(read_map(path).places) >= len(saved) > 2
    assert np.allclose(read_map(path).places["pose"][: len(saved)], saved["pose"], atol=0.05)


def test_every_call_is_answered_under_the_nodes_own_name_even_as_it_ends(start, sensor_frames, tmp_path):
    robot = start({"map.save": str(tmp_path / "a.map")}, arguments=["-r", "/voldor/save_map:=/keep"])
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:5])
    client = robot.node.create_client(Trigger, "/keep", qos_profile=QoSProfile(depth=100))
    assert client.wait_for_service(30)
    time.sleep(1.0)
    calls = [client.call_async(Trigger.Request()) for _ in range(40)]
    until(calls[0].done)
    robot.process.send_signal(signal.SIGINT)
    until(lambda: all(each.done() for each in calls))
    assert all(each.result().success for each in calls)
    assert robot.process.wait(60) == 0


def test_the_map_is_saved_whatever_else_fails_at_the_end(start, sensor_frames, tmp_path, at_start_up):
    at_start_up(
        "import concurrent.futures\n"
        "shut_down = concurrent.futures.ThreadPoolExecutor.shutdown\n"
        "def fail(pool, **options):\n"
        "    shut_down(pool, **options)\n"
        "    assert not options.get('cancel_futures'), 'injected'\n"
        "concurrent.futures.ThreadPoolExecutor.shutdown = fail\n"
    )
    robot = start({"map.save": str(tmp_path / "a.map")})
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:5])
    robot.expected_status = 1
    robot.process.send_signal(signal.SIGTERM)
    robot.process.wait(60)
    assert "AssertionError: injected" in robot.log
    assert len(read_map(tmp_path / "a.map").places) > 0
