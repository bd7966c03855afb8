"""The messages that go out, as nested dictionaries: rclpy and the bag writer each make their own objects of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.lie import rigid, to_quaternion
from voldor_ros.mapping.grid.occupancy_grid import OccupancyGrid
from voldor_ros.messages.tf.transforms import Link

Message = dict[str, Any]

_ENCODINGS = {("uint8", 2): "mono8", ("uint8", 3): "bgr8", ("uint16", 2): "mono16", ("float32", 2): "32FC1"}
_FLOAT32 = 7  # sensor_msgs/PointField's number for it.


def time(stamp: int) -> Message:
    """builtin_interfaces/Time, for a stamp in nanoseconds."""
    seconds, nanoseconds = divmod(stamp, 10**9)
    return {"sec": seconds, "nanosec": nanoseconds}


def header(stamp: int, frame: str) -> Message:
    """std_msgs/Header."""
    return {"stamp": time(stamp), "frame_id": frame}


def _vector(values: np.ndarray) -> Message:
    x, y, z = values.tolist()
    return {"x": x, "y": y, "z": z}


def _quaternion(pose: np.ndarray) -> Message:
    x, y, z, w = to_quaternion(pose).tolist()
    return {"x": x, "y": y, "z": z, "w": w}


def _pose(pose: np.ndarray) -> Message:
    return {"position": _vector(pose[:3, 3]), "orientation": _quaternion(pose)}


def odometry(
    head: Message,
    child: str,
    *,
    pose: np.ndarray,
    covariance: np.ndarray,
    twist: np.ndarray,
    twist_covariance: np.ndarray,
) -> Message:
    """nav_msgs/Odometry."""
    velocity = {"linear": _vector(twist[:3]), "angular": _vector(twist[3:])}
    return {
        "header": head,
        "child_frame_id": child,
        "pose": {"pose": _pose(pose), "covariance": covariance.ravel()},
        "twist": {"twist": velocity, "covariance": twist_covariance.ravel()},
    }


def imu(head: Message, values: np.ndarray) -> Message:
    """sensor_msgs/Imu without an orientation, from angular velocity and acceleration (6,)."""
    return {
        "header": head,
        "orientation": {"x": 0.0, "y": 0.0, "z": 0.0, "w": 1.0},
        "orientation_covariance": np.append(-1.0, np.zeros(8)),
        "angular_velocity": _vector(values[:3]),
        "angular_velocity_covariance": np.zeros(9),
        "linear_acceleration": _vector(values[3:]),
        "linear_acceleration_covariance": np.zeros(9),
    }


def transforms(stamp: int, links: Iterable[Link]) -> Message:
    """tf2_msgs/TFMessage."""
    listed = [
        {
            "header": header(stamp, parent),
            "child_frame_id": child,
            "transform": {"translation": _vector(pose[:3, 3]), "rotation": _quaternion(pose)},
        }
        for parent, child, pose in links
    ]
    return {"transforms": listed}


def pose_stamped(head: Message, pose: np.ndarray) -> Message:
    """geometry_msgs/PoseStamped."""
    return {"header": head, "pose": _pose(pose)}


def path(head: Message, stamps: Iterable[int], poses: Iterable[np.ndarray]) -> Message:
    """nav_msgs/Path."""
    frame = head["frame_id"]
    listed = [pose_stamped(header(stamp, frame), pose) for stamp, pose in zip(stamps, poses, strict=True)]
    return {"header": head, "poses": listed}


def occupancy_grid(stamp: int, frame: str, grid: OccupancyGrid) -> Message:
    """nav_msgs/OccupancyGrid."""
    height, width = grid.cells.shape
    size = {"resolution": grid.resolution, "width": width, "height": height}
    info = {"map_load_time": time(stamp), **size, "origin": _pose(grid.origin)}
    return {"header": header(stamp, frame), "info": info, "data": grid.cells.ravel()}


def laser_scan(head: Message, azimuths: np.ndarray, ranges: np.ndarray, max_range: float, period: float) -> Message:
    """sensor_msgs/LaserScan, whose beams (N,) are evenly spaced and were all measured at once."""
    return {
        "header": head,
        "angle_min": float(azimuths[0]),
        "angle_max": float(azimuths[-1]),
        "angle_increment": float(azimuths[1] - azimuths[0]),
        "time_increment": 0.0,
        "scan_time": period,
        "range_min": 0.0,
        "range_max": max_range,
        "ranges": ranges.astype(np.float32),
        "intensities": np.zeros(0, np.float32),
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


def camera_info(
    head: Message,
    camera: Camera,
    rotation: np.ndarray | None = None,
    baseline: float = 0.0,
    axis: np.ndarray | None = None,
) -> Message:
    """sensor_msgs/CameraInfo. A pair's second camera lies along x, or else along this `axis` (3,)."""
    return {
        "header": head,
        "height": camera.height,
        "width": camera.width,
        "distortion_model": camera.model,
        "d": np.array(camera.distortion or (0.0,) * 5),
        "k": camera.matrix.ravel(),
        "r": (np.eye(3) if rotation is None else rotation[:3, :3]).ravel(),
        "p": (camera.matrix @ rigid(np.eye(3), -baseline * (np.eye(3)[0] if axis is None else axis))[:3]).ravel(),
        "binning_x": 0,
        "binning_y": 0,
        "roi": {"x_offset": 0, "y_offset": 0, "height": 0, "width": 0, "do_rectify": False},
    }


def cloud(
    head: Message, points: np.ndarray, colours: np.ndarray | None = None, times: np.ndarray | None = None
) -> Message:
    """sensor_msgs/PointCloud2, with BGR colours (N, 3) or times (N,) in seconds after the stamp."""
    names = ["x", "y", "z"]
    if colours is not None:
        names.append("rgb")
    elif times is not None:
        names.append("time")
    table = np.zeros((len(points), len(names)), "<f4")
    table[:, :3] = points[:, :3]
    if colours is not None:
        table.view(np.uint8)[:, 12:15] = colours  # ROS packs them into the bytes of the fourth float.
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
