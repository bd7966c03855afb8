import re
import time

import cv2
import numpy as np
import pytest

from test.support import camera_yaml, distance, drive, film, need, pose, stamp
from voldor_ros.messages import outgoing
from voldor_ros.messages.driver_messages import sensor_messages
from voldor_ros.pipeline.frame import Extras

need("rclpy")
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from test.ros.robot import pose_of, until
from voldor_ros.messages.decoding.images import decode_image
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill


def travelled(odometry):
    return distance(pose_of(odometry), np.eye(4))


@pytest.mark.slow
def test_a_best_effort_driver_that_starts_late(start, sensor_frames):
    robot = start(qos=qos_profile_sensor_data)
    until(lambda: "no message on /image" in robot.log)
    assert int(re.search(r"/image for (\d+) s: nothing publishes it", robot.log)[1]) <= 5
    assert "/image" in robot.status()["message"]
    robot.connect(sensor_frames[0])
    for index, sensor_frame in enumerate(sensor_frames):
        robot.send(sensor_frame, stamp(index))
        time.sleep(0.1)
    assert len(robot.odometry) > 10
    assert travelled(robot.odometry[-1]) > 4


@pytest.mark.slow
def test_an_input_qos_that_cannot_match_is_named(start, sensor_frames):
    robot = start({"input_qos": "reliable"}, qos=qos_profile_sensor_data)
    robot.insist(sensor_frames, "best-effort, but input_qos is reliable")
    assert not robot.odometry


@pytest.mark.slow
def test_a_silent_partner_and_then_an_offset_are_named(start, sensor_frames):
    robot = start({"mode": "rgbd"})
    robot.connect(sensor_frames[0])
    robot.insist(
        sensor_frames, "no message on /depth/image", change=lambda role, message: None if role == "depth" else message
    )
    for index in range(100):
        late = outgoing.header(stamp(1000 + 5 * index + 1), "camera")
        robot.send(
            sensor_frames[0],
            stamp(1000 + 5 * index),
            lambda role, each: each | {"header": late} if role == "depth" else each,
        )
        time.sleep(0.3)
        if "offset of +100 ms" in robot.log:
            break
    assert "the limit is 25 ms" in robot.log
    assert not robot.odometry


def test_camera_info_of_zeros_and_then_a_latched_one_with_binning(start, sensor_frames):
    robot = start({"mode": "rgbd"})
    full = sensor_frames[0].rig.camera.resized(640, 400)
    latched = robot.node.create_publisher(CameraInfo, "camera_info", LATCHED)
    latched.publish(CameraInfo())
    without = {"change": lambda role, message: None if role == "info" else message}
    robot.insist(sensor_frames, "uncalibrated", **without)
    assert not robot.odometry
    latched.publish(
        fill(CameraInfo(), outgoing.camera_info(outgoing.header(0, "camera"), full) | {"binning_x": 2, "binning_y": 2})
    )
    time.sleep(0.5)
    assert travelled(robot.step(sensor_frames[:15], 400, **without)) == pytest.approx(
        distance(drive(15)[-1], np.eye(4)), abs=0.25
    )
    assert "rescaling" not in robot.log


@pytest.mark.slow
def test_swapped_cameras_then_no_baseline_then_one_from_tf(start):
    need("tf2_msgs")
    robot, sensor_frames = start({"mode": "stereo"}), film(drive(12), "stereo")

    def with_offset(value):
        return lambda role, each: (
            each | {"p": np.where(np.arange(12) == 3, value, each["p"])} if role == "right_info" else each
        )

    robot.connect(sensor_frames[0])
    robot.insist(sensor_frames, "look swapped", change=with_offset(69.0))
    robot.insist(sensor_frames, "baseline is missing", change=with_offset(0.0))
    assert not robot.odometry
    time.sleep(0.5)
    links = [("camera", "camera_right", pose(0.3))]
    robot.node.create_publisher(TFMessage, "/tf_static", LATCHED).publish(
        fill(TFMessage(), outgoing.transforms(0, links))
    )
    time.sleep(1.5)
    last = robot.step(sensor_frames, 400, change=with_offset(0.0))
    assert travelled(last) == pytest.approx(distance(drive(12)[-1], np.eye(4)), abs=0.05)


@pytest.mark.slow
def test_compressed_images_and_a_calibration_file(start, sensor_frames, tmp_path):
    (tmp_path / "camera.yaml").write_text(camera_yaml())
    robot = start({"calibration": str(tmp_path / "camera.yaml")})
    publisher = robot.node.create_publisher(CompressedImage, "image/compressed", 10)
    until(publisher.get_subscription_count)
    time.sleep(0.5)
    for index, sensor_frame in enumerate(sensor_frames[:10]):
        data = cv2.imencode(".jpg", sensor_frame.image)[1].ravel()
        publisher.publish(
            fill(CompressedImage(), {"header": outgoing.header(stamp(index), "c"), "format": "jpeg", "data": data})
        )
        until(lambda: len(robot.odometry) > index)
    status = robot.status()
    assert (status["state"], status["scale_source"], status["flow_backend"]) == ("tracking", "arbitrary", "dis")
    assert "camera_height" in status["scale"]
    assert "camera_height" in robot.log


def test_bad_messages_are_counted_and_the_node_goes_on(start, sensor_frames):
    robot = start()
    robot.connect(sensor_frames[0])
    robot.step(sensor_frames[:5])
    faults = [{"data": np.zeros(10, np.uint8)}, {"encoding": "nonsense"}, {"width": 0}, {"width": 100, "step": 300}]
    for index, fault in enumerate(faults, 5):
        robot.send(sensor_frames[5], stamp(index), lambda role, each: each | fault if role == "image" else each)
        time.sleep(0.3)
    last = robot.step(sensor_frames[5:15], 9)
    assert robot.status()["frames_rejected"] == "4"
    assert travelled(last) == pytest.approx(distance(drive(15)[-1], np.eye(4)), abs=0.05)


@pytest.mark.parametrize("topic", ["image_raw", "image_rect"])
def test_the_topics_name_says_whether_d_applies(start, sensor_frames, topic):
    robot = start(arguments=["-r", f"image:={topic}"])
    robot.connect(sensor_frames[0])
    depths = robot.listen("~/depth/image")
    time.sleep(0.5)
    robot.step(
        sensor_frames[:1],
        change=lambda role, each: each | {"d": np.array([0.4, 0, 0, 0, 0])} if role == "info" else each,
    )
    assert np.isnan(decode_image(until(lambda: depths)[0])[2, 2]) == (topic == "image_raw")


def test_an_unusual_encoding_goes_through_the_real_cv_bridge(sensor_frames):
    try:
        import cv_bridge  # noqa: F401
    except ImportError:
        pytest.skip("cv_bridge does not import")
    gray = sensor_frames[0].image[..., 1]
    message = dict(sensor_messages(sensor_frames[0]._replace(image=gray.astype(np.uint16)), 0))["image"]
    decoded = decode_image(fill(Image(), message | {"encoding": "16SC1"}))
    assert np.corrcoef(decoded.ravel(), gray.ravel())[0, 1] > 0.99


@pytest.mark.slow
def test_a_depth_camera_that_starts_later_on_its_own_clock_costs_no_frame(start, sensor_frames):
    def with_another_clock(role, message):
        return message | {"header": outgoing.header(7 * 10**10, "camera")} if role == "depth" else message

    robot = start()
    robot.connect(sensor_frames[0]._replace(extras=Extras()))
    robot.step([sensor_frame._replace(extras=Extras()) for sensor_frame in sensor_frames[:4]])
    index = 4
    while "/depth/image has appeared, but is not used: the stamps do not pair up" not in robot.log:
        robot.step([sensor_frames[min(index, 20)]], index, change=with_another_clock)
        time.sleep(0.1)
        index += 1
        assert index < 300
    assert re.search(r"raise max_offset \(frame \d+, stamp \d+\.\d00\)", robot.log)
    robot.step(sensor_frames[20:30], index)
    assert robot.status()["mode"] == "rgbd"
