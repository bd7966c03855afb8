"""`voldor play`: a recording on the node's input topics, at its own pace."""

import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import rclpy
import sensor_msgs.msg
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock
from tqdm import tqdm

from voldor_ros.errors import DependencyError, FrameError
from voldor_ros.messages import outgoing
from voldor_ros.messages.sensors import INPUTS, sensor_messages
from voldor_ros.recordings.interface import Capture, Recording, Shot
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill

_LONGEST_PAUSE = 2.0  # Seconds. A recording's longer gaps are cut to this.
_PROFILE = Path(__file__).with_name("large_images.xml")
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")  # The new name; the old one.
_SETTLE = 0.5  # Seconds for the subscriber's side of discovery.

logger = logging.getLogger(__name__)


@contextlib.contextmanager
def ros_node(name: str, arguments: Sequence[str] = (), domain: int | None = None) -> Iterator[Node]:
    """A node in a context of its own."""
    if not any(variable in os.environ for variable in _PROFILE_VARIABLES):
        os.environ[_PROFILE_VARIABLES[os.environ.get("ROS_DISTRO") in ("humble", "jazzy")]] = str(_PROFILE)
    context = rclpy.Context()
    rclpy.init(
        args=[name, *arguments], context=context, domain_id=domain, signal_handler_options=SignalHandlerOptions.NO
    )
    node = Node(name, context=context)
    try:
        yield node
    finally:
        node.destroy_node()
        context.shutdown()


class Player:
    """Advertises only what the shots hold, so that a node in `auto` finds the mode."""

    def __init__(self, node: Node, qos: Any = 10, has_clock: bool = False) -> None:
        self._node, self._qos = node, qos
        self._clock = node.create_publisher(Clock, "/clock", 10) if has_clock else None
        self._publishers: dict[str, Any] = {}

    def advertise(self, shot: Shot) -> None:
        """Make the publishers that the shot needs, and send its static transform."""
        for role, message in sensor_messages(shot, 0):
            self._publisher(role, message)

    def is_heard(self) -> bool:
        """Whether the images have a subscriber."""
        return bool(self._publishers["image"].get_subscription_count())

    def wait_until_heard(self, is_alive: Callable[[], bool] = lambda: True) -> None:
        """Returns once they have, or `is_alive` fails."""
        while not self.is_heard() and is_alive():
            time.sleep(0.02)
        time.sleep(_SETTLE)

    def publish(self, shot: Shot, stamp: int) -> None:
        """One frame."""
        if self._clock:
            self._clock.publish(fill(Clock(), {"clock": outgoing.header(stamp, "")["stamp"]}))
        for role, message in sensor_messages(shot, stamp):
            self.send(role, message)

    def send(self, role: str, message: outgoing.Message) -> None:
        """One message."""
        publisher = self._publisher(role, message)
        if role != "tf":
            publisher.publish(fill(publisher.msg_type(), message))

    def play(self, captures: Iterable[Capture], speed: float = 1.0, wait: bool = False) -> int:
        """Publish each frame when it is due; with `wait`, once someone listens. Returns how many."""
        count, last_stamp, due = 0, 0, 0.0
        for capture in captures:
            try:
                shot = capture.load()
            except FrameError as error:
                logger.warning("skipping a frame: %s", error)
                continue
            if not count:
                self.advertise(shot)
                if wait:
                    logger.info("waiting for a subscriber to %s", self._node.resolve_topic_name("image"))
                    self.wait_until_heard()
                due = time.monotonic()
            else:
                due = max(due + min((capture.stamp - last_stamp) / 1e9, _LONGEST_PAUSE) / speed, time.monotonic() - 0.1)
            time.sleep(max(0.0, due - time.monotonic()))
            self.publish(shot, capture.stamp)
            count, last_stamp = count + 1, capture.stamp
        if count:
            self._publishers["image"].wait_for_all_acked(Duration(seconds=2))
        return count

    def _publisher(self, role: str, message: outgoing.Message) -> Any:
        if role == "tf" and role not in self._publishers:
            if TFMessage is None:
                raise DependencyError("tf2_msgs does not import, so the LiDAR's place cannot be sent: use --mode mono")
            self._publishers[role] = self._node.create_publisher(TFMessage, "/tf_static", LATCHED)
            self._publishers[role].publish(fill(TFMessage(), message))
        elif role not in self._publishers:
            topic, kind = INPUTS[role]
            self._publishers[role] = self._node.create_publisher(getattr(sensor_msgs.msg, kind), topic, self._qos)
        return self._publishers[role]


def play(
    open_input: Callable[[], Recording], speed: float, loop: bool, has_clock: bool, wait: bool, arguments: list[str]
) -> int:
    """The exit status. Ctrl-C is the way to end a loop, and no error."""
    recording = open_input()
    with ros_node("voldor_player", arguments) as node, contextlib.suppress(KeyboardInterrupt):
        player = Player(node, has_clock=has_clock)
        if recording.links and TFMessage is not None:
            node.create_publisher(TFMessage, "/tf_static", LATCHED).publish(
                fill(TFMessage(), outgoing.transforms(0, recording.links))
            )
        while True:
            captures = tqdm(recording.captures, total=recording.length, unit="frame", leave=False, disable=None)
            if not player.play(captures, speed, wait):
                raise FrameError("no frame of the input can be used")
            if not loop:
                break
            recording, wait = open_input(), False
    return 0
