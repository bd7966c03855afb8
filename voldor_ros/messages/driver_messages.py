"""A sensor frame as the messages that a robot's drivers would send."""

from collections.abc import Iterator

import numpy as np

from voldor_ros.geometry.camera import ExtraCamera, Rig
from voldor_ros.geometry.rectify import baseline_axis, rectifying_rotation
from voldor_ros.messages import outgoing
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.messages.outgoing import Message
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.messages.roles import INPUTS, Role, Topic, info_topic_beside, without_transport
from voldor_ros.messages.tf.transforms import Link


def sensor_messages(sensor_frame: SensorFrame, stamp: int) -> Iterator[tuple[Role, Message]]:
    """The frame's messages with their roles, the image last."""
    extras = sensor_frame.extras
    lidar_frame = f"{sensor_frame.frame_id}_lidar"
    head = outgoing.header(stamp, sensor_frame.frame_id)
    right_head = outgoing.header(stamp, f"{sensor_frame.frame_id}_right")
    depth_head = (
        head
        if sensor_frame.rig.depth_camera is None
        else outgoing.header(stamp, f"{sensor_frame.frame_id}_depth_optical")
    )
    transforms = {
        lidar_frame: sensor_frame.rig.camera_from_lidar,
        depth_head["frame_id"]: sensor_frame.rig.camera_from_depth,
        _imu_frame(sensor_frame): sensor_frame.imu.camera_from_imu if sensor_frame.imu else None,
        **{_extra_frame(sensor_frame, each): each.camera_from_extra for each in sensor_frame.rig.extra_cameras},
    }
    if links := [
        Link(sensor_frame.frame_id, frame, transform)
        for frame, transform in transforms.items()
        if transform is not None
    ]:
        yield Role.STATIC_TF, outgoing.transforms(stamp, links)
    if sensor_frame.links:
        yield Role.MOVING_TF, outgoing.transforms(stamp, sensor_frame.links)
    yield from _camera_infos(sensor_frame.rig, head, right_head)
    if sensor_frame.rig.depth_camera is not None:
        yield Role.DEPTH_INFO, outgoing.camera_info(depth_head, sensor_frame.rig.depth_camera)
    if extras.right is not None:
        yield Role.RIGHT, outgoing.image(right_head, extras.right)
    if extras.depth is not None:
        yield Role.DEPTH, outgoing.image(depth_head, extras.depth, is_depth=True)
    if extras.points is not None:
        yield Role.POINTS, outgoing.cloud(outgoing.header(stamp, lidar_frame), extras.points, times=extras.point_times)
    if not sensor_frame.is_silent:
        yield Role.IMAGE, outgoing.image(head, sensor_frame.image)


def extra_camera_messages(sensor_frame: SensorFrame, stamp: int) -> Iterator[tuple[Topic, Message]]:
    """The same of its extra cameras, whose names are their topics. Each has a camera_info, even without an image."""
    for extra in sensor_frame.rig.extra_cameras:
        image, seconds = (sensor_frame.extras.extra_images or {}).get(extra.name, (None, stamp / 1e9))
        head = outgoing.header(stamp + round(1e9 * (seconds - stamp / 1e9)), _extra_frame(sensor_frame, extra))
        yield INPUTS[Role.INFO]._replace(name=info_topic_beside(extra.name)), outgoing.camera_info(head, extra.camera)
        if image is not None:
            yield INPUTS[Role.IMAGE]._replace(name=without_transport(extra.name)), outgoing.image(head, image)


def reading_message(reading: Reading, sensor_frame: SensorFrame) -> Message:
    """A reading's message, from the IMU or the wheels of this sensor frame. The wheels' pose stays at zero."""
    if reading.role is Role.IMU:
        return outgoing.imu(outgoing.header(reading.stamp, _imu_frame(sensor_frame)), reading.values)
    unknown = np.zeros((6, 6))
    head = outgoing.header(reading.stamp, "")
    return outgoing.odometry(
        head, "", pose=np.eye(4), covariance=unknown, twist=reading.values, twist_covariance=unknown
    )


def _extra_frame(sensor_frame: SensorFrame, extra: ExtraCamera) -> str:
    return f"{sensor_frame.frame_id}_extra{sensor_frame.rig.extra_cameras.index(extra) + 1}_optical"


def _imu_frame(sensor_frame: SensorFrame) -> str:
    return f"{sensor_frame.frame_id}_imu"


def _camera_infos(rig: Rig, head: Message, right_head: Message) -> Iterator[tuple[Role, Message]]:
    if rig.right is None or rig.right_from_left is None:
        yield Role.INFO, outgoing.camera_info(head, rig.camera)
        return
    left_from_right = np.linalg.inv(rig.right_from_left)
    rectified_from_left = rectifying_rotation(left_from_right)
    baseline = float(np.linalg.norm(left_from_right[:3, 3]))
    yield Role.INFO, outgoing.camera_info(head, rig.camera, rectified_from_left)
    rotation, axis = rectified_from_left @ left_from_right, baseline_axis(left_from_right)
    yield Role.RIGHT_INFO, outgoing.camera_info(right_head, rig.right, rotation, baseline, axis)
