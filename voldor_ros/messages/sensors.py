"""A shot as the messages that a robot's drivers would send, on the node's own input topics."""

from collections.abc import Iterator

from voldor_ros.messages import outgoing
from voldor_ros.messages.outgoing import Message
from voldor_ros.recordings.interface import Shot

INPUTS = {
    "image": ("image", "Image"),
    "info": ("camera_info", "CameraInfo"),
    "right": ("right/image", "Image"),
    "right_info": ("right/camera_info", "CameraInfo"),
    "depth": ("depth/image", "Image"),
    "points": ("points", "PointCloud2"),
}
"""Each role's topic, and its type in sensor_msgs."""


def sensor_messages(shot: Shot, stamp: int) -> Iterator[tuple[str, Message]]:
    """By role, the image last. The role `tf` is for /tf_static."""
    head, extras, lidar = outgoing.header(stamp, shot.frame_id), shot.extras, f"{shot.frame_id}_lidar"
    right_head = outgoing.header(stamp, f"{shot.frame_id}_right")
    if shot.rig.camera_from_lidar is not None:
        yield "tf", outgoing.transforms(stamp, [(shot.frame_id, lidar, shot.rig.camera_from_lidar)])
    yield from zip(("info", "right_info"), outgoing.camera_infos((head, right_head), shot.rig), strict=False)
    if extras.right is not None:
        yield "right", outgoing.image(right_head, extras.right)
    if extras.depth is not None:
        yield "depth", outgoing.image(head, extras.depth, is_depth=True)
    if extras.points is not None:
        yield "points", outgoing.cloud(outgoing.header(stamp, lidar), extras.points, times=extras.point_times)
    yield "image", outgoing.image(head, shot.image)
