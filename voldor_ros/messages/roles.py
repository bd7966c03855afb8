"""The parts that a robot's messages play, and the node's topic for each."""

from typing import NamedTuple

from voldor_ros.config import Mode
from voldor_ros.runtime.text_enum import TextEnum


class Role(TextEnum):
    """Its text is the word in the flag `--ROLE-topic`, where there is one."""

    IMAGE = "image"
    INFO = "info"
    RIGHT = "right"
    RIGHT_INFO = "right_info"
    DEPTH = "depth"
    POINTS = "points"
    STATIC_TF = "tf"


class Topic(NamedTuple):
    """One input of the node."""

    name: str
    kind: str
    """Its type in sensor_msgs."""


INPUTS = {
    Role.IMAGE: Topic("image", "Image"),
    Role.INFO: Topic("camera_info", "CameraInfo"),
    Role.RIGHT: Topic("right/image", "Image"),
    Role.RIGHT_INFO: Topic("right/camera_info", "CameraInfo"),
    Role.DEPTH: Topic("depth/image", "Image"),
    Role.POINTS: Topic("points", "PointCloud2"),
}
INFOS = (Role.INFO, Role.RIGHT_INFO)
PARTNERS = {Mode.STEREO: Role.RIGHT, Mode.RGBD: Role.DEPTH, Mode.LIDAR: Role.POINTS}
"""Each mode's second input, richest first."""


def roles_in(mode: Mode) -> list[Role]:
    """The inputs that a mode reads."""
    roles = [Role.IMAGE, Role.INFO]
    if mode is Mode.STEREO:
        roles.append(Role.RIGHT_INFO)
    if mode in PARTNERS:
        roles.append(PARTNERS[mode])
    return roles
