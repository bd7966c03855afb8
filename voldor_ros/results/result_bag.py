"""A run's results as an MCAP bag, on the node's own topics."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.mapping.grid.occupancy_grid import OccupancyGrid
from voldor_ros.messages import outgoing
from voldor_ros.messages.outgoing import Message
from voldor_ros.messages.tf.base_odometry import BaseOdometry
from voldor_ros.messages.tf.map_link import MapLink
from voldor_ros.messages.tf.transforms import Link, Transforms
from voldor_ros.recordings.bags.storage import typestore
from voldor_ros.runtime.storing import path_named

_CAMERA_FRAME = "camera"
_PATH_PERIOD = 10**9  # Nanoseconds between two copies of the path so far: often enough to watch it grow.
_PATH_POSES = 500  # In each copy at most, or the bag would grow with the square of its length.
_FOR_EVER = interfaces.QosTime(0, 0)
_LATCHED = interfaces.Qos(
    history=interfaces.QosHistory.KEEP_LAST,
    depth=1,
    reliability=interfaces.QosReliability.RELIABLE,
    durability=interfaces.QosDurability.TRANSIENT_LOCAL,
    deadline=_FOR_EVER,
    lifespan=_FOR_EVER,
    liveliness=interfaces.QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_FOR_EVER,
    avoid_ros_namespace_conventions=False,
)


def build(store: Any, kind: str, message: Message) -> Any:
    """rosbags' object for a message."""
    values = {}
    _, fields = store.fielddefs[kind]
    for name, (node, detail) in fields:
        value = message[name]
        if node == interfaces.Nodetype.NAME:
            value = build(store, detail, value)
        elif isinstance(value, list):
            (_, element_kind), _ = detail
            value = [build(store, element_kind, each) for each in value]
        values[name] = value
    return store.types[kind](**values)


class ResultBag:
    """The bag, which is written as the run goes."""

    def __init__(self, folder: Path, config: Config, base_odometry: BaseOdometry) -> None:
        self._folder = folder
        self._writer = Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP)
        with path_named(folder):
            self._writer.open()
        self._config = config
        self._base_odometry = base_odometry
        self._map_link = MapLink(replace(config, publish_tf=True), Transforms())
        self._static_extrinsics: np.ndarray | None = None
        self._connections: dict[str, Any] = {}
        self._keyframe: Keyframe | None = None
        self._stamps: list[int] = []
        self._poses: list[np.ndarray] = []
        self._path_written = 0

    def add(self, estimate: Estimate, stamp: int, has_joints: bool) -> None:
        """Write a frame that the base's odometry has followed. If it `has_joints`, the camera may move on the base."""
        self._write_extrinsics(stamp, has_joints)
        self._write("/odom", "nav_msgs/msg/Odometry", stamp, self._base_odometry.odometry(estimate, stamp))
        self._write("/tf", "tf2_msgs/msg/TFMessage", stamp, self._base_odometry.transform(estimate, stamp))
        if self._config.corrects_drift and (link := self._map_link.message(self._base_odometry, estimate, stamp)):
            self._write("/tf", "tf2_msgs/msg/TFMessage", stamp, link)
        keyframe = estimate.keyframe
        if keyframe is not None and keyframe is not self._keyframe:
            self._keyframe = keyframe
            head = outgoing.header(stamp, _CAMERA_FRAME)
            self._write("/voldor/depth/image", "sensor_msgs/msg/Image", stamp, outgoing.image(head, keyframe.depth))
            self._write("/voldor/depth/sigma", "sensor_msgs/msg/Image", stamp, outgoing.image(head, keyframe.sigma))
            info = outgoing.camera_info(head, keyframe.camera)
            self._write("/voldor/depth/camera_info", "sensor_msgs/msg/CameraInfo", stamp, info)
        if not self._base_odometry.has_map_pose(estimate):
            return
        self._stamps.append(stamp)
        self._poses.append(estimate.map_pose)
        if abs(stamp - self._path_written) >= _PATH_PERIOD:
            self._write_path()

    def add_grid(self, grid: OccupancyGrid, stamp: int) -> None:
        """Write the final grid. It comes at this stamp, the run's first, so that a replay shows it throughout."""
        message = outgoing.occupancy_grid(stamp, self._config.map_frame, grid)
        self._write("/map", "nav_msgs/msg/OccupancyGrid", stamp, message)

    def close(self) -> None:
        """Write the whole path, and the index."""
        if self._stamps:
            self._write_path()
        with path_named(self._folder):
            self._writer.close()

    def _write_extrinsics(self, stamp: int, has_joints: bool) -> None:
        extrinsics = self._base_odometry.given
        is_static = self._static_extrinsics is not None or not has_joints  # tf takes no frame that is both.
        if self._static_extrinsics is not None and np.array_equal(extrinsics, self._static_extrinsics):
            return
        self._static_extrinsics = extrinsics if is_static else None
        message = outgoing.transforms(stamp, [Link(self._config.base_frame, _CAMERA_FRAME, extrinsics)])
        self._write("/tf_static" if is_static else "/tf", "tf2_msgs/msg/TFMessage", stamp, message)

    def _write_path(self) -> None:
        self._path_written = self._stamps[-1]
        step = len(self._stamps) // _PATH_POSES + 1
        head = outgoing.header(self._path_written, self._config.world_frame)
        message = outgoing.path(
            head, self._stamps[::step], self._base_odometry.map_base_pose(np.array(self._poses[::step]))
        )
        self._write("/voldor/path", "nav_msgs/msg/Path", self._path_written, message)

    def _write(self, topic: str, kind: str, stamp: int, message: Message) -> None:
        store = typestore()
        if topic not in self._connections:
            qos = [_LATCHED] if topic in ("/tf_static", "/map") else []
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=store, offered_qos_profiles=qos
            )
        with path_named(self._folder):
            self._writer.write(self._connections[topic], stamp, store.serialize_cdr(build(store, kind, message), kind))
