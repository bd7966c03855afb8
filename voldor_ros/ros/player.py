"""`voldor play`: a recording on the node's input topics, at its own pace."""

import contextlib
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import rclpy
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rclpy.utilities import get_rmw_implementation_identifier
from rosgraph_msgs.msg import Clock
from tqdm import tqdm

from voldor_ros.errors import DependencyError, FrameError
from voldor_ros.messages import outgoing
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.messages.driver_messages import extra_camera_messages, reading_message, sensor_messages
from voldor_ros.messages.readings.reading import LOOKAHEAD, Reading
from voldor_ros.messages.roles import IMU_AND_WHEELS, INPUTS, Role, Topic
from voldor_ros.recordings.interface import Recording
from voldor_ros.ros.conversion import LATCHED, TFMessage, fill, message_type
from voldor_ros.ros.distribution import IS_HUMBLE

_LONGEST_PAUSE = 2.0  # Seconds. A recording's longer gaps are cut to this.
_MAX_CATCH_UP = 0.1  # Seconds of delay that are made up for. More would come as a burst of frames.
_POLL = 0.02  # Seconds between two looks for a subscriber.
_SETTLE = 0.5  # Seconds for the subscriber's side of discovery.
_DISCOVERY = 30.0  # Seconds in which a node that has been started shows up, even on a slow board.
_PROFILE = Path(__file__).with_name("large_images.xml")
_PROFILE_VARIABLE = "FASTDDS_DEFAULT_PROFILES_FILE"
_OLD_PROFILE_VARIABLE = "FASTRTPS_DEFAULT_PROFILES_FILE"  # Up to Jazzy.

logger = logging.getLogger(__name__)


@contextlib.contextmanager
def ros_node(name: str, arguments: Sequence[str] = (), domain: int | None = None) -> Iterator[Node]:
    """A node in a context of its own."""
    if _PROFILE_VARIABLE not in os.environ and _OLD_PROFILE_VARIABLE not in os.environ:
        is_old = IS_HUMBLE or os.environ.get("ROS_DISTRO") == "jazzy"
        os.environ[_OLD_PROFILE_VARIABLE if is_old else _PROFILE_VARIABLE] = str(_PROFILE)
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
    """Publishes sensor frames. It advertises only what they hold, so that a node in `auto` finds the mode."""

    def __init__(self, node: Node, qos: Any = 10, has_clock: bool = False) -> None:
        self._node = node
        self._qos = qos
        self._clock = node.create_publisher(Clock, "/clock", 10) if has_clock else None
        self._publishers: dict[Role | Topic, Any] = {}

    def advertise(self, sensor_frame: SensorFrame, readings: Iterable[Reading] = ()) -> None:
        """Make the publishers that the sensor frame and the readings need, and send its static transform."""
        if TFMessage is None and sensor_frame.rig.camera_from_lidar is not None:
            raise DependencyError("tf2_msgs does not import, so the LiDAR's place cannot be sent: use --mode mono")
        for role, message in sensor_messages(sensor_frame, 0):
            self._publisher(role, message)
        for topic, message in extra_camera_messages(sensor_frame, 0):
            self._publisher(topic, message)
        for reading in readings:
            self._publisher(reading.role, reading_message(reading, sensor_frame))

    def is_heard(self) -> bool:
        """Whether the images have a subscriber."""
        return bool(self._publishers[Role.IMAGE].get_subscription_count())

    def wait_until_heard(
        self, is_alive: Callable[[], bool] = lambda: True, expects_node: bool = False, timeout: float = _DISCOVERY
    ) -> None:
        """Return once the images have a subscriber, or `is_alive` fails.

        If no other node shows up, that is an error where one is expected, or where the middleware needs a router.
        """
        deadline = time.monotonic() + timeout
        while not self.is_heard() and is_alive():
            time.sleep(_POLL)
            if time.monotonic() > deadline and len(self._node.get_node_names()) < 2:
                _complain_of_silence(timeout, expects_node)
                deadline = math.inf
        time.sleep(_SETTLE)

    def publish(self, sensor_frame: SensorFrame, stamp: int) -> None:
        """Publish one frame."""
        if self._clock:
            self._clock.publish(fill(Clock(), {"clock": outgoing.time(stamp)}))
        for topic, message in extra_camera_messages(sensor_frame, stamp):
            self.send(topic, message)
        for role, message in sensor_messages(sensor_frame, stamp):
            self.send(role, message)

    def send(self, role: Role | Topic, message: outgoing.Message) -> None:
        """Publish one message. A static transform goes out only once, when its publisher is made."""
        publisher = self._publisher(role, message)
        if role is not Role.STATIC_TF and publisher is not None:
            publisher.publish(fill(publisher.msg_type(), message))

    def play(self, captures: Iterable[Capture], speed: float = 1.0, wait: bool = False) -> int:
        """Publish each frame when it is due; with `wait`, once someone listens. Returns how many."""
        count = 0
        last_stamp = 0
        due = 0.0
        waiting: deque[tuple[int, Reading]] = deque()  # Each with the stamp at which it is due.
        for capture in captures:
            waiting += [(min(each.stamp, capture.stamp + LOOKAHEAD), each) for each in capture.readings]
            try:
                sensor_frame = capture.load()
            except FrameError as error:
                logger.warning("skipping a frame: %s", capture.complaint(error))
                continue
            if count == 0:
                self.advertise(sensor_frame, capture.readings)
                if wait:
                    logger.info(
                        "waiting for a subscriber to %s", self._node.resolve_topic_name(INPUTS[Role.IMAGE].name)
                    )
                    self.wait_until_heard()
                if sensor_frame.links:  # The first image must not overtake them.
                    self.send(Role.MOVING_TF, outgoing.transforms(capture.stamp, sensor_frame.links))
                    time.sleep(_SETTLE)
                due = time.monotonic()
            else:
                pause = min((capture.stamp - last_stamp) / 1e9, _LONGEST_PAUSE)
                due = max(due + pause / speed, time.monotonic() - _MAX_CATCH_UP)
            while waiting and not capture.stamp < waiting[0][0] <= capture.stamp + LOOKAHEAD:
                stamp, reading = waiting.popleft()
                time.sleep(max(0.0, due - abs(capture.stamp - stamp) / 1e9 / speed - time.monotonic()))
                self.send(reading.role, reading_message(reading, sensor_frame))
            time.sleep(max(0.0, due - time.monotonic()))
            self.publish(sensor_frame, capture.stamp)
            count += 1
            last_stamp = capture.stamp
        if count:
            self._publishers[Role.IMAGE].wait_for_all_acked(Duration(seconds=2))
        return count

    def _publisher(self, role: Role | Topic, message: outgoing.Message) -> Any:
        if role in self._publishers:
            return self._publishers[role]
        if role is Role.STATIC_TF and TFMessage is None:
            logger.warning("tf2_msgs does not import, so the IMU's place is not sent: give the node imu.calibration")
            publisher = None
        elif role is Role.STATIC_TF:
            publisher = _latch_transforms(self._node, message)
        elif role is Role.MOVING_TF:
            publisher = TFMessage and self._node.create_publisher(TFMessage, "/tf", 100)
        else:
            topic = role if isinstance(role, Topic) else (INPUTS | IMU_AND_WHEELS)[role]
            qos = max(self._qos, topic.depth) if isinstance(self._qos, int) else self._qos
            publisher = self._node.create_publisher(message_type(topic.package, topic.kind), topic.name, qos)
        self._publishers[role] = publisher
        return publisher


def _complain_of_silence(seconds: float, is_error: bool) -> None:
    middleware = get_rmw_implementation_identifier()
    needs_router = "zenoh" in middleware
    fix = (
        "start its router: ros2 run rmw_zenoh_cpp rmw_zenohd"
        if needs_router
        else "check ROS_DOMAIN_ID and the firewall"
    )
    text = f"no other node has shown up in {seconds:.0f} s under {middleware}: {fix}"
    if is_error or needs_router:
        raise DependencyError(text)
    logger.warning("%s", text)


def _latch_transforms(node: Node, message: outgoing.Message) -> Any:
    publisher = node.create_publisher(TFMessage, "/tf_static", LATCHED)
    publisher.publish(fill(TFMessage(), message))
    return publisher


def play(
    open_input: Callable[[], Recording],
    *,
    speed: float,
    loop: bool,
    has_clock: bool,
    wait: bool,
    ros_arguments: list[str],
) -> int:
    """The exit status."""
    recording = open_input()
    with ros_node("voldor_player", ros_arguments) as node:
        player = Player(node, has_clock=has_clock)
        if recording.links and TFMessage is not None:
            _latch_transforms(node, outgoing.transforms(0, recording.links))
        while True:
            captures = tqdm(recording.captures, total=recording.length, unit="frame", leave=False, disable=None)
            if not player.play(captures, speed, wait):
                raise FrameError("no frame of the input can be used")
            if not loop:
                break
            recording = open_input()
            wait = False
    return 0
