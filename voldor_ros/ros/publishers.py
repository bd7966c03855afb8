"""The node's outputs, and their publishers."""

import itertools
from typing import Any

from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, LaserScan, PointCloud2

from voldor_ros.messages.outgoing import Message
from voldor_ros.ros.conversion import fill
from voldor_ros.ros.distribution import PublisherEventCallbacks
from voldor_ros.runtime.text_enum import TextEnum

_NO_EVENTS = PublisherEventCallbacks(use_default_callbacks=False)  # Each would slow every cycle of the executor.


class Output(TextEnum):
    """The topics."""

    ODOM = "odom"
    FAST_ODOM = "~/odom_fast"
    MAP_ODOM = "~/map_odom"
    DEPTH = "~/depth/image"
    DEPTH_SIGMA = "~/depth/sigma"
    DEPTH_INFO = "~/depth/camera_info"
    DEPTH_POINTS = "~/depth/points"
    SCAN = "~/scan"
    RIGIDNESS = "~/rigidness"
    FLOW = "~/flow"
    CLOUD = "~/cloud"
    PATH = "~/path"


OUTPUTS = {
    Output.ODOM: Odometry,
    Output.FAST_ODOM: Odometry,
    Output.MAP_ODOM: Odometry,
    Output.DEPTH: Image,
    Output.DEPTH_SIGMA: Image,
    Output.DEPTH_INFO: CameraInfo,
    Output.DEPTH_POINTS: PointCloud2,
    Output.SCAN: LaserScan,
    Output.RIGIDNESS: Image,
    Output.FLOW: Image,
    Output.CLOUD: PointCloud2,
    Output.PATH: Path,
}
OF_EACH_CAMERA = (Output.DEPTH, Output.DEPTH_SIGMA, Output.DEPTH_INFO)


class Publishers:
    """One publisher for each output. Any thread may use them.

    The nth of so many `extra_cameras` has its depth images under `~/extra{n}/depth`.
    """

    def __init__(self, node: Node, extra_cameras: int = 0) -> None:
        names = {(topic, 0): topic.value for topic in OUTPUTS}
        for camera, topic in itertools.product(range(1, extra_cameras + 1), OF_EACH_CAMERA):
            names[topic, camera] = topic.value.replace("~", f"~/extra{camera}")
        self._publishers = {
            (topic, camera): node.create_publisher(
                OUTPUTS[topic], name, 50 if OUTPUTS[topic] is Odometry else 2, event_callbacks=_NO_EVENTS
            )
            for (topic, camera), name in names.items()
        }

    def subscribers(self, topic: Output, camera: int = 0) -> int:
        """How many subscribers a topic has."""
        return int(self._publishers[topic, camera].get_subscription_count())

    def is_wanted(self, topic: Output, camera: int = 0) -> bool:
        """Whether a topic has a subscriber."""
        return self.subscribers(topic, camera) > 0

    def send(self, topic: Output, message: Message, camera: int = 0) -> None:
        """Publish a message that is given as dictionaries."""
        self.publish(topic, fill(OUTPUTS[topic](), message), camera)

    def publish(self, topic: Output, message: Any, camera: int = 0) -> None:
        """Publish one of rclpy's own message objects."""
        self._publishers[topic, camera].publish(message)
