"""The node's outputs, and their publishers."""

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


class Publishers:
    """One publisher for each output. Any thread may use them."""

    def __init__(self, node: Node) -> None:
        self._publishers = {
            topic: node.create_publisher(kind, topic.value, 50 if kind is Odometry else 2, event_callbacks=_NO_EVENTS)
            for topic, kind in OUTPUTS.items()
        }

    def subscribers(self, topic: Output) -> int:
        """How many subscribers a topic has."""
        return int(self._publishers[topic].get_subscription_count())

    def is_wanted(self, topic: Output) -> bool:
        """Whether a topic has a subscriber."""
        return self.subscribers(topic) > 0

    def send(self, topic: Output, message: Message) -> None:
        """Publish a message that is given as dictionaries."""
        self.publish(topic, fill(OUTPUTS[topic](), message))

    def publish(self, topic: Output, message: Any) -> None:
        """Publish one of rclpy's own message objects."""
        self._publishers[topic].publish(message)
