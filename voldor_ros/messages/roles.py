"""The parts that a robot's messages play, and the node's topic for each."""

import re
from typing import NamedTuple

from voldor_ros.config import Config, Mode
from voldor_ros.runtime.text_enum import TextEnum


class Role(TextEnum):
    """What an input is. Its text is the word in the flag `--ROLE-topic`, where there is one."""

    IMAGE = "image"
    INFO = "info"
    RIGHT = "right"
    RIGHT_INFO = "right_info"
    DEPTH = "depth"
    DEPTH_INFO = "depth_info"
    POINTS = "points"
    IMU = "imu"
    GYRO = "gyro"
    ACCEL = "accel"
    WHEELS = "wheels"
    STATIC_TF = "tf"
    MOVING_TF = "moving_tf"


class Topic(NamedTuple):
    """One input of the node."""

    name: str
    kind: str
    """Its type's name."""
    package: str = "sensor_msgs"
    depth: int = 5
    """Messages that may queue, by default as in ROS's profile for sensor data."""
    transports: tuple[str, ...] = ("",)
    """The endings under which it can be read, best first. image_transport advertises others too, which never send."""


CAMERA_TRANSPORTS = ("", "/compressed", "/ffmpeg", "/foxglove")
DEPTH_TRANSPORTS = ("", "/compressedDepth", "/compressed")
_TRANSPORT = re.compile(r"/(compressed|compressedDepth|zstd|ffmpeg|foxglove)$")
INPUTS = {
    Role.IMAGE: Topic("image", "Image", transports=CAMERA_TRANSPORTS),
    Role.INFO: Topic("camera_info", "CameraInfo"),
    Role.RIGHT: Topic("right/image", "Image", transports=CAMERA_TRANSPORTS),
    Role.RIGHT_INFO: Topic("right/camera_info", "CameraInfo"),
    Role.DEPTH: Topic("depth/image", "Image", transports=DEPTH_TRANSPORTS),
    Role.DEPTH_INFO: Topic("depth/camera_info", "CameraInfo"),
    Role.POINTS: Topic("points", "PointCloud2"),
}
IMU_AND_WHEELS = {
    Role.IMU: Topic("imu", "Imu", depth=400),
    Role.GYRO: Topic("gyro", "Imu", depth=400),
    Role.ACCEL: Topic("accel", "Imu", depth=400),
    Role.WHEELS: Topic("wheel/odom", "Odometry", package="nav_msgs", depth=100),
}
"""The inputs that join any mode, and of which every message counts."""
INFOS = (Role.INFO, Role.RIGHT_INFO, Role.DEPTH_INFO)
PARTNERS = {Mode.STEREO: Role.RIGHT, Mode.RGBD: Role.DEPTH, Mode.LIDAR: Role.POINTS}
"""Each mode's second input, richest first."""


def imu_and_wheel_roles(config: Config) -> list[Role]:
    """The roles of the IMU and the wheels that the settings allow."""
    return [role for role in IMU_AND_WHEELS if (config.wheels if role is Role.WHEELS else config.imu).enabled]


def roles_in(mode: Mode) -> list[Role]:
    """The inputs that a mode reads."""
    roles = [Role.IMAGE, Role.INFO]
    if mode is Mode.STEREO:
        roles.append(Role.RIGHT_INFO)
    if mode is Mode.RGBD:
        roles.append(Role.DEPTH_INFO)
    if mode in PARTNERS:
        roles.append(PARTNERS[mode])
    return roles


def without_transport(topic: str) -> str:
    """An image topic's base name."""
    return _TRANSPORT.sub("", topic)


def info_topic_beside(image: str) -> str:
    """Where convention puts an image topic's camera_info."""
    namespace, slash, _ = without_transport(image).rpartition("/")
    return f"{namespace}{slash}camera_info"


def is_named_rectified(topic: str) -> bool:
    """Whether the topic has the name that image_proc and most drivers give to rectified images."""
    return "rect" in topic.replace("unrect", "")
