"""Bags as robots record them: their transports, their frames, and the files of each version of rosbag2."""

import re
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from test.recordings.bag_writer import messages_of, write_bag, write_messages
from test.recordings.encoding import packets_of
from test.support import CAMERA, STILL_HALL, angle, camera_yaml, distance, drive, film, need, pose, stamp, track
from voldor_ros import Camera, Config, VoldorError
from voldor_ros.geometry.base_plane import LOOKING_FORWARD
from voldor_ros.geometry.lie import invert
from voldor_ros.messages import outgoing
from voldor_ros.messages.tf.transforms import Link
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

COMPRESSED = "sensor_msgs/msg/CompressedImage"
INFO = "sensor_msgs/msg/CameraInfo"
TF = "tf2_msgs/msg/TFMessage"


@pytest.fixture(scope="module")
def sensor_frames():
    return film(drive(8), "stereo")


@pytest.fixture(scope="module")
def mono(sensor_frames):
    return [
        sensor_frame._replace(rig=sensor_frame.rig.without_right(), extras=sensor_frame.extras._replace(right=None))
        for sensor_frame in sensor_frames
    ]


def read(path, topics=(), **settings):
    recording = open_recording(path, Options(Config().update(settings), topics=dict(topics)))
    return recording.mode, [capture.load() for capture in recording.captures]


def head(index, frame="camera"):
    return outgoing.header(stamp(index), frame)


def compressed(index, description, data):
    return {"header": head(index), "format": description, "data": np.asarray(data, np.uint8).ravel()}


def packet_message(kind, index, codec, data):
    if "CompressedVideo" in kind:
        return {"timestamp": outgoing.time(stamp(index)), "frame_id": "camera", "format": codec, "data": data}
    if "FFMPEGPacket" in kind:
        sizes = {"width": 320, "height": 200, "pts": index, "flags": 0, "is_bigendian": False}
        return {"header": head(index), "encoding": f"lib{codec.replace('h', 'x')}", "data": data, **sizes}
    return compressed(index, codec, data)


@pytest.mark.parametrize(
    ("kind", "codec"),
    [
        (COMPRESSED, "h264"),
        (COMPRESSED, "h265"),
        ("foxglove_msgs/msg/CompressedVideo", "h264"),
        ("ffmpeg_image_transport_msgs/msg/FFMPEGPacket", "h265"),
    ],
)
def test_video_begins_at_its_first_key_frame_and_survives_a_stride(tmp_path, mono, kind, codec):
    packets = packets_of([sensor_frame.image for sensor_frame in mono], f"lib{codec.replace('h', 'x')}", key_period=3)
    messages = [(stamp(0), "/camera_info", INFO, outgoing.camera_info(head(0), CAMERA))]
    messages += [(stamp(k), "/image/x", kind, packet_message(kind, k, codec, packets[k])) for k in range(1, 8)]
    captures = list(open_recording(write_messages(tmp_path / "a", messages), Options(), stride=2).captures)
    assert [capture.stamp for capture in captures] == [stamp(3), stamp(5), stamp(7)]
    assert cv2.absdiff(captures[-1].load().image, mono[7].image).mean() < 4


def test_every_transport_was_recorded(tmp_path, mono):
    messages = [(stamp(0), "/color/camera_info", INFO, outgoing.camera_info(head(0), CAMERA))]
    depth = cv2.imencode(".png", np.full((200, 320), 1500, np.uint16))[1]
    for index, sensor_frame in enumerate(mono[:2]):
        sent = {
            "/color/image_raw/compressed": ("bgr8; png compressed bgr8", cv2.imencode(".png", sensor_frame.image)[1]),
            "/color/image_raw/compressedDepth": ("", []),
            "/color/image_raw/zstd": ("zstd", [1, 2, 3]),
            "/depth/image_raw/compressed": ("16UC1; jpeg compressed ", []),
            "/depth/image_raw/compressedDepth": ("16UC1; compressedDepth png", np.append(np.zeros(12), depth)),
            "/depth/image_raw/zstd": ("zstd", [1, 2, 3]),
        }
        messages += [(stamp(index), topic, COMPRESSED, compressed(index, *each)) for topic, each in sent.items()]
    path = write_messages(tmp_path / "a", messages)
    for topics in ({}, {"image": "/color/image_raw"}):
        mode, (_, sensor_frame) = read(path, topics)
        assert (mode, sensor_frame.extras.depth[5, 5]) == ("rgbd", 1500)
        assert np.array_equal(sensor_frame.image, mono[1].image)


def test_parts_that_are_named_by_a_counter_and_a_time(tmp_path, mono):
    (tmp_path / "all").mkdir()
    for part in range(3):
        written = write_bag(tmp_path / str(part), [(stamp(part), mono[part])])
        shutil.move(next(written.glob("*.mcap")), tmp_path / f"all/{part}_run_2026_03_09-10_0{part}_59.mcap")
    assert len(read(tmp_path / "all")[1]) == 3


@pytest.mark.parametrize(("has_indexes", "schema_encoding"), [(False, "ros2msg"), (True, "unknown")])
def test_an_mcap_file_without_message_indexes_or_definitions(tmp_path, mono, has_indexes, schema_encoding, caplog):
    reader, writer = need("mcap.reader"), need("mcap.writer")
    source = next(write_bag(tmp_path / "a", [(stamp(k), mono[k]) for k in range(3)]).glob("*.mcap"))
    with open(source, "rb") as original, open(tmp_path / "b.mcap", "wb") as copy:
        mcap = writer.Writer(copy, index_types=writer.IndexType.ALL if has_indexes else writer.IndexType.CHUNK)
        mcap.start(profile="ros2")
        channels = {}
        for schema, channel, message in reader.make_reader(original).iter_messages():
            if channel.topic not in channels:
                number = mcap.register_schema(schema.name, schema_encoding, schema.data)
                channels[channel.topic] = mcap.register_channel(channel.topic, "cdr", number)
            mcap.add_message(channels[channel.topic], message.log_time, message.data, message.publish_time)
        mcap.finish()
    assert len(read(tmp_path / "b.mcap")[1]) == 3
    assert "cut short" not in caplog.text


def test_kittis_rectified_images_under_the_name_of_raw_ones(tmp_path, caplog):
    raw = Camera(1242, 375, 984.2, 980.8, 690.0, 233.2, (-0.37, 0.2, 0.002, 0.001, -0.07))
    rectified = Camera(1242, 375, 721.5, 721.5, 609.6, 172.9)
    info = outgoing.camera_info(head(0), raw) | {"p": outgoing.camera_info(head(0), rectified)["p"]}
    image = outgoing.image(head(0), np.zeros((375, 1242), np.uint8))
    messages = [(stamp(0), "/a/camera_info", INFO, info), (stamp(0), "/a/image_raw", "sensor_msgs/msg/Image", image)]
    path = write_messages(tmp_path / "a", messages)
    assert read(path)[1][0].rig.camera == rectified
    assert "taken to be rectified" in caplog.text
    assert read(path, **{"image.rectified": "no"})[1][0].rig.camera == raw


def test_both_views_in_one_topic(tmp_path, sensor_frames, mono):
    joined = [
        sensor_frame._replace(image=np.hstack([sensor_frame.image, both.extras.right]))
        for sensor_frame, both in zip(mono, sensor_frames, strict=True)
    ]
    path = write_bag(tmp_path / "a", [(stamp(k), joined[k]) for k in range(2)])
    (tmp_path / "left.yaml").write_text(camera_yaml())
    (tmp_path / "right.yaml").write_text(camera_yaml(baseline=0.3))
    for wanted in ("auto", "stereo"):
        mode, (_, sensor_frame) = read(path, mode=wanted, calibration=tmp_path / "left.yaml")
        assert mode == "stereo"
        assert np.array_equal(sensor_frame.image, sensor_frames[1].image)
        assert np.array_equal(sensor_frame.extras.right, sensor_frames[1].extras.right)


def test_depth_from_a_camera_of_its_own_is_registered(tmp_path):
    depth_camera, camera_from_depth = Camera(240, 180, 140.0, 140.0, 119.5, 89.5), pose(0.3, yaw=0.03)
    registered = film(drive(3), "rgbd")
    own = []
    for sensor_frame, camera_pose in zip(registered, drive(3), strict=True):
        depth = STILL_HALL.render(depth_camera, camera_pose @ camera_from_depth).depth
        rig = replace(sensor_frame.rig, depth_camera=depth_camera, camera_from_depth=camera_from_depth)
        own.append(sensor_frame._replace(rig=rig, extras=sensor_frame.extras._replace(depth=depth)))
    _, found = read(write_bag(tmp_path / "a", [(stamp(k), sensor_frame) for k, sensor_frame in enumerate(own)]))
    assert found[0].rig.same_as(own[0].rig)
    ratios = track(found)[0].depth / track(registered)[0].depth
    assert np.isfinite(ratios).mean() > 0.85
    assert np.nanquantile(np.abs(ratios - 1), 0.9) < 0.05


def test_registered_depth_with_a_camera_info_is_left_as_it_is(tmp_path):
    (sensor_frame,) = film(drive(1), "rgbd")
    for name, info in (("same", CAMERA.resized(160, 100)), ("of another frame", replace(CAMERA, fx=150.0))):
        message = outgoing.camera_info(head(0, "camera" if name == "same" else "infrared"), info)
        messages = [(stamp(0), "/depth/camera_info", INFO, message), *messages_of(sensor_frame, stamp(0))]
        assert read(write_messages(tmp_path / name, messages))[1][0].rig.depth_camera is None


@pytest.mark.parametrize(
    ("frame", "rotation", "settings", "is_body"),
    [
        ("camera_link", np.eye(4), {}, True),
        ("camera_link", pose(yaw=0.6), {}, True),
        ("camera_link", LOOKING_FORWARD, {}, False),
        ("camera_link", np.diag([1.0, -1, -1, 1]), {}, False),
        ("ceiling_optical", np.eye(4), {}, False),
        ("ceiling", np.eye(4), {"image.axes": "optical"}, False),
        ("steep", pose(yaw=1.4), {"image.axes": "body"}, True),
    ],
)
def test_which_frames_are_taken_for_a_bodys(tmp_path, mono, frame, rotation, settings, is_body):
    extrinsics = outgoing.transforms(0, [Link("base_link", frame, rotation)])
    messages = [(stamp(0), "/tf_static", TF, extrinsics), *messages_of(mono[0]._replace(frame_id=frame), stamp(0))]
    (sensor_frame,) = read(write_messages(tmp_path / "a", messages), **settings)[1]
    assert np.allclose(invert(sensor_frame.camera_from_base), rotation @ LOOKING_FORWARD if is_body else rotation)


def test_extrinsics_on_tf_are_interpolated_to_each_image(tmp_path, mono):
    def extrinsics(index):
        return LOOKING_FORWARD @ pose(0.1, yaw=0.05 * index)

    messages = [each for k, sensor_frame in enumerate(mono) for each in messages_of(sensor_frame, stamp(k))]
    for index in np.arange(-0.25, 8, 0.04):
        time = stamp(0) + round(index * 1e8)
        links = [Link("base_link", "camera", extrinsics(index)), Link("odom", "base_link", pose(index))]
        messages.append((time + 30_000_000, "/tf", TF, outgoing.transforms(time, links)))
    for index, sensor_frame in enumerate(read(write_messages(tmp_path / "a", messages))[1]):
        assert angle(invert(sensor_frame.camera_from_base), extrinsics(index)) < 1e-6
        assert distance(invert(sensor_frame.camera_from_base), extrinsics(index)) < 1e-6
        assert [link.child for link in sensor_frame.links] == ["camera"]


@pytest.mark.parametrize(
    ("topic", "change", "message"),
    [
        ("/image", {"data": np.zeros(9, np.uint8)}, r"too short.*/image held 320x200 'bgr8' in 9 bytes.*1\.000 s"),
        ("/camera_info", {"k": np.zeros(9), "p": np.zeros(12)}, r"voldor calibrate.*/camera_info held 320x200.* fx 0"),
    ],
)
def test_a_complaint_names_the_topic_and_what_it_held(tmp_path, mono, topic, change, message):
    messages = [(*each[:3], each[3] | change) if each[1] == topic else each for each in messages_of(mono[0], stamp(0))]
    (capture,) = open_recording(write_messages(tmp_path / "a", messages), Options()).captures
    with pytest.raises(VoldorError) as raised:
        capture.load()
    assert re.search(message, capture.complaint(raised.value))
