"""The messages that go out, as nested dictionaries: rclpy and the bag writer each make their own objects of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import rigid, to_quaternion
from voldor_ros.geometry.rectify import row_aligning_rotation
from voldor_ros.messages.transforms import Link

Message = dict[str, Any]

_ENCODINGS = {("uint8", 2): "mono8", ("uint8", 3): "bgr8", ("uint16", 2): "mono16", ("float32", 2): "32FC1"}
_FLOAT32 = 7


def header(stamp: int, frame: str) -> Message:
    """std_msgs/Header, for a stamp in nanoseconds."""
    return {"stamp": {"sec": stamp // 10**9, "nanosec": stamp % 10**9}, "frame_id": frame}


def _vector(values: np.ndarray) -> Message:
    return dict(zip("xyzw", values.tolist(), strict=False))


def _pose(pose: np.ndarray) -> Message:
    return {"position": _vector(pose[:3, 3]), "orientation": _vector(to_quaternion(pose))}


def odometry(head: Message, child: str, pose: np.ndarray, twist: np.ndarray, *covariances: np.ndarray) -> Message:
    """nav_msgs/Odometry, with the pose's and the twist's covariance."""
    velocity = {"linear": _vector(twist[:3]), "angular": _vector(twist[3:])}
    return {
        "header": head,
        "child_frame_id": child,
        "pose": {"pose": _pose(pose), "covariance": covariances[0].ravel()},
        "twist": {"twist": velocity, "covariance": covariances[1].ravel()},
    }


def transforms(stamp: int, links: Iterable[Link]) -> Message:
    """tf2_msgs/TFMessage."""
    listed = [
        {
            "header": header(stamp, parent),
            "child_frame_id": child,
            "transform": dict(zip(("translation", "rotation"), _pose(pose).values(), strict=True)),
        }
        for parent, child, pose in links
    ]
    return {"transforms": listed}


def path(head: Message, stamps: Iterable[int], poses: Iterable[np.ndarray]) -> Message:
    """nav_msgs/Path."""
    pairs = zip(stamps, poses, strict=True)
    return {
        "header": head,
        "poses": [{"header": header(t, head["frame_id"]), "pose": _pose(pose)} for t, pose in pairs],
    }


def image(head: Message, pixels: np.ndarray, is_depth: bool = False) -> Message:
    """sensor_msgs/Image."""
    pixels = np.ascontiguousarray(pixels[..., :3] if pixels.ndim == 3 else pixels)
    encoding = _ENCODINGS.get((pixels.dtype.name, pixels.ndim), "bgr16")
    return {
        "header": head,
        "height": pixels.shape[0],
        "width": pixels.shape[1],
        "encoding": "16UC1" if is_depth and encoding == "mono16" else encoding,
        "is_bigendian": 0,
        "step": pixels.strides[0],
        "data": pixels.view(np.uint8).ravel(),
    }


def camera_info(head: Message, camera: Camera, rotation: np.ndarray | None = None, baseline: float = 0.0) -> Message:
    """sensor_msgs/CameraInfo."""
    return {
        "header": head,
        "height": camera.height,
        "width": camera.width,
        "distortion_model": camera.model,
        "d": np.array(camera.distortion or (0.0,) * 5),
        "k": camera.matrix.ravel(),
        "r": (np.eye(3) if rotation is None else rotation[:3, :3]).ravel(),
        "p": (camera.matrix @ rigid(np.eye(3), (-baseline, 0.0, 0.0))[:3]).ravel(),
        "binning_x": 0,
        "binning_y": 0,
        "roi": {"x_offset": 0, "y_offset": 0, "height": 0, "width": 0, "do_rectify": False},
    }


def camera_infos(heads: tuple[Message, Message], rig: Rig) -> list[Message]:
    """The left camera's, and the right one's if there is one."""
    if rig.right is None or rig.right_from_left is None:
        return [camera_info(heads[0], rig.camera)]
    left_from_right = np.linalg.inv(rig.right_from_left)
    rotation, baseline = row_aligning_rotation(left_from_right), float(np.linalg.norm(left_from_right[:3, 3]))
    right = camera_info(heads[1], rig.right, rotation @ left_from_right, baseline)
    return [camera_info(heads[0], rig.camera, rotation), right]


def cloud(
    head: Message, points: np.ndarray, colours: np.ndarray | None = None, times: np.ndarray | None = None
) -> Message:
    """sensor_msgs/PointCloud2, with BGR colours (N, 3) or times (N,) in seconds after the stamp."""
    names = ["x", "y", "z"] + (["rgb"] if colours is not None else ["time"] if times is not None else [])
    table = np.zeros((len(points), len(names)), "<f4")
    table[:, :3] = points[:, :3]
    if colours is not None:
        table.view(np.uint8)[:, 12:15] = colours
    elif times is not None:
        table[:, 3] = times
    return {
        "header": head,
        "height": 1,
        "width": len(table),
        "fields": [{"name": name, "offset": 4 * i, "datatype": _FLOAT32, "count": 1} for i, name in enumerate(names)],
        "is_bigendian": False,
        "point_step": 4 * len(names),
        "row_step": table.nbytes,
        "data": table.view(np.uint8).ravel(),
        "is_dense": bool(np.isfinite(table[:, :3]).all()),
    }
