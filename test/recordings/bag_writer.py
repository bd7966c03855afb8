"""Writes sensor frames as bags, with rosbags."""

from rosbags import rosbag1, rosbag2

from test.support import stamp as stamp_at
from voldor_ros.messages.driver_messages import extra_camera_messages, reading_message, sensor_messages
from voldor_ros.messages.roles import IMU_AND_WHEELS, INPUTS, Role
from voldor_ros.recordings.bags.storage import typestore
from voldor_ros.results.result_bag import build

KINDS = {role: (f"/{each.name}", f"{each.package}/msg/{each.kind}") for role, each in (INPUTS | IMU_AND_WHEELS).items()}
KINDS[Role.STATIC_TF] = "/tf_static", "tf2_msgs/msg/TFMessage"
KINDS[Role.MOVING_TF] = "/tf", "tf2_msgs/msg/TFMessage"


def _for_ros1(value):
    if isinstance(value, list):
        return [_for_ros1(each) for each in value]
    if not isinstance(value, dict):
        return value
    renamed = {key.upper() if key in ("d", "k", "r", "p") else key: _for_ros1(each) for key, each in value.items()}
    return renamed | {"seq": 0}


def messages_of(sensor_frame, stamp):
    """Each as its time, its topic, its type and itself."""
    return [(stamp, *KINDS[role], message) for role, message in sensor_messages(sensor_frame, stamp)]


def write_bag(path, stamped_sensor_frames, storage="mcap", compression=None, topics=(), readings=()):
    """`storage` is ros1, mcap or sqlite3. `compression` is a format for ROS 1, and a mode for ROS 2."""

    def messages():
        waiting = sorted(readings, key=lambda reading: -reading.stamp)
        for stamp, sensor_frame in stamped_sensor_frames:
            due = []
            while waiting and waiting[-1].stamp <= stamp:
                due.append((waiting[-1].role, reading_message(waiting.pop(), sensor_frame)))
            for role, message in [*due, *sensor_messages(sensor_frame, stamp)]:
                topic, kind = KINDS[role]
                yield from ((stamp, name, kind, message) for name in dict(topics).get(role, [topic]))

    return _write(path, messages(), storage, compression)


def write_messages(path, messages):
    """An MCAP bag of such messages, in any order."""
    return _write(path, sorted(messages, key=lambda each: each[0]), "mcap", compression=None)


def write_rig_bag(path, sensor_frames, without=()):
    """With their extra cameras, and without these topics."""
    messages = []
    for index, sensor_frame in enumerate(sensor_frames):
        messages += messages_of(sensor_frame, stamp_at(index))
        for topic, message in extra_camera_messages(sensor_frame, stamp_at(index)):
            messages.append((stamp_at(index) + 1, topic.name, f"sensor_msgs/msg/{topic.kind}", message))
    return write_messages(path, [each for each in messages if each[1] not in without])


def _write(path, messages, storage, compression):
    store, connections = typestore(storage == "ros1"), {}
    if storage == "ros1":
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 300_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression.upper()])
    else:
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression.upper()], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for stamp, topic, kind, message in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            if storage == "ros1":
                data = store.serialize_ros1(build(store, kind, _for_ros1(message)), kind)
            else:
                data = store.serialize_cdr(build(store, kind, message), kind)
            writer.write(connections[topic], stamp, data)
    return path
